//! Bringing replicas to a snapshot's barrier, and spreading its reads over them.
//!
//! A replica is *held*: it commits all before the barrier and nothing from it on, until it has the
//! snapshot. One that is too slow misses the point, and abstains. A comparison of the data holds
//! replicas in the same way, through [`crate::Event::Hold`].

use super::Coordinator;
use crate::pace::FAR_SLOWER;
use crate::snapshot::{Form, Snapshot};
use crate::transaction::Phase;
use crate::{Barrier, Hearing, ReplicaId, ReplicaSet, TxnId};

/// Replicas whose batches under way differ by fewer than this are equally busy.
const LOAD_STEP_BATCHES: usize = 4;
/// The primary is the least likely to be behind, so it is given so many reads more than the others.
const PRIMARY_LEAD_READS: u64 = 16;

impl<S: Clone, A> Coordinator<S, A> {
    /// Whether no hold keeps this commit from the replica.
    pub fn may_commit(&self, replica: ReplicaId, barrier: Barrier) -> bool {
        let own = &self.replicas[replica.0];
        own.held_at.is_none_or(|held_at| barrier < held_at)
            && !own.schedule.holds.keys().any(|id| self.ordering(replica).holds_back(*id, barrier))
    }

    pub(super) fn align(&mut self, id: TxnId, replica: ReplicaId) {
        self.ask(id, replica);
        self.schedule(replica).holds.insert(id, None);
    }

    /// Those that have the snapshot, or still can.
    pub(super) fn aligned(&self, id: TxnId) -> ReplicaSet {
        let txn = &self.transactions[&id];
        let Some(snapshot) = &txn.snapshot else { return ReplicaSet::default() };
        let readers = txn.pending_read().map(|query| query.readers).unwrap_or_default();
        let can_join = snapshot.is_current();
        let is_aligned = |own: &ReplicaId| {
            let replica = &self.replicas[own.0];
            readers.contains(*own)
                || replica.schedule.is_aligned(id)
                || can_join && replica.traits.multi_version
        };
        self.in_service().and(txn.able).iter().filter(is_aligned).collect()
    }

    /// Lets go of every replica's part in the snapshot.
    pub(super) fn close_snapshot(&mut self, id: TxnId, form: Form) {
        for replica in self.transactions[&id].asked.iter() {
            if self.schedule(replica).is_aligned(id) {
                self.withdraw(replica, id);
                self.txn(id).dismiss(replica);
            }
        }
        self.snapshot(id).into_iter().for_each(|snapshot| snapshot.form = form);
    }

    /// Ends holds that have kept a commit waiting for too long.
    pub(super) fn limit_holds(&mut self, replica: ReplicaId) {
        let (now, limit) = (self.now, self.config.limits.hold);
        for id in Vec::from_iter(self.replicas[replica.0].schedule.holds.keys().copied()) {
            if self.ordering(replica).is_in_the_way(id)
                && let Some(since) = self.schedule(replica).holds.get_mut(&id)
                && now - *since.get_or_insert(now) > limit
            {
                self.miss_snapshot(replica, id);
            }
        }
    }

    pub(super) fn miss_snapshot(&mut self, replica: ReplicaId, id: TxnId) {
        self.snapshot(id).into_iter().for_each(Snapshot::close_ranks);
        self.roll_back(replica, id);
    }

    /// Keeps the last query, which reads from a snapshot, supplied with readers. Returns whether
    /// it has had to be given up.
    pub(super) fn find_readers(&mut self, id: TxnId) -> bool {
        let txn = &self.transactions[&id];
        let (last, query) =
            (txn.queries.len() - 1, txn.pending_read().expect("it is executing one"));
        let (voters, needed) =
            (self.voters(id, last), self.readers_needed(id, query.voters, query.hearing));
        let willing = voters.without(txn.dissenters);
        if voters.len() < needed || willing.is_empty() {
            self.fall_back(id);
            return true;
        } else if !txn.answerers().is_empty() {
            return false;
        }
        let is_hunt = query.hearing == Hearing::Everyone;
        let first = Some(self.primary).filter(|primary| is_hunt && willing.contains(*primary));
        let Some(first) = first.or_else(|| self.best_reader(id, willing)) else { return false };
        let is_first_time = query.readers.is_empty();
        // Only digests are kept, so one that has run it must run it again.
        if query.readers.contains(first) && !self.rewind(id, first) {
            return self.find_readers(id);
        }
        self.invite(id, first);
        let mut answerers = ReplicaSet::only(first);
        while self.readers(id).len() < needed
            && let Some(next) = self.best_reader(id, voters.without(self.readers(id)))
        {
            self.invite(id, next);
            // Whichever of them is first can answer, so they need not take turns.
            if is_first_time
                && !is_hunt
                && self.replicas[next.0].traits.reference
                && willing.contains(next)
            {
                answerers.insert(next);
            }
        }
        self.enter(id, Phase::Executing { answerers });
        false
    }

    /// Asks as many more readers as could settle the vote. Returns whether it is over.
    pub(super) fn seek_readers(&mut self, id: TxnId, ready: ReplicaSet, missing: usize) -> bool {
        let txn = &self.transactions[&id];
        let last = txn.queries.len() - 1;
        let (voters, readers) = (self.voters(id, last), self.readers(id));
        let (spare, outstanding) = (voters.without(readers), readers.without(ready));
        let everyone = txn.queries[last].voters.and(txn.able);
        let waited = self.now - txn.phase_began;
        if spare.is_empty() {
            let is_hopeless = outstanding.is_empty()
                || waited > self.config.limits.slow_answer + txn.answer_took * FAR_SLOWER;
            // One that was going past the read when it was picked is ready, but has no vote.
            let is_unheard =
                outstanding.is_empty() && self.votes(id, last, ready).len() < voters.len();
            if is_hopeless && (voters != everyone || txn.declined.is_some() || is_unheard) {
                self.fall_back(id);
                return true;
            }
            return outstanding.is_empty() && self.give_up_vote(id, last, ready);
        }
        let is_slow = waited > self.config.limits.slow_vote + txn.answer_took;
        for _ in 0..if is_slow { spare.len() } else { missing.saturating_sub(outstanding.len()) } {
            self.best_reader(id, spare.without(self.readers(id)))
                .into_iter()
                .for_each(|next| self.invite(id, next));
        }
        false
    }

    /// A reader that is slow to answer is joined by another.
    pub(super) fn race_readers(&mut self, id: TxnId, answerers: ReplicaSet) {
        let txn = &self.transactions[&id];
        let voters = self.voters(id, txn.queries.len() - 1).without(txn.dissenters);
        let Some(next) = self.best_reader(id, voters.without(answerers)) else { return };
        self.invite(id, next);
        if self.rewind(id, next) {
            self.txn(id).phase =
                Phase::Executing { answerers: answerers.or(ReplicaSet::only(next)) };
        }
    }

    /// A vote has passed. If it was on a read from the snapshot, nobody need run that any more.
    pub(super) fn conclude_read(&mut self, id: TxnId) {
        let txn = self.txn(id);
        let Some(last) = txn.queries.last_mut().filter(|last| last.is_from_snapshot) else {
            return;
        };
        last.readers = ReplicaSet::default();
        let Some(snapshot) = &mut txn.snapshot else { return };
        snapshot.is_used = true;
        if snapshot.form == Form::Momentary {
            self.close_snapshot(id, Form::Momentary);
        }
    }

    fn readers(&self, id: TxnId) -> ReplicaSet {
        self.transactions[&id].pending_read().map(|query| query.readers).unwrap_or_default()
    }

    fn invite(&mut self, id: TxnId, replica: ReplicaId) {
        if self.readers(id).contains(replica) {
            return;
        } else if !self.schedule(replica).is_aligned(id) {
            self.align(id, replica);
        }
        let last = self.transactions[&id].queries.len() - 1;
        self.txn(id).queries[last].readers.insert(replica);
        // It may have gone past the read, while it caught up on the transaction's writes.
        self.schedule(replica).take_back_reads(id, last);
        self.replicas[replica.0].turns += 1;
        // One that has been away does not get every read until it has made up for that.
        let least = self.replicas[replica.0].turns.saturating_sub(2 * PRIMARY_LEAD_READS);
        self.replicas.iter_mut().for_each(|other| other.turns = other.turns.max(least));
    }

    /// Has a reader run the last query afresh. Returns false if that has cost it the snapshot.
    fn rewind(&mut self, id: TxnId, replica: ReplicaId) -> bool {
        let last = self.transactions[&id].queries.len() - 1;
        let is_current = self.snapshot(id).is_some_and(|it| it.is_current());
        let schedule = self.schedule(replica);
        if schedule.take_back_reads(id, last) && (schedule.is_aligned(id) || is_current) {
            if !schedule.is_aligned(id) {
                self.align(id, replica);
            }
            return true;
        }
        self.roll_back(replica, id);
        false
    }

    /// On a mixed set, one reader is of the client's vendor, and answers.
    fn best_reader(&self, id: TxnId, candidates: ReplicaSet) -> Option<ReplicaId> {
        let readers = self.readers(id);
        let has_reference = readers.iter().any(|it| self.replicas[it.0].traits.reference);
        candidates.iter().min_by_key(|candidate| {
            let replica = &self.replicas[candidate.0];
            let lead = if *candidate == self.primary { 0 } else { PRIMARY_LEAD_READS };
            (
                replica.suspect,
                self.is_shunned(*candidate),
                !has_reference && !replica.traits.reference,
                replica.lag_steps(),
                replica.schedule.batches_under_way() / LOAD_STEP_BATCHES,
                replica.turns + lead,
            )
        })
    }
}
