//! Replicas that are slow or hang.
//!
//! A long query looks just like a hung replica, so neither is timed out. A second replica is set
//! the same question, which it would have to answer for the vote anyway, and the first answer
//! wins. Only the comparison counts against anyone: see [`crate::pace`]. A hunt is after the
//! primary's answers, and waits for them.

use std::time::Duration;

use super::Coordinator;
use crate::pace::{FAR_SLOWER, Pace};
use crate::replica::Standing;
use crate::schedule::{Contention, Flight, Run};
use crate::transaction::{Exposure, Phase, Transaction};
use crate::{Kind, Locks, ReplicaId, ReplicaSet, TxnId};

/// A latency below this is not worth a change of primary, however it compares.
const NOTICEABLE: Duration = Duration::from_millis(20);
/// A commit that takes so many times longer than elsewhere, and the stall limit besides, has hung.
const HUNG: u32 = 100;

impl<S: Clone, A> Coordinator<S, A> {
    pub(super) fn is_shunned(&self, replica: ReplicaId) -> bool {
        !self.is_hunting() && self.replicas[replica.0].pace.shun.is_running(self.now)
    }

    /// Adds one more answerer for each `slow_answer` that a query has waited.
    pub(super) fn race(&mut self, id: TxnId) {
        let Some(txn) = self.transactions.get(&id) else { return };
        let Phase::Executing { answerers } = txn.phase else { return };
        let last = txn.queries.len() - 1;
        let waited = self.now - txn.phase_began;
        if answerers.is_empty()
            || self.is_hunting()
            || waited <= self.config.limits.slow_answer * answerers.len() as u32
            || txn.queries[last].kind == Kind::Unverified
        {
            return;
        } else if txn.pending_read().is_some() {
            return self.race_readers(id, answerers);
        } else if waited <= self.config.limits.lock_wait && self.may_be_queueing(id) {
            return;
        }
        let is_fit = |replica: &ReplicaId| {
            let replica = &self.replicas[replica.0];
            !replica.suspect && !replica.schedule.runs.get(&id).is_some_and(Run::has_failed)
        };
        let rest = self.voters(id, last).without(answerers).without(txn.dissenters);
        if let Some(challenger) = self.best(id, rest.iter().filter(is_fit).collect()) {
            self.put_question(id, challenger);
            self.txn(id).phase =
                Phase::Executing { answerers: answerers.or(ReplicaSet::only(challenger)) };
        }
    }

    /// Whether it could be waiting for a native lock, which an answer from elsewhere would break.
    /// Engines lock more than the rows that they need, so any table in common counts.
    fn may_be_queueing(&self, id: TxnId) -> bool {
        let txn = &self.transactions[&id];
        let came_later = |other: &Transaction<S, A>| {
            other.began > txn.phase_began
                && other.queries.iter().all(|query| query.answer.is_none())
        };
        let mut others = self.open.iter().filter(|other| **other != id);
        self.config.locks == Locks::Native
            && others.any(|other| {
                let other = &self.transactions[other];
                !came_later(other) && other.touched.contends_for_a_table(&txn.touched)
            })
    }

    /// `winner` has answered the last query, in a batch that took `took`.
    pub(super) fn end_race(&mut self, id: TxnId, winner: ReplicaId, took: Duration) {
        let (now, primary) = (self.now, self.primary);
        let txn = self.txn(id);
        let Phase::Executing { answerers } = txn.phase else { return };
        txn.answer_took = took;
        let may_queue = txn.pending_read().is_none();
        self.replicas[winner.0].pace.kept_up();
        for loser in answerers.without(ReplicaSet::only(winner)).iter() {
            if loser == primary && self.is_sitting_on_work(primary, id) {
                self.replicas[loser.0].pace.overtaken(now);
            }
            // As a voter it must not queue on the engine's locks, as it was told to.
            if self.config.locks == Locks::Native && may_queue {
                self.roll_back(loser, id);
            }
        }
    }

    /// Whether the replica has long been silent over this transaction or over anything that has been
    /// answered since, or is stuck at a commit. If not, it lost the race only because the question
    /// had to queue behind a long query or an open transaction's lock.
    fn is_sitting_on_work(&self, replica: ReplicaId, id: TxnId) -> bool {
        let schedule = &self.replicas[replica.0].schedule;
        let is_overdue = |since: Duration, cost: Duration| {
            self.now - since > self.config.limits.slow_answer.max(cost * FAR_SLOWER)
        };
        let is_silent = schedule.lanes.iter().any(|lane| {
            let Some(flight) = &lane.flight else { return false };
            let Some(owner) = lane.owner else { return is_overdue(flight.sent, flight.cost) };
            let txn = &self.transactions[&owner];
            is_overdue(flight.sent, txn.cost) && (owner == id || !txn.is_answered_by(replica))
        });
        // A connection that hangs in a rollback has no batch out, but keeps its locks.
        is_silent
            || schedule.backlog.values().next().is_some_and(|oldest| {
                let txn = &self.transactions[oldest];
                txn.commit_took.is_some()
                    && is_overdue(schedule.progressed.max(txn.phase_began), txn.cost)
            })
    }

    /// A vote has passed without some of those that were asked.
    pub(super) fn note_absentees(&mut self, id: TxnId, ready: ReplicaSet) {
        let now = self.now;
        let run = |replica: ReplicaId| self.replicas[replica.0].schedule.runs.get(&id);
        let took = ready.iter().filter_map(run).map(|run| run.took).max().unwrap_or_default();
        let patience = self.config.limits.slow_vote.max(took * FAR_SLOWER);
        for asked in self.transactions[&id].asked.iter() {
            let replica = &mut self.replicas[asked.0];
            match replica.schedule.runs.get(&id).and_then(|run| replica.schedule.flight(run)) {
                Some(flight) if now - flight.sent > patience => replica.pace.overtaken(now),
                None if ready.contains(asked) => replica.pace.kept_up(),
                _ => {}
            }
        }
        self.replicas[self.primary.0].pace.voted(now);
    }

    /// Shuns a replica whose fastest batches are far slower than those of f+1 others.
    pub(super) fn measure(&mut self, replica: ReplicaId, flight: &Flight) {
        let now = self.now;
        let Some(latency) = self.replicas[replica.0].pace.sample(now - flight.sent, now) else {
            return;
        };
        let is_far_faster = |took: &Duration| *took * FAR_SLOWER <= latency;
        let paces = || self.in_service().iter().map(|id| &self.replicas[id.0].pace);
        let far_faster = paces().filter_map(Pace::latency).filter(is_far_faster).count();
        // Their latencies may date from lighter work, so one of them has to show that it still is.
        let still_is = paces().filter_map(|pace| pace.just_took(now)).any(|it| is_far_faster(&it));
        if latency > NOTICEABLE && far_faster >= self.config.quorum() && still_is {
            self.replicas[replica.0].pace.shun.start(now);
        }
    }

    /// An engine has blocked a transaction. If only an undecided one that conflicts with it can be
    /// in the way, then the primary should not have answered both.
    pub(super) fn note_clash(&mut self, replica: ReplicaId, id: TxnId) {
        let schedule = &self.replicas[replica.0].schedule;
        let ours = &self.transactions[&id].touched;
        let mut holders = schedule.lanes.iter().filter_map(|lane| lane.owner);
        // A footprint also has the statement that is waiting for its lock, and undone ones.
        let on_primary = &self.replicas[self.primary.0].schedule;
        let holds_all = |id: TxnId| {
            let txn = &self.transactions[&id];
            matches!(txn.exposure, Exposure::None)
                && on_primary.runs.get(&id).is_some_and(|run| run.next == txn.queries.len())
        };
        let clashes = |other: TxnId| {
            other != id && holds_all(other) && self.transactions[&other].touched.conflicts(ours)
        };
        if replica != self.primary
            && holds_all(id)
            && schedule.runs[&id].contention == Contention::None
            && schedule.backlog.is_empty()
            && holders.any(clashes)
        {
            self.replicas[self.primary.0].pace.clashed();
        }
    }

    /// Starts over, on new connections, with a replica whose oldest commit has hung.
    pub(super) fn detach_if_stalled(&mut self, replica: ReplicaId) {
        let schedule = &self.replicas[replica.0].schedule;
        let Some(oldest) = schedule.backlog.values().next() else { return };
        let txn = &self.transactions[oldest];
        // Engines differ without bound in how long they take over DDL.
        let is_ddl =
            matches!(&txn.phase, Phase::Decided { footprint, .. } if footprint.may_change_schema());
        let Some(took) = txn.commit_took.filter(|_| !is_ddl) else { return };
        if self.now - schedule.progressed.max(txn.phase_began)
            > self.config.limits.stall + took * HUNG
        {
            let next = self.status(replica).committed_before;
            self.detach(replica, Standing::Replaying { next });
        }
    }
}
