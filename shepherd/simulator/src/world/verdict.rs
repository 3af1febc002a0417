//! The checks on the cluster: whom the coordinator may blame or replace, and what replicas end with.

use hrdb_protocol::{ReplicaId, View};

use super::World;
use crate::client::Fate;
use crate::history::is_serializable;
use crate::{Failure, Milestone};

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

    pub(super) fn check_view_change(&mut self, view: View, _: ReplicaId) -> Result<(), Failure> {
        let before = self.log.state();
        let has_cause =
            self.replicas[before.primary.0].has_left || before.suspects.contains(before.primary);
        if has_cause && view.0 == before.view.0 + 1 {
            Ok(())
        } else {
            Err(Failure::NeedlessViewChange)
        }
    }

    pub(super) fn check_detached(&self, id: ReplicaId) -> Result<(), Failure> {
        let has_cause = self.replicas[id.0].has_left
            || self.scenario.has_short_backlog()
            || self.scenario.replicas[id.0].decline_percent > 0;
        if has_cause { Ok(()) } else { Err(Failure::NeedlessDetachment(id)) }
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
