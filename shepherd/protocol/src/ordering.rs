//! The paper's three ordering rules, its test for a vote that counts, and two rules for snapshots.
//!
//! Each is a question about one replica. They depart from the printed protocol in two ways. A
//! query waits for transactions with `T.b < Q.b`, since `≤` would include its own. And it waits
//! until they have committed, not merely run, since a multi-version replica would otherwise read
//! around them; but only if footprints do not prove that they cannot conflict.

use crate::ids::ByTxn;
use crate::locks::LockTable;
use crate::schedule::{Run, Schedule};
use crate::snapshot::Snapshot;
use crate::transaction::{Phase, Transaction};
use crate::{Barrier, Config, Footprint, Locks, ReplicaId, Rule, TxnId};

pub(crate) struct Ordering<'a, S, A> {
    pub(crate) config: &'a Config,
    pub(crate) locks: &'a LockTable,
    pub(crate) transactions: &'a ByTxn<Box<Transaction<S, A>>>,
    pub(crate) replica: ReplicaId,
    pub(crate) schedule: &'a Schedule,
}

impl<S, A> Ordering<'_, S, A> {
    /// A query or COMMIT follows all earlier queries of its transaction.
    ///
    /// Returns the queries that are due, in the order in which one lane must run them, or `None`
    /// while earlier ones are still out.
    pub(crate) fn query_ordering(&self, id: TxnId, run: &Run) -> Option<Vec<usize>> {
        if self.schedule.flight(run).is_some() {
            return None;
        }
        let mut due: Vec<usize> = self.unprocessed(id, run).collect();
        if self.config.breaks(Rule::Query) && !self.transactions[&id].is_answered_by(self.replica) {
            due.reverse();
        }
        Some(due)
    }

    /// A COMMIT follows all queries of all transactions ordered before it.
    ///
    /// Under native locks, one that goes in a batch `with_queries` follows their commits too. Only
    /// their locks might be holding those queries back, and if the lanes closed, it would overtake.
    pub(crate) fn commit_ordering(&self, barrier: Barrier, with_queries: bool) -> bool {
        let could_overtake = with_queries && self.config.locks == Locks::Native;
        let mut earlier = self.schedule.backlog.range(..barrier);
        self.config.breaks(Rule::Commit)
            || earlier.all(|(_, id)| !could_overtake && self.has_processed(*id))
    }

    /// A query follows the commit of every conflicting transaction decided before its answer.
    ///
    /// Returns a transaction that the query has to wait for.
    pub(crate) fn transaction_ordering(&self, id: TxnId, query: usize) -> Option<Barrier> {
        if self.config.breaks(Rule::Transaction) || self.transactions[&id].only_looks() {
            return None;
        }
        let answer = self.transactions[&id].queries[query].answer;
        let stamp = answer.map_or(Barrier(u64::MAX), |answer| answer.barrier);
        // An unanswered query can queue on native locks that the replica already holds. DDL holds
        // none if the engine can only run it with its commit.
        let engine_orders = |earlier| {
            answer.is_none()
                && self.config.locks == Locks::Native
                && self.has_processed(earlier)
                && !self.footprint(earlier).is_none_or(Footprint::may_change_schema)
        };
        let mut earlier = self.schedule.backlog.range(..stamp).rev();
        let found = earlier.find(|(_, t)| self.may_conflict(id, **t) && !engine_orders(**t));
        found.map(|(barrier, _)| *barrier)
    }

    /// The replica has processed all of this transaction, and all that is ordered before it and
    /// could change its answers. Only then is its vote final.
    pub(crate) fn ready_to_commit(&self, id: TxnId) -> bool {
        let settled = |other: &TxnId| !self.may_conflict(id, *other) || self.has_processed(*other);
        self.has_processed(id)
            && (self.transactions[&id].only_looks() || self.schedule.backlog.values().all(settled))
    }

    /// A snapshot is taken once the commits before its barrier are there.
    ///
    /// Returns one that it has to wait for.
    pub(crate) fn snapshot_ordering(&self, id: TxnId) -> Option<Barrier> {
        let snapshot = self.transactions[&id]
            .snapshot
            .as_ref()
            .filter(|_| !self.config.breaks(Rule::Snapshot))?;
        let mut earlier = self.schedule.backlog.range(..snapshot.barrier).rev();
        earlier.find(|(_, other)| self.may_show_in(snapshot, **other)).map(|(barrier, _)| *barrier)
    }

    /// And the commits from its barrier on wait for that.
    pub(crate) fn holds_back(&self, id: TxnId, barrier: Barrier) -> bool {
        let snapshot = self.transactions[&id].snapshot.as_ref().filter(|it| it.barrier <= barrier);
        let held = snapshot.zip(self.schedule.backlog.get(&barrier));
        !self.config.breaks(Rule::Hold)
            && held.is_some_and(|(snapshot, other)| self.may_show_in(snapshot, *other))
    }

    /// Whether a commit is waiting for nothing but this snapshot.
    pub(crate) fn is_in_the_way(&self, id: TxnId) -> bool {
        self.snapshot_ordering(id).is_none()
            && self.schedule.backlog.keys().any(|it| self.holds_back(id, *it))
    }

    fn may_show_in(&self, snapshot: &Snapshot, decided: TxnId) -> bool {
        self.config.locks == Locks::Native
            || self.footprint(decided).is_none_or(|it| it.conflicts(&snapshot.scope))
    }

    fn has_processed(&self, id: TxnId) -> bool {
        self.schedule.runs.get(&id).is_some_and(|run| {
            let stopped_short = run.has_failed() && self.transactions[&id].barrier().is_some();
            // Even a read that is no longer needed must finish before others change its rows.
            let running =
                self.schedule.flight(run).is_some_and(|flight| !flight.queries.is_empty());
            !stopped_short && !running && self.unprocessed(id, run).next().is_none()
        })
    }

    fn unprocessed(&self, id: TxnId, run: &Run) -> impl Iterator<Item = usize> {
        let txn = &self.transactions[&id];
        let end = if run.has_failed() || run.forfeited { 0 } else { txn.queries.len() };
        (run.next..end).filter(move |index| txn.needs(*index, self.replica))
    }

    fn may_conflict(&self, a: TxnId, b: TxnId) -> bool {
        self.config.locks == Locks::Native
            || self.footprint(a).zip(self.footprint(b)).is_none_or(|(a, b)| a.conflicts(b))
    }

    fn footprint(&self, id: TxnId) -> Option<&Footprint> {
        match &self.transactions[&id].phase {
            Phase::Decided { footprint, .. } => Some(footprint),
            _ => self.locks.held_by(id),
        }
    }
}
