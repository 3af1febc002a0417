//! The checks on the cluster: whom the coordinator may blame or replace, and what replicas end with.

use std::time::Duration;

use hrdb_protocol::{ReplicaId, View};

use super::World;
use crate::client::Fate;
use crate::history::is_serializable;
use crate::scenario::Fault;
use crate::{Failure, Milestone};

/// Replacing slow primaries any faster would be a chain of view changes.
const LEAST_TENURE: Duration = Duration::from_secs(1);
/// Enough for each client to get an answer that was on its way, and for a few to be raced.
const MOST_RACES: usize = 15;

impl World {
    pub(super) fn check_outvoted(&mut self, replica: ReplicaId) -> Result<(), Failure> {
        if self.scenario.honest().contains(replica) {
            return Err(Failure::HonestReplicaOutvoted(replica));
        }
        let suspects = self.log.state().suspects;
        let is_second = !suspects.is_empty() && !suspects.contains(replica);
        self.reach(is_second.then_some(Milestone::TwoOutvoted));
        Ok(())
    }

    pub(super) fn check_view_change(&mut self, view: View, new: ReplicaId) -> Result<(), Failure> {
        let (now, before) = (self.agenda.now(), self.log.state());
        let tenure = self.last_view_change.replace(now).map(|last| now - last);
        if view.0 != before.view.0 + 1 || !self.replicas[new.0].is_in_service() {
            return Err(Failure::RashViewChange);
        }
        let old = before.primary;
        if self.nominee == Some(new) && !before.suspects.contains(new) {
            self.reach(Milestone::Promoted);
        } else if !self.replicas[old.0].has_left && !before.suspects.contains(old) {
            if !self.may_seem_slow(old) {
                return Err(Failure::NeedlessViewChange);
            }
            if tenure.is_some_and(|tenure| tenure < LEAST_TENURE) {
                return Err(Failure::RashViewChange);
            }
            self.reach(Milestone::SlowPrimaryReplaced);
        }
        Ok(())
    }

    /// Clients would finish even so, but each answer would have to wait for a race. Only the first
    /// primary is held to this, since a later one may be kept for the sake of backing off.
    pub(super) fn check_answer(&mut self) -> Result<(), Failure> {
        let primary = &self.replicas[self.primary().0];
        let is_overdue = primary.is_in_service()
            && primary.driver.is_hung()
            && self.last_view_change.is_none()
            && self.scenario.has_endless_hang()
            && !self.scenario.is_impatient();
        self.answers_despite_primary =
            if is_overdue { self.answers_despite_primary + 1 } else { 0 };
        if self.answers_despite_primary > MOST_RACES {
            Err(Failure::HungPrimaryKept)
        } else {
            Ok(())
        }
    }

    pub(super) fn check_detached(&mut self, id: ReplicaId) -> Result<(), Failure> {
        let replica = &self.replicas[id.0];
        let declines = self.scenario.replicas[id.0].decline_percent > 0;
        if replica.has_left || declines || self.scenario.has_short_backlog() {
            return Ok(());
        }
        self.reach(replica.has_hung.then_some(Milestone::HungReplicaDetached));
        if self.may_seem_slow(id) { Ok(()) } else { Err(Failure::NeedlessDetachment(id)) }
    }

    /// Neither load nor a long statement is a cause: they slow every replica alike.
    fn may_seem_slow(&self, id: ReplicaId) -> bool {
        let fault = self.scenario.replicas[id.0].fault;
        matches!(fault, Some(Fault::Slow(_) | Fault::IgnoresLocks))
            || self.replicas[id.0].has_hung
            || self.scenario.is_impatient()
    }

    pub(super) fn judge(&self) -> Result<(), Failure> {
        let honest: Vec<ReplicaId> = self.scenario.honest().iter().collect();
        let rows = self.replicas[honest[0].0].driver.engine.rows;
        for replica in honest {
            let engine = &self.replicas[replica.0].driver.engine;
            self.note("ends with", &(replica, engine.rows));
            self.check_commits(replica)?;
            if engine.rows != rows || engine.first_missing() != self.log.end() {
                return Err(Failure::HonestReplicaDiffers(replica));
            }
        }
        if is_serializable(&self.history, rows) { Ok(()) } else { Err(Failure::NotSerializable) }
    }

    /// Rows alone would not show a commit that a later one has overwritten.
    fn check_commits(&self, replica: ReplicaId) -> Result<(), Failure> {
        let mut owed = self.fates.clone();
        for txn in self.replicas[replica.0].driver.engine.applied() {
            owed.remove(&txn).ok_or(Failure::StrayCommit(replica, txn))?;
        }
        let lost = owed.into_iter().find(|(_, fate)| *fate == Fate::Acknowledged);
        lost.map_or(Ok(()), |(txn, _)| Err(Failure::LostCommit(replica, txn)))
    }
}
