//! Replicas leaving and returning, and the choice of primary.

use std::time::Duration;

use super::Coordinator;
use crate::pace::{Backoff, Pace};
use crate::replica::Standing;
use crate::{Barrier, Effect, Locks, ReplicaId, ReplicaSet, TxnId, View};

/// How long a new primary stays, at least, unless it leaves or is outvoted.
pub(super) const TENURE: Backoff = Backoff::new(Duration::from_secs(2), Duration::from_secs(120));

impl<S: Clone, A> Coordinator<S, A> {
    pub(super) fn outvote(&mut self, replica: ReplicaId, read: Option<S>) {
        self.replicas[replica.0].suspect = true;
        self.effects.push(Effect::Outvoted(replica, read));
    }

    /// Replaces a primary that has left, is suspect or is shunned, if there is a better replica.
    ///
    /// Open transactions go on. The new primary runs their earlier queries again when it gets
    /// their next, and the vote on their commit decides whether the old one's answers held.
    pub(super) fn choose_primary(&mut self) {
        let current = &self.replicas[self.primary.0];
        let must_go = current.has_left() || current.suspect;
        let may_go = current.in_service()
            && self.is_shunned(self.primary)
            && !self.tenure.is_running(self.now);
        if !must_go && !may_go {
            return;
        }
        let unfit = |id: ReplicaId| {
            (!self.replicas[id.0].in_service(), self.replicas[id.0].suspect, self.is_shunned(id))
        };
        let rank = |id: &ReplicaId| {
            let replica = &self.replicas[id.0];
            (unfit(*id), replica.traits.single_writer, replica.lag_steps())
        };
        let best = self.in_service().iter().min_by_key(rank);
        if let Some(primary) = best.filter(|best| unfit(*best) < unfit(self.primary)) {
            self.change_view(primary);
        }
    }

    pub(super) fn on_promote(&mut self, id: ReplicaId) {
        let replica = &mut self.replicas[id.0];
        if replica.in_service() && !replica.suspect && id != self.primary {
            replica.pace = Pace::default();
            self.change_view(id);
        }
    }

    /// Native locks are waited for on one replica only. A wait that stayed on the old primary could
    /// close a cycle with one on the new, and neither engine would see that deadlock.
    fn recall_questions(&mut self, old: ReplicaId) {
        for id in self.open.iter().copied().collect::<Vec<TxnId>>() {
            let txn = &self.transactions[&id];
            if self.config.locks == Locks::Native
                && txn.is_answered_by(old)
                && txn.pending_read().is_none()
            {
                self.roll_back(old, id);
                self.txn(id).excuse(old);
            }
        }
    }

    fn change_view(&mut self, primary: ReplicaId) {
        self.recall_questions(self.primary);
        self.primary = primary;
        self.view = View(self.view.0 + 1);
        self.tenure.restart(self.now);
        self.effects.push(Effect::ViewChanged(self.view, primary));
    }

    /// Puts a decided transaction on every attached replica's schedule.
    pub(super) fn enqueue(&mut self, id: TxnId, barrier: Barrier) {
        let bytes = self.transactions[&id].bytes;
        for replica in ReplicaSet::all(self.replicas.len()).iter() {
            if !self.replicas[replica.0].is_attached() {
                continue;
            }
            let limits = &self.config.limits;
            let schedule = &mut self.replicas[replica.0].schedule;
            let too_far_behind = schedule.backlog.len() >= limits.backlog_commits
                || schedule.backlog_bytes > limits.backlog_bytes;
            // One that has voted on this transaction is keeping up, whatever else it has to do.
            if too_far_behind && !self.ordering(replica).ready_to_commit(id) {
                let next = self.status(replica).committed_before;
                self.detach(replica, Standing::Replaying { next });
                continue;
            }
            if self.schedule(replica).holds.contains_key(&id) {
                self.roll_back(replica, id);
            }
            let schedule = self.schedule(replica);
            schedule.backlog.insert(barrier, id);
            schedule.backlog_bytes += bytes;
            schedule.runs.entry(id).or_default();
            self.recover_from_failure(replica, id, false);

            // A replica that could not vote on a write takes the whole transaction afresh.
            if !self.transactions[&id].writes().all(|write| write.voters.contains(replica)) {
                self.roll_back(replica, id);
                self.run(replica, id).commit_at_once = true;
            }
        }
    }

    pub(super) fn on_lost(&mut self, replica: ReplicaId) {
        let next = self.status(replica).committed_before;
        self.detach(replica, Standing::Down { next });
    }

    pub(super) fn detach(&mut self, id: ReplicaId, standing: Standing) {
        let replica = &mut self.replicas[id.0];
        let was_attached = replica.is_attached();
        replica.standing = standing;
        if !was_attached {
            return;
        }
        replica.generation += 1;
        let schedule = std::mem::take(&mut replica.schedule);
        self.effects.push(Effect::Detached(id));
        for txn in schedule.runs.into_keys() {
            self.txn(txn).dismiss(id);
            self.forget_if_finished(txn);
        }
    }

    pub(super) fn on_join(&mut self, id: ReplicaId) {
        if let Standing::Replaying { next } = self.replicas[id.0].standing {
            self.replicas[id.0].standing = Standing::Joining { next, until: self.barrier };
            self.on_replayed(id, next);
        }
    }

    pub(super) fn on_replayed(&mut self, id: ReplicaId, next: Barrier) {
        self.replicas[id.0].schedule.progressed = self.now;
        let standing = &mut self.replicas[id.0].standing;
        *standing = match *standing {
            Standing::Down { .. } | Standing::Replaying { .. } => Standing::Replaying { next },
            Standing::Joining { until, .. } if next < until => Standing::Joining { next, until },
            Standing::Joining { .. } | Standing::InService => Standing::InService,
        };
    }
}
