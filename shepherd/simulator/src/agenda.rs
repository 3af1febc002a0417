//! Simulated time and chance: what happens next, and when.

use std::collections::BTreeMap;
use std::time::Duration;

use fastrand::Rng;
use hrdb_protocol::{Lane, ReplicaId, Report, TxnId};

use crate::sql::Answer;

#[derive(Debug)]
pub enum Happening {
    /// A client sends its next request.
    ClientActs(usize),
    /// A client goes away, if it is still in this transaction.
    ClientLeaves(usize, TxnId),
    LaneWorks(Lane),
    ReportArrives(Lane, Report<Answer>),
    LogSyncs,
    ConnectionBreaks(ReplicaId),
    BreakIsNoticed(ReplicaId),
    ManagerWorks(ReplicaId),
    Tick,
}

pub struct Agenda {
    pub rng: Rng,
    now: Duration,
    planned: u64,
    upcoming: BTreeMap<(Duration, u64), Happening>,
}

impl Agenda {
    pub fn new(rng: Rng) -> Self {
        Self { rng, now: Duration::ZERO, planned: 0, upcoming: BTreeMap::new() }
    }

    pub fn now(&self) -> Duration {
        self.now
    }

    pub fn after(&mut self, delay: Duration, happening: Happening) {
        self.planned += 1;
        self.upcoming.insert((self.now + delay, self.planned), happening);
    }

    /// Plans something for about `usual` from now, and once in a while for much later.
    pub fn around(&mut self, usual: Duration, happening: Happening) {
        let stretch = if self.rng.percent(3) { 30.0 } else { 2.0 };
        let delay = usual.mul_f64(stretch * self.rng.f64());
        self.after(delay, happening);
    }

    pub fn advance(&mut self) -> Option<Happening> {
        let ((time, _), happening) = self.upcoming.pop_first()?;
        self.now = time;
        Some(happening)
    }
}

pub trait Dice {
    fn percent(&mut self, chance: u32) -> bool;
    fn pick<T: Copy>(&mut self, choices: &[T]) -> T;
}

impl Dice for Rng {
    fn percent(&mut self, chance: u32) -> bool {
        self.u32(0..100) < chance
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.usize(..choices.len())]
    }
}
