//! Whom to ask, and what to make of their answers.

use super::Coordinator;
use crate::pace::FAR_SLOWER;
use crate::schedule::Run;
use crate::transaction::{Exposure, Goal, Phase};
use crate::vote::{Verdict, compare, tally};
use crate::{Abort, Delivery, Digest, Hearing, Kind, Locks, Policy, ReplicaId, ReplicaSet, TxnId};

/// A transaction that stops others while it lacks voters gives up so many times sooner.
const HASTE_IN_THE_WAY: u32 = 50;

impl<S: Clone, A> Coordinator<S, A> {
    /// Finds someone to answer the last query. Returns whether the transaction has ended.
    pub(super) fn choose_answerer(&mut self, id: TxnId) -> bool {
        let txn = &self.transactions[&id];
        let last = txn.queries.len() - 1;
        let voters = self.voters(id, last);
        let needed =
            if txn.queries[last].kind == Kind::Unverified { 1 } else { self.config.quorum() };
        let willing = voters.without(txn.dissenters);
        let choice = if willing.contains(self.primary) {
            Some(self.primary)
        } else {
            self.best(id, willing)
        };
        let Some(answerer) = choice.filter(|_| voters.len() >= needed) else {
            return self.wait_for_quorum(id);
        };
        self.put_question(id, answerer);
        self.enter(id, Phase::Executing { answerers: ReplicaSet::only(answerer) });
        false
    }

    /// Only digests are kept, so a replica that has already run the last query must run it again.
    pub(super) fn put_question(&mut self, id: TxnId, answerer: ReplicaId) {
        let last = self.transactions[&id].queries.len() - 1;
        let schedule = self.schedule(answerer);
        if schedule.has_reached(id, last) || schedule.runs.get(&id).is_some_and(Run::has_failed) {
            self.roll_back(answerer, id);
        }
        self.ask(id, answerer);
    }

    /// Votes on each answer in turn. Returns whether the vote is over.
    pub(super) fn count_votes(&mut self, id: TxnId) -> bool {
        if matches!(self.transactions[&id].exposure, Exposure::Overtaken) {
            self.abort(id, Abort::WrongAnswer);
            return true;
        } else if self.transactions[&id].is_overtaken() {
            self.abort(id, Abort::Conflict);
            return true;
        }
        let asked = self.transactions[&id].asked;
        let ready: ReplicaSet =
            asked.iter().filter(|replica| self.ordering(*replica).ready_to_commit(id)).collect();
        if self.awaits_unanimity(id, ready) || self.awaits_everyone(id, ready) {
            return false;
        }
        let txn = &self.transactions[&id];
        for index in txn.confirmed..txn.queries.len() {
            let query = &self.transactions[&id].queries[index];
            let is_from_snapshot = query.is_from_snapshot;
            if self.transactions[&id].is_to_be_voted_on(index) {
                let given = query.answer.expect("only answered queries are voted on").outcome;
                let votes = self.votes(id, index, ready);
                let verdict = match self.config.policy {
                    Policy::Mask => tally(&votes, self.config.quorum()),
                    Policy::Hunt => compare(&votes, given.digest),
                };
                let (digest, dissenters) = match verdict {
                    Verdict::Agreed { digest, dissenters } => (digest, dissenters),
                    Verdict::Short(missing) if is_from_snapshot => {
                        return self.seek_readers(id, ready, missing);
                    }
                    Verdict::Short(missing) => return self.seek_votes(id, index, ready, missing),
                };
                self.blame(id, index, digest, dissenters);
                self.carry_on_without_read(id, index, dissenters);
                if digest != given.digest {
                    self.overrule(id, index);
                    return true;
                }
            }
            // Our own locks keep the answer true. A faulty primary's might not.
            if self.config.locks == Locks::Shepherd
                || is_from_snapshot && index == self.txn(id).confirmed
            {
                self.txn(id).confirmed = index + 1;
            }
        }
        self.note_absentees(id, ready);
        self.conclude_read(id);
        let Phase::Voting(goal) = self.enter(id, Phase::Idle) else { unreachable!("it is voting") };
        self.reach(id, goal);
        true
    }

    /// Asks every healthy replica about a write that needs unanimity. Returns whether any is
    /// still out, and worth waiting for.
    fn awaits_unanimity(&mut self, id: TxnId, ready: ReplicaSet) -> bool {
        let txn = &self.transactions[&id];
        let needs_all = txn
            .queries
            .last()
            .is_some_and(|last| last.delivery == Delivery::Unanimous && last.kind == Kind::Write);
        if !needs_all || !matches!(txn.phase, Phase::Voting(Goal::Deliver(_))) {
            return false;
        }
        let absent = self.voters(id, txn.queries.len() - 1).without(ready);
        let patience = self.config.limits.slow_answer + txn.answer_took * FAR_SLOWER;
        let is_patient = self.now - txn.phase_began <= patience;
        let counts = |id: &ReplicaId| !self.replicas[id.0].suspect && !self.is_shunned(*id);
        let absent: ReplicaSet = absent.iter().filter(counts).collect();
        absent.iter().for_each(|replica| self.ask(id, replica));
        is_patient && !absent.is_empty()
    }

    /// Asks all who could answer a query that everyone is to be heard on. Returns whether any is
    /// still out.
    fn awaits_everyone(&mut self, id: TxnId, ready: ReplicaSet) -> bool {
        let txn = &self.transactions[&id];
        let is_for_everyone = |index: &usize| {
            txn.queries[*index].hearing == Hearing::Everyone && txn.is_to_be_voted_on(*index)
        };
        let queries = (txn.confirmed..txn.queries.len()).filter(is_for_everyone);
        let voters =
            queries.fold(ReplicaSet::default(), |all, index| all.or(self.voters(id, index)));
        let absent = voters.without(ready);
        absent.iter().for_each(|replica| self.ask(id, replica));
        !absent.is_empty()
    }

    pub(super) fn votes(
        &self,
        id: TxnId,
        index: usize,
        ready: ReplicaSet,
    ) -> Vec<(ReplicaId, Digest)> {
        let vote = |replica: ReplicaId| {
            let run = self.replicas[replica.0].schedule.runs.get(&id)?;
            Some((replica, run.votes.get(&index)?.digest))
        };
        ready.iter().filter_map(vote).collect()
    }

    /// The majority's answer to query `index` is not the one that the answerer gave.
    fn overrule(&mut self, id: TxnId, index: usize) {
        let txn = self.txn(id);
        let unseen =
            index + 1 == txn.queries.len() && matches!(txn.phase, Phase::Voting(Goal::Deliver(_)));
        if unseen {
            txn.queries[index].answer = None;
            self.enter(id, Phase::unanswered());
        } else {
            self.abort(id, Abort::WrongAnswer);
        }
    }

    /// Asks as many more replicas as could settle query `index`. Returns whether it gave up.
    fn seek_votes(&mut self, id: TxnId, index: usize, ready: ReplicaSet, missing: usize) -> bool {
        let txn = &self.transactions[&id];
        let voters = self.voters(id, index);
        if voters.without(ready).is_empty() {
            let everyone = txn.queries[index].voters.and(txn.able);
            if voters != everyone || txn.declined.is_some() {
                return self.wait_for_quorum(id);
            }
            return self.give_up_vote(id, index, ready);
        }
        let slow = self.now - txn.phase_began > self.config.limits.slow_vote;
        let outstanding = voters.and(txn.asked).without(ready).len();
        let wanted = if slow { voters.len() } else { missing.saturating_sub(outstanding) };
        self.ask_more(id, voters, wanted);
        false
    }

    /// Everyone has answered query `index`, and no f+1 agree. Returns that the vote is over.
    pub(super) fn give_up_vote(&mut self, id: TxnId, index: usize, ready: ReplicaSet) -> bool {
        self.report_stalemate(id, index, ready);
        self.abort(id, Abort::NoMajority);
        true
    }

    /// A transaction that is taking its time runs on its voters alongside the primary.
    pub(super) fn start_voters_early(&mut self, id: TxnId) {
        let Some(txn) = self.transactions.get(&id) else { return };
        let unvoted = txn.queries.len() > txn.confirmed;
        if unvoted && txn.has_writes() && self.now - txn.began > self.config.limits.linger {
            let voters = self.voters(id, txn.queries.len() - 1);
            let wanted = self.config.quorum().saturating_sub(voters.and(txn.asked).len());
            self.ask_more(id, voters, wanted);
        }
    }

    fn ask_more(&mut self, id: TxnId, voters: ReplicaSet, count: usize) {
        for _ in 0..count {
            let Some(replica) = self.best(id, voters.without(self.transactions[&id].asked)) else {
                return;
            };
            self.ask(id, replica);
        }
    }

    pub(super) fn ask(&mut self, id: TxnId, replica: ReplicaId) {
        self.txn(id).asked.insert(replica);
        self.schedule(replica).runs.entry(id).or_default();
    }

    /// Readers rotate. Writers keep to the same voters, which are then never behind, and leave
    /// the others to apply each commit in one round trip.
    pub(super) fn best(&self, id: TxnId, candidates: ReplicaSet) -> Option<ReplicaId> {
        let txn = &self.transactions[&id];
        let writes = txn.has_writes();
        let has_reference = txn.asked.iter().any(|asked| self.replicas[asked.0].traits.reference);
        let turn = if writes { 0 } else { id.0 as usize };
        let ranked = candidates.iter().enumerate().min_by_key(|(position, candidate)| {
            let replica = &self.replicas[candidate.0];
            (
                replica.suspect,
                self.is_shunned(*candidate),
                !txn.asked.contains(*candidate),
                !has_reference && !replica.traits.reference,
                replica.lag_steps(),
                writes && replica.traits.single_writer,
                position.wrapping_add(turn) % candidates.len(),
            )
        });
        ranked.map(|(_, replica)| replica)
    }

    /// Who can vote on query `index` right now.
    pub(super) fn voters(&self, id: TxnId, index: usize) -> ReplicaSet {
        let txn = &self.transactions[&id];
        let query = &txn.queries[index];
        query.voters.and(txn.able).and(if query.is_from_snapshot {
            self.aligned(id)
        } else {
            self.in_service()
        })
    }

    /// Whether it lacks replicas that others do not need, and holds locks that they do. DDL beside
    /// MariaDB has fewer voters than other writes, and would stop the whole database as it waits.
    fn waits_at_others_cost(&self, id: TxnId) -> bool {
        let (quorum, last) = (self.config.quorum(), self.transactions[&id].queries.len() - 1);
        self.voters(id, last).len() < quorum
            && self.in_service().len() >= quorum
            && self.locks.is_waited_for(id)
    }

    /// Returns whether it gave up.
    fn wait_for_quorum(&mut self, id: TxnId) -> bool {
        let haste = if self.waits_at_others_cost(id) { HASTE_IN_THE_WAY } else { 1 };
        let (now, patience) = (self.now, self.config.limits.quorum_wait / haste);
        let txn = self.txn(id);
        let reason = match txn.declined.take() {
            Some(answer) => Abort::Declined(answer),
            None if now - *txn.short_since.get_or_insert(now) > patience => Abort::Unavailable,
            None => return false,
        };
        self.abort(id, reason);
        true
    }
}
