//! The coordinator, and all that carries out its effects.
//!
//! The coordinator sits behind one mutex, which is never held across an await. Whoever has an event
//! (a client's task, a lane, a replica's manager, the journal) hands it in, and passes the effects
//! on to their queues before letting go, so that they stay in order.

pub(crate) mod admission;
mod custody;
mod errand;
mod gathering;
mod intent;
mod journal;
mod lane;
mod maintenance;
mod manager;
mod overview;
mod replay;
mod retention;
mod snapshots;
mod startup;
mod state;
mod suspicion;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use hrdb_drivers::Answer;
use hrdb_protocol::{Barrier, ReplicaId, ReplicaSet, ReplicaState, TxnId};
use hrdb_translators::{Catalog, Planner};
use hrdb_wal::{Kept, Log};
use parking_lot::Mutex;
use tokio::sync::{RwLock, oneshot, watch};
use tokio::task::JoinSet;

pub(crate) use self::custody::{Custody, keep_alive};
pub(crate) use self::manager::raise_fence;
pub(crate) use self::snapshots::{Snapshot, Snapshots, open_snapshot};
pub(crate) use self::startup::new_state;
use self::state::State;
pub(crate) use self::suspicion::Condition;
use crate::admin;
use crate::config::Config;
use crate::findings::{Exhibit, Findings};
use crate::hunt::Lodge;
use crate::metrics::Metrics;
use crate::repair::Workshop;
use crate::roster::Roster;

type Event = hrdb_protocol::Event<Body, Answer>;
pub(crate) type Request = hrdb_protocol::Request<Body>;
pub(crate) type Reply = hrdb_protocol::Reply<Answer>;

/// A statement, as the coordinator passes it around.
#[derive(Clone, Debug)]
pub(crate) struct Body {
    pub(crate) task: Kept,
    pub(crate) is_look_up: bool,
    /// The catalog after it, if it is DDL.
    pub(crate) catalog: Option<Arc<Catalog>>,
    pub(crate) exhibit: Option<Arc<Exhibit>>,
}

pub(crate) struct Cluster {
    /// As it was at start-up. What a reload may change is to be read from [`Self::current`].
    pub(crate) config: Config,
    reloaded: Mutex<Arc<Config>>,
    pub(crate) planner: Planner,
    pub(crate) settings: hrdb_drivers::Settings,
    state: Mutex<State>,
    pub(crate) log: Box<dyn Log>,
    /// The log is synced up to this barrier.
    durable: watch::Sender<Barrier>,
    /// The shepherd is stopping, and waits only for open transactions.
    is_draining: watch::Sender<bool>,
    started: Instant,
    transactions_begun: AtomicU64,
    journal: Mutex<Option<std::thread::JoinHandle<()>>>,
    /// Held while an intent's outcome is being voted on.
    latest_intent: tokio::sync::Mutex<Option<(u64, intent::Outcome)>>,
    /// Shared to deal values from the counters, and held alone to lend them.
    pub(crate) dealing: RwLock<()>,
    /// Shared by transactions, and held alone under LOCK TABLES.
    pub(crate) gate: Arc<RwLock<()>>,
    /// Held while replicas are being stopped at a barrier.
    aligning: Arc<tokio::sync::Mutex<()>>,
    /// Says that open snapshots are in the way of DDL, and no longer to be trusted.
    upheavals: watch::Sender<()>,
    pub(crate) workshop: Workshop,
    pub(crate) findings: Findings,
    pub(crate) lodge: Lodge,
    pub(crate) metrics: Metrics,
    pub(crate) roster: Roster,
    /// The managers, and the clock.
    tasks: Mutex<JoinSet<()>>,
}

impl Cluster {
    pub(crate) fn current(&self) -> Arc<Config> {
        self.reloaded.lock().clone()
    }

    /// Returns the keys whose changes wait for a restart.
    pub(crate) fn reload(&self, newer: Config) -> Vec<&'static str> {
        let (reloaded, pending) = self.current().reloaded(newer);
        *self.reloaded.lock() = Arc::new(reloaded);
        pending
    }

    pub(crate) fn new_transaction(&self) -> TxnId {
        TxnId(self.transactions_begun.fetch_add(1, Ordering::Relaxed))
    }

    /// The committed schema, which an intent may leave in doubt, and the barrier at which it was read.
    pub(crate) fn catalog(&self) -> (Arc<Catalog>, Barrier) {
        let state = self.state.lock();
        (state.catalog.clone(), state.coordinator.barrier())
    }

    /// A caller that stops waiting has to [`Self::abandon`] the transaction.
    pub(crate) async fn request(self: &Arc<Self>, txn: TxnId, request: Request) -> Reply {
        let (sender, reply) = oneshot::channel();
        {
            let mut state = self.state.lock();
            state.waiting.insert(txn, sender);
            state.handle(self, Event::Request(txn, request));
        }
        reply.await.expect("only its own task abandons a transaction")
    }

    pub(crate) fn abandon(self: &Arc<Self>, txn: TxnId) {
        let mut state = self.state.lock();
        state.waiting.remove(&txn);
        state.handle(self, Event::Abandon(txn));
    }

    pub(crate) fn interrupt(self: &Arc<Self>, txn: TxnId) {
        self.handle(Event::Interrupt(txn));
    }

    pub(crate) fn is_locking(&self, txn: TxnId) -> bool {
        self.state.lock().coordinator.is_locking(txn)
    }

    pub(crate) fn holds_locks(&self, txn: TxnId) -> bool {
        self.state.lock().coordinator.holds_locks(txn)
    }

    pub(crate) fn is_blocking(&self, txn: TxnId) -> bool {
        self.state.lock().coordinator.is_blocking(txn)
    }

    /// The error says why it cannot be primary.
    pub(crate) fn promote(self: &Arc<Self>, name: &str) -> Result<(), String> {
        let replica = self.config.replica_named(name).map_err(|error| error.to_string())?;
        let mut state = self.state.lock();
        let obstacle = match state.coordinator.status(replica).state {
            ReplicaState::Healthy => {
                state.handle(self, Event::Promote(replica));
                return Ok(());
            }
            ReplicaState::CatchingUp => "is still catching up",
            ReplicaState::Down => "is down",
            ReplicaState::Suspect => "has been outvoted or found damaged",
        };
        Err(format!("replica {name:?} {obstacle}, and only a healthy one can be made primary"))
    }

    pub(crate) fn start_draining(&self) {
        self.is_draining.send_replace(true);
    }

    pub(crate) async fn draining(&self) {
        drop(self.is_draining.subscribe().wait_for(|is_draining| *is_draining).await);
    }

    fn handle(self: &Arc<Self>, event: Event) {
        self.state.lock().handle(self, event);
    }

    pub(crate) fn in_service(&self) -> ReplicaSet {
        let state = self.state.lock();
        self.config.replica_ids().filter(|id| state.links[id.0].in_service).collect()
    }

    pub(crate) fn healthy(&self) -> ReplicaSet {
        let state = self.state.lock();
        self.config
            .replica_ids()
            .filter(|id| state.coordinator.status(*id).state == ReplicaState::Healthy)
            .collect()
    }

    pub(crate) fn count_abstention(&self, replica: ReplicaId) {
        self.state.lock().links[replica.0].abstentions += 1;
    }

    /// What statements are being planned against.
    pub(crate) async fn schema(self: &Arc<Self>) -> hrdb_translators::Result<admin::Schema> {
        let (catalog, _) = self.settled_catalog().await?;
        let ascii_case = self.state.lock().locale.as_ref().map(|(_, ctype)| admission::is_c(ctype));
        Ok(admin::Schema { catalog, ascii_case })
    }

    /// Its engine's name, and its version if it has been reached.
    pub(crate) fn version(&self, replica: ReplicaId) -> String {
        let known = self.state.lock().links[replica.0].version.clone();
        known.unwrap_or_else(|| self.config.replicas[replica.0].address.engine().to_string())
    }

    /// Waits, though not for long, until the replicas in service have every commit so far.
    pub(crate) async fn caught_up(&self) {
        let (_, barrier) = self.catalog();
        let has_all = |state: &State, id: ReplicaId| {
            !state.links[id.0].in_service
                || state.coordinator.status(id).committed_before >= barrier
        };
        self.settle(|state| self.config.replica_ids().all(|id| has_all(state, id))).await;
    }

    pub(crate) fn uptime(&self) -> Duration {
        self.started.elapsed()
    }

    /// The one of `candidates` that is best placed to answer alone.
    pub(crate) fn best_of(
        &self,
        candidates: ReplicaSet,
        favourite: Option<ReplicaId>,
    ) -> Option<ReplicaId> {
        let state = self.state.lock();
        let (_, primary) = state.coordinator.view();
        candidates.iter().min_by_key(|id| {
            let is_suspect = state.coordinator.status(*id).state == ReplicaState::Suspect;
            (!state.links[id.0].in_service, is_suspect, Some(*id) != favourite, *id != primary)
        })
    }
}
