//! Taking statements back, while keeping true the answers that the client saw.
//!
//! Replicas keep no savepoints: one that has run an undone query starts the transaction again.
//! The shepherd's locks outlive that. Native locks do not, so there the transaction goes on
//! optimistically, and is aborted if a commit changes what it had touched before the undo.

use super::Coordinator;
use crate::snapshot::Form;
use crate::transaction::{Exposure, Goal, Phase};
use crate::{Barrier, Locks, Reply, TxnId};

impl<S: Clone, A> Coordinator<S, A> {
    pub(super) fn undo(&mut self, id: TxnId, keep: usize) {
        let native = self.config.locks == Locks::Native;
        let txn = self.txn(id);
        let undone = txn.queries.get(keep..).unwrap_or_default();
        let only_looked = txn.snapshot.is_some() && undone.iter().all(|it| it.is_look);
        let loses_locks = native && !undone.is_empty() && !only_looked;
        // An interruption takes no vote, so it comes here even if the transaction is doomed.
        if loses_locks && !matches!(txn.exposure, Exposure::Overtaken) {
            txn.exposure = Exposure::Unlocked(txn.touched.clone());
        }
        txn.queries.truncate(keep);
        txn.confirmed = txn.confirmed.min(keep);
        for replica in self.in_service().iter() {
            let schedule = self.schedule(replica);
            if schedule.has_reached(id, keep)
                && !(only_looked && schedule.take_back_reads(id, keep))
            {
                self.roll_back(replica, id);
            }
        }
    }

    pub(super) fn on_interrupt(&mut self, id: TxnId) {
        let Some(txn) = self.transactions.get(&id) else { return };
        match txn.phase {
            Phase::Locking { .. } => self.locks.stop_waiting(id),
            Phase::Executing { .. } | Phase::Voting(Goal::Deliver(_)) => {
                self.undo(id, txn.queries.len() - 1);
                if self.snapshot(id).is_some_and(|it| it.form == Form::Momentary) {
                    self.close_snapshot(id, Form::Left);
                }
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
        let mut changes = touched.clone().into_writes();
        if self.open.iter().any(|id| self.transactions[id].snapshot.is_some())
            && let Phase::Decided { footprint, .. } = &self.transactions[&committed].phase
        {
            changes.absorb(footprint.clone().into_writes());
        }
        for id in &self.open {
            let txn = self.transactions.get_mut(id).expect("it is open");
            if matches!(&txn.exposure, Exposure::Unlocked(seen) if seen.conflicts(&changes)) {
                txn.exposure = Exposure::Overtaken;
            }
            txn.snapshot.iter_mut().for_each(|snapshot| snapshot.note(&changes));
            if txn.touched.conflicts(&touched) {
                txn.follows = barrier.next();
            }
        }
    }
}
