//! Each replica's manager: admits it, brings it up to date, watches over it, and starts over when
//! it is lost.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use hrdb_drivers::{Failure, Ledger, Marks};
use hrdb_protocol::{Barrier, ReplicaId};
use tokio::time::{Instant, sleep};

use super::admission::{self, within};
use super::{Cluster, replay};

const HEARTBEAT: Duration = Duration::from_secs(1);
const CHECKPOINT_EVERY: Duration = Duration::from_secs(5);
const RECONNECT_PAUSE: Duration = Duration::from_millis(500);

pub(super) async fn run(cluster: Arc<Cluster>, replica: ReplicaId) {
    let mut detached = cluster.state.lock().links[replica.0].detached.subscribe();
    loop {
        detached.mark_unchanged();
        tokio::select! {
            biased;
            _ = detached.changed() => {}
            Err(failure) = attend(&cluster, replica) => cluster.state.lock().lose(&cluster, replica, failure.to_string()),
        }
        cluster.state.lock().links[replica.0].in_service = false;
        sleep(RECONNECT_PAUSE).await;
    }
}

async fn attend(cluster: &Arc<Cluster>, replica: ReplicaId) -> Result<Infallible, Failure> {
    let mut ledger = cluster.connect(replica).await?;
    let mut floor = cluster.admit(replica, &mut ledger).await?;
    replay::catch_up(cluster, replica, &mut ledger, floor).await?;
    tracing::info!(replica = cluster.config.replicas[replica.0].name, "in service");

    let mut last_checkpoint = Instant::now();
    loop {
        cluster.state.lock().raise_floor(replica, floor);
        sleep(HEARTBEAT).await;
        let committed_before = cluster.state.lock().coordinator.status(replica).committed_before;
        cluster.audit(replica, &mut ledger).await?;
        if committed_before > floor && last_checkpoint.elapsed() >= CHECKPOINT_EVERY {
            match within(cluster.config.timeouts.replica, ledger.checkpoint(committed_before)).await
            {
                Ok(()) => (floor, last_checkpoint) = (committed_before, Instant::now()),
                Err(Failure::Blocked) => {}
                Err(failure) => return Err(failure),
            }
        }
    }
}

impl Cluster {
    pub(super) async fn connect(&self, replica: ReplicaId) -> Result<Ledger, Failure> {
        admission::connect(&self.config, &self.config.replicas[replica.0].address, &self.settings)
            .await
    }

    /// The inner error says why the replica is unfit. Changes nothing there.
    pub(super) async fn examine(
        &self,
        replica: ReplicaId,
        ledger: &mut Ledger,
    ) -> Result<Result<Option<Marks>, String>, Failure> {
        let (survey, marks) = admission::inspect(&self.config, ledger).await?;
        let mut state = self.state.lock();
        let mut problems =
            admission::problems(&self.config, &survey, marks.as_ref(), &mut state.locale);
        let records = state.first_record..*self.durable.borrow();
        problems.extend(admission::mismatch(
            &state.stored,
            &self.config.replicas[replica.0].name,
            marks.as_ref(),
            &records,
        ));
        if let Some((_, ctype)) = &state.locale {
            self.planner.set_ascii_case(admission::is_c(ctype));
        }
        Ok(if problems.is_empty() { Ok(marks) } else { Err(problems.join("; ")) })
    }

    /// Makes the replica this shepherd's own, and returns its floor.
    async fn admit(&self, replica: ReplicaId, ledger: &mut Ledger) -> Result<Barrier, Failure> {
        let marks = self.examine(replica, ledger).await?.map_err(Failure::Lost)?;
        let stored = self.state.lock().stored.clone();
        within(self.config.timeouts.replica, async {
            if marks.is_none() {
                ledger
                    .create(&admission::owner(&stored, &self.config.replicas[replica.0].name))
                    .await?;
            }
            ledger.claim(stored.epoch).await
        })
        .await?;
        Ok(marks.map_or(Barrier(0), |marks| marks.floor))
    }

    /// Checks that a replica in service is still ours, and still has every commit that it has
    /// confirmed. It commits lazily, so a crash can take some back with no restart to be seen.
    pub(super) async fn audit(
        &self,
        replica: ReplicaId,
        ledger: &mut Ledger,
    ) -> Result<(), Failure> {
        let (owner, epoch, confirmed) = {
            let state = self.state.lock();
            (
                admission::owner(&state.stored, &self.config.replicas[replica.0].name),
                state.stored.epoch,
                state.confirmed(replica),
            )
        };
        match within(self.config.timeouts.replica, ledger.marks()).await? {
            Some(marks)
                if marks.owner == owner && marks.epoch == epoch && marks.commits >= confirmed =>
            {
                Ok(())
            }
            Some(marks) if marks.commits >= confirmed => {
                Err(Failure::Lost("another shepherd has taken it over".into()))
            }
            _ => Err(Failure::Lost("it no longer has commits that it confirmed".into())),
        }
    }
}
