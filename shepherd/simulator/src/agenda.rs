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
    ClientInterrupts(usize, TxnId),
    LaneWorks(Lane),
    ReportArrives(Lane, Report<Answer>),
    LogSyncs,
    Mishap(ReplicaId, Mishap),
    BreakIsNoticed(ReplicaId),
    HangEnds(ReplicaId),
    ManagerWorks(ReplicaId),
    OperatorPromotes(ReplicaId),
    SnapshotIsWanted(ReplicaId),
    /// A replica that is held is looked at, and may be released.
    SnapshotIsTried(ReplicaId),
    ShepherdStarts,
    Tick,
}

#[derive(Clone, Copy, Debug)]
pub enum Mishap {
    /// One of its connections breaks, or all of them.
    Break,
    /// It stops dead, and comes back without its latest commits.
    Crash,
    /// One of its connections goes silent, or all of them, and nothing tells the shepherd so.
    Hang,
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

    pub fn cancel(&mut self, is_off: impl Fn(&Happening) -> bool) {
        self.upcoming.retain(|_, happening| !is_off(happening));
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
