//! Taking statements back, while keeping true the answers that the client saw.
//!
//! Replicas keep no savepoints: one that has run an undone query starts the transaction again.
//! The shepherd's locks outlive that. Native locks do not, so there the transaction goes on
//! optimistically, and is aborted if a commit changes what it had touched before the undo.

use super::Coordinator;
use crate::transaction::{Exposure, Goal, Phase};
use crate::{Barrier, Locks, Reply, TxnId};

impl<S: Clone, A> Coordinator<S, A> {
    pub(super) fn undo(&mut self, id: TxnId, keep: usize) {
        let native = self.config.locks == Locks::Native;
        let txn = self.txn(id);
        // An interruption takes no vote, so it comes here even if the transaction is doomed.
        if native && keep < txn.queries.len() && !matches!(txn.exposure, Exposure::Overtaken) {
            txn.exposure = Exposure::Unlocked(txn.touched.clone());
        }
        txn.queries.truncate(keep);
        txn.confirmed = txn.confirmed.min(keep);
        for replica in self.in_service().iter() {
            if self.schedule(replica).has_reached(id, keep) {
                self.roll_back(replica, id);
            }
        }
    }

    pub(super) fn on_interrupt(&mut self, id: TxnId) {
        let Some(txn) = self.transactions.get(&id) else { return };
        match txn.phase {
            Phase::Locking(_) => self.locks.stop_waiting(id),
            Phase::Executing { .. } | Phase::Voting(Goal::Deliver(_)) => {
                self.undo(id, txn.queries.len() - 1)
            }
            _ => return,
        }
        self.enter(id, Phase::Idle);
        self.reply(id, Reply::Done);
    }

    /// Dooms each open transaction whose unlocked answers this commit may have changed. Any that
    /// conflicts with it, as only a faulty primary allows, is to be replayed after it.
    pub(super) fn overtake(&mut self, committed: TxnId, barrier: Barrier) {
        let touched = std::mem::take(&mut self.txn(committed).touched);
        let changes = touched.clone().into_writes();
        for id in &self.open {
            let txn = self.transactions.get_mut(id).expect("it is open");
            if matches!(&txn.exposure, Exposure::Unlocked(seen) if seen.conflicts(&changes)) {
                txn.exposure = Exposure::Overtaken;
            }
            if txn.touched.conflicts(&touched) {
                txn.follows = barrier.next();
            }
        }
    }
}
