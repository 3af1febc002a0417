//! The coordinator: the one place where the cluster's state changes.
//!
//! An event first updates the books. Then every transaction is moved as far as it can go, and
//! every replica is sent whatever has become ready. Nothing depends on which event it was that
//! made something possible. Only transactions that are idle or wait for locks are left to the next
//! tick, so that an event costs the same however many of those there are.

mod activity;
mod alignment;
mod convoy;
mod dispatch;
mod dissent;
mod membership;
mod reports;
mod requests;
mod savepoints;
mod sight;
mod slowness;
mod voting;

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

pub use self::activity::{Activity, LockWaits};
use crate::ids::ByTxn;
use crate::locks::LockTable;
use crate::ordering::Ordering;
use crate::pace::{Backoff, Pace};
use crate::replica::{Replica, Standing};
use crate::schedule::Schedule;
use crate::transaction::{Phase, Transaction};
use crate::{
    Barrier, Config, Effect, Event, Lane, Policy, ReplicaId, ReplicaSet, ReplicaStatus, TxnId, View,
};

/// What the log remembers of the coordinator before this one.
#[derive(Clone, Debug, Default)]
pub struct Recovered {
    /// The barrier that the next commit takes.
    pub barrier: Barrier,
    pub view: View,
    pub primary: ReplicaId,
    pub suspects: ReplicaSet,
}

#[derive(Debug)]
pub struct Coordinator<S, A> {
    config: Config,
    now: Duration,
    /// The paper's `B`: the barrier that the next commit takes.
    barrier: Barrier,
    /// Commits before this barrier are in the synced log.
    durable: Barrier,
    /// Plans made before this barrier may rest on an old schema.
    schema_since: Barrier,
    view: View,
    primary: ReplicaId,
    /// Holds back the next change of a primary that is merely slow.
    tenure: Backoff,
    replicas: Vec<Replica>,
    /// Every transaction that is open, or that the log or an attached replica still lacks.
    transactions: ByTxn<Box<Transaction<S, A>>>,
    /// Those of them that are undecided.
    open: BTreeSet<TxnId>,
    /// Those of the open that have been under way since the last tick.
    active: BTreeSet<TxnId>,
    /// Those that are decided and not yet durable, in barrier order.
    unsynced: VecDeque<TxnId>,
    locks: LockTable,
    lock_waits: LockWaits,
    effects: Vec<Effect<S, A>>,
}

impl<S: Clone, A> Coordinator<S, A> {
    /// Every replica starts detached, and has to [`Event::Join`].
    pub fn new(config: Config, recovered: Recovered) -> Self {
        let count = config.replicas.len();
        assert!(count % 2 == 1 || config.policy == Policy::Hunt, "a vote takes 2f+1 replicas");
        assert!(count <= ReplicaSet::CAPACITY, "a set can hold every replica");
        assert!(config.limits.lanes >= 2, "one lane is kept in reserve");
        let replicas = config.replicas.iter().enumerate().map(|(index, traits)| Replica {
            traits: *traits,
            standing: Standing::Replaying { next: Barrier(0) },
            suspect: config.policy == Policy::Mask && recovered.suspects.contains(ReplicaId(index)),
            held_at: None,
            generation: 0,
            schedule: Schedule::default(),
            pace: Pace::default(),
            turns: 0,
            reads: 0,
        });
        Self {
            replicas: replicas.collect(),
            config,
            now: Duration::ZERO,
            barrier: recovered.barrier,
            durable: recovered.barrier,
            schema_since: Barrier(0),
            view: recovered.view,
            primary: recovered.primary,
            tenure: membership::TENURE,
            transactions: ByTxn::default(),
            open: BTreeSet::new(),
            active: BTreeSet::new(),
            unsynced: VecDeque::new(),
            locks: LockTable::default(),
            lock_waits: LockWaits::default(),
            effects: Vec::new(),
        }
    }

    /// Takes one event. `now` is any clock that never goes back. Carry out the effects in order.
    pub fn handle(&mut self, now: Duration, event: Event<S, A>) -> Vec<Effect<S, A>> {
        self.now = now;
        let is_tick = matches!(event, Event::Tick);
        match event {
            Event::Request(txn, request) => self.on_request(txn, request),
            Event::Abandon(txn) => self.end(txn),
            Event::Interrupt(txn) => self.on_interrupt(txn),
            Event::Done(lane, report) => self.on_report(lane, report),
            Event::Synced(receipt) => self.on_synced(receipt),
            Event::Lost(replica) => self.on_lost(replica),
            Event::Replayed(replica, next) => self.on_replayed(replica, next),
            Event::Diverged(_) | Event::Damaged(_) if self.is_hunting() => {}
            Event::Diverged(replica) => self.outvote(replica, None),
            Event::Join(replica) => self.on_join(replica),
            Event::Promote(replica) => self.on_promote(replica),
            Event::Hold(replica) => self.replicas[replica.0].held_at = Some(self.barrier),
            Event::Release(replica) => self.replicas[replica.0].held_at = None,
            Event::Damaged(replica) => self.replicas[replica.0].suspect = true,
            Event::Cleared(replica) => self.replicas[replica.0].suspect = false,
            Event::Tick => self.on_tick(),
        }
        self.settle();
        if is_tick {
            self.active.retain(|id| self.transactions[id].is_under_way());
        }
        std::mem::take(&mut self.effects)
    }

    pub fn barrier(&self) -> Barrier {
        self.barrier
    }

    pub fn view(&self) -> (View, ReplicaId) {
        (self.view, self.primary)
    }

    pub fn status(&self, replica: ReplicaId) -> ReplicaStatus {
        self.replicas[replica.0].status(self.barrier)
    }

    /// Whether the batch that a lane is running is still of any use. If not, it may be interrupted.
    pub fn wants(&self, lane: Lane) -> bool {
        let replica = &self.replicas[lane.replica.0];
        replica.generation == lane.generation && replica.schedule.lanes[lane.index].owner.is_some()
    }

    pub fn is_locking(&self, txn: TxnId) -> bool {
        self.transactions.get(&txn).is_some_and(|txn| matches!(txn.phase, Phase::Locking { .. }))
    }

    /// A snapshot alone does not count.
    pub fn holds_locks(&self, txn: TxnId) -> bool {
        self.locks.held_by(txn).is_some_and(|held| held.strongest_mode().is_some())
    }

    /// Whether others are waiting for its locks. For native locks, that is judged by footprints.
    pub fn is_blocking(&self, id: TxnId) -> bool {
        let Some(txn) = self.transactions.get(&id) else { return false };
        let mut others =
            self.open.iter().filter(|other| **other != id).map(|id| &self.transactions[id]);
        self.locks.is_waited_for(id)
            || others
                .any(|other| !other.answerers().is_empty() && other.touched.conflicts(&txn.touched))
    }

    /// Whether nothing is under way, so that ticks would do nothing.
    pub fn is_idle(&self) -> bool {
        self.transactions.is_empty()
    }

    /// One transaction's move can enable another's, so they repeat until none moves. Sending work
    /// enables no move. At most it frees a lane, which is put to use at the next event or tick.
    fn settle(&mut self) {
        let mut moved = true;
        while std::mem::take(&mut moved) {
            self.choose_primary();
            self.admit_granted();
            let mut next = self.active.first().copied();
            while let Some(id) = next {
                moved |= self.advance(id);
                next = self.active.range(TxnId(id.0 + 1)..).next().copied();
            }
        }
        self.in_service().iter().for_each(|replica| self.dispatch(replica));
    }

    /// Returns whether the transaction left its phase.
    fn advance(&mut self, id: TxnId) -> bool {
        let txn = self.transactions.get(&id);
        match txn.map(|txn| &txn.phase) {
            Some(Phase::Executing { .. })
                if txn.is_some_and(|txn| txn.pending_read().is_some()) =>
            {
                self.find_readers(id)
            }
            Some(Phase::Executing { answerers }) if answerers.is_empty() => {
                self.choose_answerer(id)
            }
            Some(Phase::Voting(_)) => self.count_votes(id),
            _ => false,
        }
    }

    fn on_tick(&mut self) {
        self.replicas.iter_mut().for_each(|replica| replica.schedule.retry_blocked());
        self.active.clone_from(&self.open);
        for id in self.open.iter().copied().collect::<Vec<TxnId>>() {
            self.limit_lock_wait(id);
            self.start_voters_early(id);
            self.race(id);
            self.limit_snapshot_age(id);
        }
        for replica in self.in_service().iter() {
            self.limit_holds(replica);
            self.detach_if_stalled(replica);
        }
    }

    fn is_hunting(&self) -> bool {
        self.config.policy == Policy::Hunt
    }

    fn in_service(&self) -> ReplicaSet {
        let all = ReplicaSet::all(self.replicas.len());
        all.iter().filter(|id| self.replicas[id.0].in_service()).collect()
    }

    fn txn(&mut self, id: TxnId) -> &mut Transaction<S, A> {
        self.transactions.get_mut(&id).expect("a transaction outlives every mention of it")
    }

    fn schedule(&mut self, replica: ReplicaId) -> &mut Schedule {
        &mut self.replicas[replica.0].schedule
    }

    fn ordering(&self, replica: ReplicaId) -> Ordering<'_, S, A> {
        Ordering {
            config: &self.config,
            locks: &self.locks,
            transactions: &self.transactions,
            replica,
            schedule: &self.replicas[replica.0].schedule,
        }
    }
}
