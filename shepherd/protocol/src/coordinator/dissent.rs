//! What follows from answers that differ: a report, and unless the policy is to hunt, a suspect.

use super::Coordinator;
use crate::schedule::Run;
use crate::vote::dissenters;
use crate::{Digest, Dispute, Effect, Kind, ReplicaId, ReplicaSet, TxnId};

impl<S: Clone, A> Coordinator<S, A> {
    /// These replicas did not give the answer to query `index` that stands. Each is outvoted at
    /// most once for one transaction.
    pub(super) fn blame(&mut self, id: TxnId, index: usize, standing: Digest, who: ReplicaSet) {
        let fresh = who.without(self.transactions[&id].dissenters);
        self.report(id, index, standing, fresh);
        if self.is_hunting() {
            return;
        }
        let txn = self.txn(id);
        txn.dissenters = txn.dissenters.or(fresh);
        for replica in fresh.iter() {
            let query = &self.transactions[&id].queries[index];
            self.outvote(replica, (query.kind == Kind::Read).then(|| query.body.clone()));
        }
    }

    /// The same, once the transaction is decided and the answer that its client was given stands.
    pub(super) fn blame_late(&mut self, id: TxnId, index: usize, replica: ReplicaId) {
        self.blame(id, index, self.given(id, index), ReplicaSet::only(replica));
    }

    /// Everyone has answered query `index`, and no f+1 agree.
    pub(super) fn report_stalemate(&mut self, id: TxnId, index: usize, ready: ReplicaSet) {
        let first = self.given(id, index);
        self.report(id, index, first, dissenters(&self.votes(id, index, ready), first));
    }

    /// An error stops a replica's run. If it came of a read, a hunt still wants the later answers.
    pub(super) fn carry_on_without_read(&mut self, id: TxnId, index: usize, who: ReplicaSet) {
        if !self.is_hunting() || self.transactions[&id].queries[index].kind != Kind::Read {
            return;
        }
        for replica in who.iter() {
            if self.schedule(replica).runs.get(&id).is_some_and(Run::has_failed) {
                self.sit_out(replica, id, index);
            }
        }
    }

    /// The replica runs the transaction again, without this read.
    pub(super) fn sit_out(&mut self, replica: ReplicaId, id: TxnId, index: usize) {
        let query = &mut self.txn(id).queries[index];
        query.voters = query.voters.without(ReplicaSet::only(replica));
        self.roll_back(replica, id);
    }

    fn given(&self, id: TxnId, index: usize) -> Digest {
        let answer = self.transactions[&id].queries[index].answer;
        answer.expect("only answered queries are voted on").outcome.digest
    }

    fn report(&mut self, id: TxnId, index: usize, standing: Digest, who: ReplicaSet) {
        let query = &mut self.txn(id).queries[index];
        let dissenters = who.without(query.dissenters);
        if !dissenters.is_empty() {
            query.dissenters = query.dissenters.or(dissenters);
            let (statement, kind) = (query.body.clone(), query.kind);
            self.effects.push(Effect::Disputed(Dispute { statement, kind, standing, dissenters }));
        }
    }
}
