//! The shepherd's crashes and starts. It can die between any two of its events and effects.

use std::time::Duration;

use hrdb_protocol::Coordinator;

use super::World;
use crate::Milestone;
use crate::agenda::{Dice, Happening};

const DOWNTIME: Duration = Duration::from_millis(3);

impl World {
    pub(super) fn start_shepherd(&mut self) {
        self.note("the shepherd starts from", &self.log.recovered());
        self.coordinator = Some(Coordinator::new(self.config.clone(), self.log.recovered()));
        let rng = &mut self.agenda.rng;
        // The shortest lives end before the replicas have caught up.
        let most_steps = rng.pick(&[if self.crashes > 0 { 12 } else { 100 }, 100, 400]);
        self.steps_to_live =
            (self.crashes < self.scenario.shepherd_crashes).then(|| rng.u32(..most_steps));
        self.scenario.everyone().iter().for_each(|replica| self.reconnect(replica));
        (0..self.clients.len()).for_each(|client| self.think(client));
    }

    /// Whether it is up, and lives to take one more step.
    pub(super) fn shepherd_survives(&mut self) -> bool {
        // Left to chance, few crashes would come while there is something to lose.
        let is_exposed = self.log.end() > self.log.durable();
        match &mut self.steps_to_live {
            Some(_) if is_exposed && self.agenda.rng.percent(10) => self.crash_shepherd(),
            Some(0) => self.crash_shepherd(),
            Some(steps) => *steps -= 1,
            None => {}
        }
        self.coordinator.is_some()
    }

    fn crash_shepherd(&mut self) {
        let is_recovering = self.crashes > 0 && self.replicas.iter().any(|it| !it.is_in_service());
        self.reach(is_recovering.then_some(Milestone::CrashInRecovery));
        (self.coordinator, self.steps_to_live) = (None, None);
        self.crashes += 1;
        self.last_view_change = None;

        let (durable, end) = (self.log.durable(), self.log.end());
        self.log.crash(&mut self.agenda.rng);
        self.note("the shepherd crashes, and the log ends at", &self.log.end());
        self.reach((self.log.end() > durable).then_some(Milestone::UnsyncedKept));
        self.reach((self.log.end() < end).then_some(Milestone::UnsyncedLost));

        self.cut_off_clients();
        self.replicas.iter_mut().for_each(|replica| replica.lose_shepherd(&mut self.agenda));
        self.agenda.cancel(|happening| {
            use Happening::{LogSyncs, ManagerWorks, ReportArrives};
            matches!(happening, LogSyncs | ManagerWorks(_) | ReportArrives(..))
        });
        self.agenda.around(DOWNTIME, Happening::ShepherdStarts);
    }
}
