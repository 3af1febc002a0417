//! A replica in the hands of a repair: out of service, and with its manager kept away.
//!
//! Before its data is first changed, the log says so. From then until the repair has finished, across
//! restarts too, it is not replayed to.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use hrdb_drivers::{Fence, Ledger};
use hrdb_protocol::{Barrier, ReplicaId};
use tokio::sync::oneshot;

use super::admission::{self, within};
use super::journal::Entry;
use super::manager::{Examined, HEARTBEAT};
use super::{Cluster, Event};

/// Dropping it hands the replica back to its manager.
pub(crate) struct Custody {
    cluster: Arc<Cluster>,
    replica: ReplicaId,
    post: Option<Post>,
}

struct Post {
    ledger: Ledger,
    _fence: Fence,
    /// `None` if it has no bookkeeping.
    commits: Option<u64>,
}

/// A server takes down the fence of a connection that is idle. `work` fails if one of them is silent.
pub(crate) async fn keep_alive<T>(
    mut ledgers: Vec<&mut Ledger>,
    limit: Duration,
    work: impl Future<Output = Result<T>>,
) -> Result<T> {
    let (done, mut is_done) = oneshot::channel::<Infallible>();
    let heartbeat = async {
        while tokio::time::timeout(HEARTBEAT, &mut is_done).await.is_err() {
            for ledger in &mut ledgers {
                within(limit, ledger.connection.query("SELECT 1")).await?;
            }
        }
        Ok(())
    };
    let work = async {
        let _done = done;
        work.await
    };
    tokio::try_join!(work, heartbeat).map(|(result, ())| result)
}

impl Cluster {
    pub(super) fn summon(self: &Arc<Self>, replica: ReplicaId) {
        let mut state = self.state.lock();
        let link = &mut state.links[replica.0];
        (link.is_in_custody, link.trouble) = (true, Some("it is being repaired".into()));
        link.detached.send_replace(());
        state.handle(self, Event::Lost(replica));
    }
}

impl Custody {
    /// It begins with [`Cluster::snapshots`].
    pub(crate) fn new(cluster: &Arc<Cluster>, replica: ReplicaId) -> Self {
        Self { cluster: cluster.clone(), replica, post: None }
    }

    /// Waits for the manager to let go, and makes sure that the database is this replica's, or empty.
    pub(crate) async fn secure(&mut self) -> Result<()> {
        let (cluster, replica) = (&self.cluster, self.replica);
        cluster.settle(|state| state.links[replica.0].is_left_alone).await;
        let mut ledger = cluster.connect(replica).await?;
        let Examined { marks, fence, .. } =
            cluster.examine(replica, &mut ledger).await?.map_err(|problems| anyhow!(problems))?;
        self.post = Some(Post { ledger, _fence: fence, commits: marks.map(|marks| marks.commits) });
        Ok(())
    }

    /// Keeps the fence up while `work` goes on.
    pub(crate) async fn guard<T>(&mut self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let limit = self.cluster.config.timeouts.replica;
        keep_alive(vec![&mut self.post().ledger], limit, work).await
    }

    /// One that `is_emptied` is marked as having no commit, so that a rebuild which is cut short is
    /// not taken for finished.
    pub(crate) async fn begin_changes(&mut self, is_emptied: bool) -> Result<()> {
        let (cluster, name) =
            (self.cluster.clone(), self.cluster.config.name(self.replica).to_owned());
        let (witness, synced) = oneshot::channel();
        let owner = {
            let mut state = cluster.state.lock();
            state.amend(&name, |record| record.is_half_repaired = true);
            state.record(Entry::Witness(witness));
            admission::owner(&state.stored, &name)
        };
        synced.await?;
        let post = self.post();
        if post.commits.is_none() {
            within(cluster.config.timeouts.replica, post.ledger.create(&owner)).await?;
            post.commits = Some(0);
        } else if is_emptied {
            within(cluster.config.timeouts.replica, post.ledger.restart_at(Barrier(0))).await?;
            post.commits = Some(0);
        }
        Ok(())
    }

    /// Its data is now that of the commits before `barrier`.
    pub(crate) async fn finish(mut self, barrier: Barrier) -> Result<()> {
        let (cluster, replica, post) = (self.cluster.clone(), self.replica, self.post());
        let limit = cluster.config.timeouts.replica;
        let commits = within(limit, post.ledger.marks()).await?.map(|marks| marks.commits);
        ensure!(commits == post.commits, "a late commit reached it meanwhile: repair it again");
        // After a large load, a sync can take its time.
        within(60 * limit, post.ledger.restart_at(barrier)).await?;
        let mut state = cluster.state.lock();
        (state.links[replica.0].floor, state.links[replica.0].needs_rebuilding) = (barrier, false);
        state.amend(cluster.config.name(replica), |record| {
            (record.is_half_repaired, record.left_behind) = (false, false);
        });
        Ok(())
    }

    fn post(&mut self) -> &mut Post {
        self.post.as_mut().expect("it has been secured")
    }
}

impl Drop for Custody {
    fn drop(&mut self) {
        self.post = None;
        let link = &mut self.cluster.state.lock().links[self.replica.0];
        link.pin = None;
        if std::mem::take(&mut link.is_in_custody) {
            (link.is_left_alone, link.trouble) = (false, None);
            link.detached.send_replace(());
        }
    }
}
