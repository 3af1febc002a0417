//! What befalls replicas, and how the shepherd gets them back.

use std::time::Duration;

use hrdb_protocol::{Barrier, Batch, Event, Lane, Locks, ReplicaId};

use super::World;
use crate::agenda::{Agenda, Dice, Happening, Mishap};
use crate::driver::Driver;
use crate::manager::Manager;
use crate::scenario::{Fault, Model};
use crate::sql::{Choker, Sql};
use crate::{Failure, Flaw, Milestone};

/// The usual time that it takes to notice a broken connection, and to make a new one.
const NETWORK_DELAY: Duration = Duration::from_millis(2);
const TIME_TO_MISHAP: Duration = Duration::from_millis(30);
const DOWNTIME: Duration = Duration::from_millis(20);
const LONGEST_HANG: Duration = Duration::from_millis(500);

pub struct Replica {
    pub driver: Driver,
    /// `None` while the shepherd is down.
    manager: Option<Manager>,
    /// How often this shepherd has detached it.
    generation: u64,
    /// It has been lost or detached, and is not back yet.
    pub has_left: bool,
    pub has_hung: bool,
    pub held_at: Option<Barrier>,
    /// After a crash, it takes no connection before this time.
    down_until: Duration,
}

impl Replica {
    pub fn new(model: Model) -> Self {
        Self {
            driver: Driver::new(model),
            manager: None,
            generation: 0,
            has_left: false,
            has_hung: false,
            held_at: None,
            down_until: Duration::ZERO,
        }
    }

    pub fn is_in_service(&self) -> bool {
        self.manager == Some(Manager::Resting)
    }

    pub fn is_at_rest(&self) -> bool {
        self.is_in_service() && self.driver.is_quiet()
    }

    pub fn lose_shepherd(&mut self, agenda: &mut Agenda) {
        self.driver.orphan_all(agenda);
        (self.manager, self.generation, self.has_left) = (None, 0, false);
        self.held_at = None;
    }
}

impl World {
    pub(super) fn plan_mishaps(&mut self) {
        let counts = [
            (Mishap::Break, self.scenario.broken_connections),
            (Mishap::Crash, self.scenario.replica_crashes),
            (Mishap::Hang, self.scenario.hangs),
        ];
        for mishap in counts.into_iter().flat_map(|(mishap, count)| vec![mishap; count]) {
            let happening = Happening::Mishap(self.victim(), mishap);
            self.agenda.around(TIME_TO_MISHAP, happening);
        }
        for _ in 0..self.scenario.promotions {
            let happening = Happening::OperatorPromotes(self.victim());
            self.agenda.around(TIME_TO_MISHAP, happening);
        }
        for _ in 0..self.scenario.snapshots {
            let happening = Happening::SnapshotIsWanted(self.victim());
            self.agenda.around(TIME_TO_MISHAP, happening);
        }
        for replica in self.scenario.with_fault(Fault::Hangs).iter() {
            self.agenda.around(TIME_TO_MISHAP / 3, Happening::Mishap(replica, Mishap::Hang));
        }
    }

    pub(super) fn befall(&mut self, id: ReplicaId, mishap: Mishap) {
        let is_over = self.clients_are_done();
        self.note("mishap:", &(id, mishap));
        let (replica, agenda) = (&mut self.replicas[id.0], &mut self.agenda);
        match mishap {
            Mishap::Hang if is_over => {}
            Mishap::Hang => {
                replica.has_hung = true;
                let all_lanes = agenda.rng.bool();
                replica.driver.hang(all_lanes, &mut agenda.rng);
                if self.scenario.replicas[id.0].fault != Some(Fault::Hangs) {
                    let length = LONGEST_HANG.mul_f64(agenda.rng.f64());
                    agenda.after(length, Happening::HangEnds(id));
                }
            }
            _ if replica.driver.has_outage() => {}
            // Under native locks, a replica that drops one transaction's locks and goes on
            // answering is ignoring locks, and so is one of the f.
            Mishap::Break => {
                let all_lanes = self.scenario.locks == Locks::Native || agenda.rng.bool();
                replica.driver.break_down(all_lanes, agenda);
                agenda.around(NETWORK_DELAY, Happening::BreakIsNoticed(id));
            }
            Mishap::Crash => {
                let ledger = replica.driver.engine.committed.clone();
                let lost = replica.driver.crash(&mut agenda.rng);
                if self.options.broken == Some(Flaw::Ledger) {
                    replica.driver.engine.committed = ledger;
                }
                replica.down_until = agenda.now() + DOWNTIME.mul_f64(agenda.rng.f64());
                agenda.around(NETWORK_DELAY, Happening::BreakIsNoticed(id));
                self.reach((lost > 0).then_some(Milestone::LazyCommitLost));
            }
        }
    }

    pub(super) fn promote(&mut self, id: ReplicaId) -> Result<(), Failure> {
        self.nominee = Some(id);
        self.tell(Event::Promote(id))?;
        self.nominee = None;
        let is_fit = self.replicas[id.0].is_in_service() && !self.log.state().suspects.contains(id);
        if is_fit && self.primary() != id { Err(Failure::PromotionIgnored(id)) } else { Ok(()) }
    }

    pub(super) fn end_hang(&mut self, replica: ReplicaId) {
        self.replicas[replica.0].driver.end_hang(&mut self.agenda);
    }

    pub(super) fn notice_break(&mut self, replica: ReplicaId) -> Result<(), Failure> {
        self.reconnect(replica);
        self.replicas[replica.0].driver.end_outage();
        self.lose(replica)
    }

    fn lose(&mut self, replica: ReplicaId) -> Result<(), Failure> {
        self.replicas[replica.0].has_left = self.coordinator.is_some();
        self.tell(Event::Lost(replica))
    }

    pub(super) fn detach(&mut self, id: ReplicaId) {
        let replica = &mut self.replicas[id.0];
        replica.generation += 1;
        replica.has_left = true;
        self.reconnect(id);
    }

    pub(super) fn reconnect(&mut self, id: ReplicaId) {
        let replica = &mut self.replicas[id.0];
        replica.driver.close_all(&mut self.agenda);
        if self.coordinator.is_some()
            && matches!(replica.manager.replace(Manager::Connecting), None | Some(Manager::Resting))
        {
            self.agenda.around(NETWORK_DELAY, Happening::ManagerWorks(id));
        }
    }

    pub(super) fn manager_works(&mut self, id: ReplicaId) -> Result<(), Failure> {
        let replica = &mut self.replicas[id.0];
        let manager = replica.manager.as_mut().expect("it lives as long as the shepherd");
        let driver = &mut replica.driver;
        let is_unreachable = driver.is_hung() || self.agenda.now() < replica.down_until;
        if is_unreachable || driver.has_outage() || !driver.is_quiet() {
            self.agenda.around(NETWORK_DELAY, Happening::ManagerWorks(id));
            if is_unreachable && (*manager != Manager::Connecting || !replica.has_left) {
                *manager = Manager::Connecting;
                return self.lose(id);
            }
            return Ok(());
        }
        driver.forget_connections();
        let before = (driver.engine.committed.len(), driver.engine.first_missing());
        let rng = &mut self.agenda.rng;
        let events = manager.work(id, &mut driver.engine, &self.log, replica.held_at, rng);
        let has_replayed = driver.engine.committed.len() > before.0;
        let has_skipped = has_replayed && driver.engine.first_missing() == before.1;
        if *manager != Manager::Resting {
            let pace = self.scenario.replicas[id.0].pace();
            self.agenda.around(pace * 4, Happening::ManagerWorks(id));
        }
        if has_replayed {
            self.last_progress = self.agenda.now();
        }
        self.reach(has_skipped.then_some(Milestone::ReplayedOutOfOrder));
        events.into_iter().try_for_each(|event| self.tell(event))?;
        let replica = &mut self.replicas[id.0];
        replica.has_left &= !replica.is_in_service();
        Ok(())
    }

    pub(super) fn run_batch(&mut self, lane: Lane, batch: Batch<Sql>) {
        let is_race = batch.statements.last().filter(|_| batch.wants_answer).is_some_and(|sql| {
            let mut rivals = self.replicas.iter().flat_map(|it| it.driver.answering(sql.txn));
            rivals.any(|rival| rival.replica != lane.replica && self.is_wanted(rival))
        });
        self.reach(is_race.then_some(Milestone::Raced));
        let agenda = &mut self.agenda;
        if batch.commit.is_some() && agenda.rng.percent(self.scenario.broken_commit_percent) {
            agenda.after(Duration::ZERO, Happening::Mishap(lane.replica, Mishap::Break));
        }
        self.replicas[lane.replica.0].driver.run(lane, batch, agenda);
    }

    pub(super) fn lane_works(&mut self, lane: Lane) -> Result<(), Failure> {
        let is_unwanted =
            self.replicas[lane.replica.0].driver.can_cancel(lane) && !self.is_wanted(lane);
        let driver = &mut self.replicas[lane.replica.0].driver;
        if is_unwanted && self.agenda.rng.percent(30) {
            driver.cancel(lane, &mut self.agenda);
        }
        driver.work(lane, self.log.durable(), &mut self.agenda)?;
        let overlap = driver.engine.writers() > 1 && self.scenario.honest().contains(lane.replica);
        self.reach(overlap.then_some(match lane.replica == self.primary() {
            true => Milestone::OverlapOnPrimary,
            false => Milestone::OverlapOnSecondary,
        }));
        Ok(())
    }

    fn is_wanted(&self, lane: Lane) -> bool {
        self.coordinator.as_ref().is_some_and(|coordinator| coordinator.wants(lane))
    }

    /// A replica to fail the next statement, if that needs unanimity.
    pub(super) fn draw_choker(&mut self) -> Option<Choker> {
        let id = ReplicaId(self.agenda.rng.usize(..self.replicas.len()));
        let replica = &self.replicas[id.0];
        (replica.is_in_service() && self.agenda.rng.percent(70))
            .then_some(Choker { replica: id, generation: replica.generation })
    }
}
