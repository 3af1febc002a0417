//! What a lane's report does to the books.

use super::Coordinator;
use crate::schedule::{Contention, Flight};
use crate::transaction::{Goal, Phase, Query, Stamped};
use crate::{
    Abort, Delivery, Digest, Kind, Lane, Locks, Outcome, ReplicaId, ReplicaSet, Reply, Report,
    TxnId,
};

impl<S: Clone, A> Coordinator<S, A> {
    pub(super) fn on_report(&mut self, lane: Lane, report: Report<A>) {
        let replica = lane.replica;
        if lane.generation != self.replicas[replica.0].generation {
            return;
        }
        let state = &mut self.schedule(replica).lanes[lane.index];
        let flight = state.flight.take().expect("a lane reports once for each batch");
        let owner = state.owner;
        if !flight.riders.is_empty() {
            return self.on_convoy(lane, &flight, report);
        }
        // A batch that was interrupted or blocked says nothing of speed.
        if matches!(report, Report::Ran { .. }) {
            self.measure(replica, &flight);
        }
        let Some(id) = owner else { return self.release_lane(replica, lane.index) };
        if flight.aligns && matches!(report, Report::Ran { .. }) {
            self.schedule(replica).holds.remove(&id);
            self.run(replica, id).has_snapshot = flight.queries.is_empty();
        }
        match report {
            Report::Ran { outcomes, answer: Some(error) }
                if outcomes.len() == flight.queries.len()
                    && outcomes.last().is_some_and(|last| last.arbitrary)
                    && self.may_object(replica, id, &flight) =>
            {
                self.on_objection(replica, id, error);
            }
            Report::Ran { outcomes, .. }
                if let Some(index) = self.late_objection(id, &flight, &outcomes) =>
            {
                self.sit_out(replica, id, index);
            }
            Report::Declined(error)
                if self.may_object(replica, id, &flight)
                    && self.transactions[&id]
                        .queries
                        .last()
                        .is_some_and(|last| last.kind == Kind::Write) =>
            {
                self.on_objection(replica, id, error);
            }
            Report::Ran { outcomes, answer } => self.on_ran(lane, id, &flight, outcomes, answer),
            Report::Blocked => self.on_blocked(replica, id),
            Report::Declined(answer) => self.on_declined(replica, id, answer),
        }
    }

    fn on_ran(
        &mut self,
        lane: Lane,
        id: TxnId,
        flight: &Flight,
        outcomes: Vec<Outcome>,
        answer: Option<A>,
    ) {
        let replica = lane.replica;
        let whole = outcomes.len() == flight.queries.len();
        let took = self.now - flight.sent;
        let last = outcomes.last().copied();
        let run = self.run(replica, id);
        run.votes.extend(flight.queries.iter().copied().zip(outcomes));
        run.next = flight.end;
        run.took += took;
        run.contention = Contention::None;
        let so_far = run.took;
        let txn = self.txn(id);
        txn.cost = txn.cost.max(so_far);
        let is_read =
            |index: &&usize| txn.queries.get(**index).is_some_and(|it| it.kind == Kind::Read);
        self.replicas[replica.0].reads += flight.queries.iter().filter(is_read).count() as u64;

        let failed = last.is_some_and(|outcome| outcome.failed);
        if flight.commits && !failed {
            self.schedule(replica).free_lane(lane.index);
            return self.on_committed(replica, id);
        }
        if !self.schedule(replica).lanes[lane.index].in_transaction {
            self.run(replica, id).lane = None;
            self.release_lane(replica, lane.index);
        }
        let txn = self.txn(id);
        if txn.barrier().is_some() {
            return self.recover_from_failure(replica, id, flight.commits);
        }
        // The loser of a race may still have been busy with the query before.
        let was_asked = flight.wants_answer && flight.end == txn.queries.len();
        if !txn.is_answered_by(replica) || !(was_asked || failed) {
            return;
        }
        match last.zip(answer).filter(|_| was_asked && whole) {
            Some((outcome, answer)) => {
                self.end_race(id, replica, took);
                self.on_answer(id, outcome, answer);
            }
            // It failed an earlier query, so it will never reach the last.
            None if txn.answerers().len() > 1 => txn.excuse(replica),
            None => {
                txn.queries.pop();
                self.enter(id, Phase::Voting(Goal::Blame));
            }
        }
    }

    /// Whether the batch ended in a query that needs unanimity, and that the client is waiting for.
    fn may_object(&self, replica: ReplicaId, id: TxnId, flight: &Flight) -> bool {
        let txn = &self.transactions[&id];
        let is_awaited = |index: &usize| {
            let query = &txn.queries[*index];
            txn.awaits(*index) && query.delivery == Delivery::Unanimous && !self.is_settled(query)
        };
        flight.queries.last().is_some_and(is_awaited) && !self.replicas[replica.0].suspect
    }

    /// A hunt gives the client the primary's answer to a read, whatever the others make of it.
    fn is_settled(&self, query: &Query<S>) -> bool {
        self.is_hunting() && query.kind == Kind::Read && query.answer.is_some()
    }

    /// The read that the batch failed, if an honest replica might have, and the client already has
    /// the others' answer to it. The replica then sits out that read, and runs the rest again.
    fn late_objection(&self, id: TxnId, flight: &Flight, outcomes: &[Outcome]) -> Option<usize> {
        let txn = &self.transactions[&id];
        let (index, outcome) = flight.queries.iter().zip(outcomes).next_back()?;
        let query = txn.queries.get(*index)?;
        let is_excusable = query.kind == Kind::Read && query.delivery == Delivery::Unanimous;
        let is_late = !txn.awaits(*index) || self.is_settled(query);
        (outcome.arbitrary && is_excusable && is_late).then_some(*index)
    }

    /// The query fails without a vote. Like any that has failed, it is undone before another can follow.
    fn on_objection(&mut self, replica: ReplicaId, id: TxnId, error: A) {
        self.roll_back(replica, id);
        let outcome = Outcome { digest: Digest([0; 32]), failed: true, arbitrary: true };
        let barrier = self.barrier;
        let query = self.txn(id).queries.last_mut().expect("it is executing one");
        (query.kind, query.answer) = (Kind::Unverified, Some(Stamped { outcome, barrier }));
        self.enter(id, Phase::Voting(Goal::Deliver(error)));
    }

    fn on_answer(&mut self, id: TxnId, outcome: Outcome, answer: A) {
        let barrier = self.barrier;
        self.txn(id).follows = barrier;
        let query = self.txn(id).queries.last_mut().expect("it is executing one");
        query.answer = Some(Stamped { outcome, barrier });
        if outcome.failed || query.delivery != Delivery::Tentative {
            self.enter(id, Phase::Voting(Goal::Deliver(answer)));
        } else {
            self.enter(id, Phase::Idle);
            self.reply(id, Reply::Answer(answer));
        }
    }

    pub(super) fn on_committed(&mut self, replica: ReplicaId, id: TxnId) {
        let txn = &self.transactions[&id];
        let (barrier, bytes) = (txn.barrier().expect("only the decided commit"), txn.bytes);
        let schedule = &mut self.replicas[replica.0].schedule;
        let run = schedule.runs.remove(&id).expect("it was on the lane");
        let agreed = |index: &usize| txn.queries[*index].answer.map(|answer| answer.outcome);
        let dissents = run.votes.iter().filter(|(index, vote)| agreed(index) != Some(**vote));
        let gravest = dissents
            .map(|(index, _)| *index)
            .max_by_key(|index| txn.queries[*index].kind == Kind::Write);
        schedule.backlog.remove(&barrier);
        schedule.backlog_bytes -= bytes;
        schedule.retry_blocked();
        schedule.progressed = self.now;
        let slowest = &mut self.txn(id).commit_took;
        *slowest = Some(run.took).max(*slowest);
        if let Some(index) = gravest {
            self.blame_late(id, index, replica);
        }
        self.forget_if_finished(id);
    }

    /// Deals with a replica on which a statement of a decided transaction has failed. That proves
    /// a fault only if the replica was ready to commit; otherwise it gets another try.
    pub(super) fn recover_from_failure(&mut self, replica: ReplicaId, id: TxnId, was_ready: bool) {
        let Some(failed) = self.run(replica, id).failure() else { return };
        self.roll_back(replica, id);
        if was_ready {
            self.run(replica, id).forfeited = true;
            self.blame_late(id, failed, replica);
        } else {
            self.run(replica, id).commit_at_once = true;
        }
    }

    pub(super) fn on_blocked(&mut self, replica: ReplicaId, id: TxnId) {
        let txn = &self.transactions[&id];
        // A snapshot waits for no lock but an outsider's, and that replica goes without it.
        if txn.only_looks() && (txn.pending_read().is_some() || !txn.is_answered_by(replica)) {
            self.withdraw(replica, id);
            return self.txn(id).dismiss(replica);
        }
        let answering = txn.is_answered_by(replica);
        if self.config.locks == Locks::Native && answering {
            return self.abort(id, Abort::Deadlock);
        }
        self.note_clash(replica, id);
        self.roll_back(replica, id);
        self.run(replica, id).contention = Contention::Blocked;
    }

    fn on_declined(&mut self, replica: ReplicaId, id: TxnId, answer: A) {
        if self.transactions[&id].barrier().is_some() {
            return self.on_lost(replica);
        }
        self.withdraw(replica, id);
        let txn = self.txn(id);
        txn.able = txn.able.without(ReplicaSet::only(replica));
        txn.dismiss(replica);
        txn.declined = Some(answer);
    }
}
