//! Snapshots of all replicas at one barrier.
//!
//! Each replica is held at the barrier until it has committed all before it, and then only for as
//! long as opening the snapshot takes. Its own bookkeeping, read in that snapshot, has to bear this
//! out. DDL does not wait for snapshots: their owners are told to let go.

use std::sync::Arc;
use std::time::Duration;

use hrdb_drivers::{Connection, Failure, Ledger};
use hrdb_protocol::{Barrier, ReplicaId, ReplicaState};
use hrdb_translators::transfer::Site;
use hrdb_translators::{Catalog, SqlError};
use tokio::sync::OwnedMutexGuard;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use super::admission::{contained, within};
use super::{Body, Cluster, Event};

/// The longest that a replica's commits wait for its snapshot to open.
const MAX_HOLD: Duration = Duration::from_millis(500);
/// How long a replica that lags has to reach the barrier.
const MAX_LAG: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(1);

pub(crate) struct Snapshots {
    pub(crate) barrier: Barrier,
    pub(crate) catalog: Arc<Catalog>,
    /// In the order of the replicas.
    pub(crate) all: Vec<(ReplicaId, Snapshot)>,
}

pub(crate) enum Snapshot {
    Open(Box<dyn Connection>),
    /// It was too slow this time.
    Missed,
    Absent(String),
}

/// Dropping it lets the replica go on.
struct Hold {
    cluster: Arc<Cluster>,
    replica: ReplicaId,
    /// No other alignment begins until every hold of this one has been released.
    _turn: Arc<OwnedMutexGuard<()>>,
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.cluster.handle(Event::Release(self.replica));
    }
}

pub(crate) async fn open_snapshot(
    connection: &mut dyn Connection,
    site: Site,
) -> Result<(), Failure> {
    for sql in site.manual.snapshot {
        connection.query(sql).await?;
    }
    Ok(())
}

impl Cluster {
    /// The `patient` gets no snapshot. It is taken into custody instead, at that barrier if it can be.
    pub(crate) async fn snapshots(
        self: &Arc<Self>,
        patient: Option<ReplicaId>,
    ) -> Result<Snapshots, SqlError> {
        let mut connecting = JoinSet::new();
        for replica in self.config.replica_ids().filter(|id| Some(*id) != patient) {
            let cluster = self.clone();
            connecting.spawn(async move { (replica, contained(cluster.reach(replica)).await) });
        }
        let ledgers = connecting.join_all().await;

        let turn = Arc::new(self.aligning.clone().lock_owned().await);
        let hold =
            |replica: ReplicaId| Hold { cluster: self.clone(), replica, _turn: turn.clone() };
        let (catalog, barrier) = loop {
            self.settled_catalog().await?;
            let mut state = self.state.lock();
            if state.catalog.intent.is_none() {
                self.config.replica_ids().for_each(|id| state.handle(self, Event::Hold(id)));
                break (state.catalog.clone(), state.coordinator.barrier());
            }
        };
        let mut opening = JoinSet::new();
        for (replica, ledger) in ledgers {
            let hold = hold(replica);
            opening.spawn(async move {
                let opened = contained(async { hold.open(ledger?, barrier).await }).await;
                (replica, opened.unwrap_or_else(|failure| Snapshot::Absent(failure.to_string())))
            });
        }
        if let Some(hold) = patient.map(hold) {
            self.state.lock().links[hold.replica.0].pin = Some(barrier);
            if self.in_service().contains(hold.replica) {
                drop(timeout(MAX_HOLD, hold.reached(barrier)).await);
            }
            self.summon(hold.replica);
        }
        let mut all = opening.join_all().await;
        all.sort_by_key(|(replica, _)| *replica);
        Ok(Snapshots { barrier, catalog, all })
    }

    async fn reach(&self, replica: ReplicaId) -> Result<(Ledger, Site), Failure> {
        let site = self.config.site(replica).map_err(Failure::Declined)?;
        self.is_reachable(replica)?;
        Ok((self.connect(replica).await?, site))
    }

    fn is_reachable(&self, replica: ReplicaId) -> Result<(), Failure> {
        let state = self.state.lock();
        match (state.coordinator.status(replica).state, &state.links[replica.0].trouble) {
            (ReplicaState::Down, Some(trouble)) => Err(Failure::Lost(trouble.clone())),
            _ => Ok(()),
        }
    }

    /// Ends when snapshots that were opened after this call have to be closed.
    pub(crate) fn upheaval(&self) -> impl Future<Output = ()> + use<> {
        let mut upheavals = self.upheavals.subscribe();
        async move { drop(upheavals.changed().await) }
    }

    pub(crate) fn displace_snapshots(&self) {
        self.upheavals.send_replace(());
    }

    pub(super) fn warn_snapshots<'b>(&self, statements: impl IntoIterator<Item = &'b Body>) {
        let mut tasks = statements.into_iter().filter_map(|body| body.task.held());
        if tasks.any(|task| task.displaces_readers()) {
            self.displace_snapshots();
        }
    }
}

impl Hold {
    async fn reached(&self, barrier: Barrier) -> Result<(), Failure> {
        let (Self { cluster, replica, .. }, began) = (self, Instant::now());
        while cluster.state.lock().coordinator.status(*replica).committed_before < barrier {
            cluster.is_reachable(*replica)?;
            if began.elapsed() > MAX_LAG {
                return Err(Failure::Lost("it is too far behind".into()));
            }
            sleep(POLL).await;
        }
        Ok(())
    }

    async fn open(
        self,
        (mut ledger, site): (Ledger, Site),
        barrier: Barrier,
    ) -> Result<Snapshot, Failure> {
        let (cluster, replica) = (self.cluster.clone(), self.replica);
        self.reached(barrier).await?;
        let Ok(opened) = timeout(MAX_HOLD, open_snapshot(&mut *ledger.connection, site)).await
        else {
            return Ok(Snapshot::Missed);
        };
        drop(self);
        let check = async {
            opened?;
            match ledger.marks().await? {
                Some(marks) if marks.commits == barrier.0 => Ok(()),
                _ => Err(Failure::Lost("it no longer has commits that it confirmed".into())),
            }
        };
        within(cluster.config.timeouts.replica, check).await.inspect_err(|failure| {
            cluster.state.lock().lose(&cluster, replica, failure.to_string());
        })?;
        Ok(Snapshot::Open(ledger.connection))
    }
}
