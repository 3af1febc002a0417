//! What transactions are doing, for those who watch. Nothing is decided by it.

use std::time::Duration;

use super::Coordinator;
use crate::TxnId;
use crate::transaction::Phase;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Activity {
    /// It waits for its client.
    Idle,
    /// It waits for these, which hold a lock that it needs or are ahead in the queue.
    Locking(Vec<TxnId>),
    Executing,
    Voting,
    /// It is decided, and waits for the log.
    Committing,
}

/// The waits for the coordinator's own locks that have ended.
#[derive(Clone, Copy, Debug, Default)]
pub struct LockWaits {
    pub count: u64,
    pub time: Duration,
}

impl<S: Clone, A> Coordinator<S, A> {
    /// With its age. `None` unless it is open, or its commit is yet to be acknowledged.
    pub fn activity(&self, id: TxnId) -> Option<(Activity, Duration)> {
        let txn = self.transactions.get(&id)?;
        let activity = match txn.phase {
            Phase::Idle => Activity::Idle,
            Phase::Locking { .. } => Activity::Locking(self.locks.awaited_by(id)),
            Phase::Executing { .. } => Activity::Executing,
            Phase::Voting(_) => Activity::Voting,
            Phase::Decided { barrier, .. } if barrier >= self.durable => Activity::Committing,
            Phase::Decided { .. } => return None,
        };
        Some((activity, self.now - txn.began))
    }

    pub fn lock_waits(&self) -> LockWaits {
        self.lock_waits
    }

    /// Notes a phase that is ending. A lock that was free is granted within the same event.
    pub(super) fn count_lock_wait(&mut self, id: TxnId) {
        let txn = &self.transactions[&id];
        if matches!(txn.phase, Phase::Locking { .. }) && self.now > txn.phase_began {
            self.lock_waits.count += 1;
            self.lock_waits.time += self.now - txn.phase_began;
        }
    }
}
