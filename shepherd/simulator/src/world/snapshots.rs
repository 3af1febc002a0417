//! Holding a replica at a barrier, as a comparison of the data does.

use std::time::Duration;

use hrdb_protocol::{Event, ReplicaId};

use super::World;
use crate::agenda::Happening;
use crate::failure::Failure;
use crate::summary::Milestone;

const POLL: Duration = Duration::from_millis(1);

impl World {
    pub(super) fn hold(&mut self, id: ReplicaId) -> Result<(), Failure> {
        let Some(coordinator) = &self.coordinator else { return Ok(()) };
        if self.replicas[id.0].held_at.is_some() {
            return Ok(());
        }
        self.replicas[id.0].held_at = Some(coordinator.barrier());
        self.agenda.around(POLL, Happening::SnapshotIsTried(id));
        self.tell(Event::Hold(id))
    }

    /// A hold lasts until its barrier is reached, so one that kept a replica from getting there
    /// would stall the run.
    pub(super) fn try_snapshot(&mut self, id: ReplicaId) -> Result<(), Failure> {
        let (Some(coordinator), Some(held_at)) = (&self.coordinator, self.replicas[id.0].held_at)
        else {
            return Ok(());
        };
        if coordinator.status(id).committed_before < held_at {
            self.agenda.around(POLL, Happening::SnapshotIsTried(id));
            return Ok(());
        }
        if self.replicas[id.0].driver.engine.committed.iter().any(|barrier| *barrier >= held_at) {
            return Err(Failure::Misaligned(id));
        }
        self.reach((self.log.durable() > held_at).then_some(Milestone::Aligned));
        self.replicas[id.0].held_at = None;
        self.tell(Event::Release(id))
    }
}
