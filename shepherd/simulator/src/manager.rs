//! Bringing a detached replica back: replay the log, join near its end, replay up to the join.

use fastrand::Rng;
use hrdb_protocol::{Barrier, Event, ReplicaId};

use crate::engine::Engine;
use crate::log::Log;
use crate::sql::{Answer, Sql};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Manager {
    /// Waiting for the old lanes to go, and for a new connection.
    Connecting,
    Replaying,
    Joined {
        until: Barrier,
    },
    /// The replica is in service.
    Resting,
}

impl Manager {
    /// Replays at most one record. Returns what the coordinator must be told at once.
    pub fn work(
        &mut self,
        replica: ReplicaId,
        engine: &mut Engine,
        log: &Log,
        held_at: Option<Barrier>,
        rng: &mut Rng,
    ) -> Vec<Event<Sql, Answer>> {
        let mut events = Vec::new();
        let missing = engine.first_missing();
        if *self == Self::Connecting {
            *self = Self::Replaying;
        } else if let Some(barrier) = self.choose(missing, engine, log, rng)
            && held_at.is_none_or(|held_at| barrier < held_at)
            && !replay(barrier, engine, log, rng)
        {
            events.push(Event::Diverged(replica));
        }

        let next = engine.first_missing();
        events.push(Event::Replayed(replica, next));
        if *self == Self::Replaying && log.durable().0 - next.0 <= rng.u64(0..4) {
            *self = Self::Joined { until: log.end() };
            events.push(Event::Join(replica));
        }
        if matches!(*self, Self::Joined { until } if next >= until) {
            *self = Self::Resting;
        }
        events
    }

    /// Any record that a parallel replay could be the next to commit.
    fn choose(
        self,
        missing: Barrier,
        engine: &Engine,
        log: &Log,
        rng: &mut Rng,
    ) -> Option<Barrier> {
        let end = if let Self::Joined { until } = self { until } else { log.end() };
        let lacking = (missing.0..end.min(log.durable()).0).map(Barrier);
        let is_free = |barrier: &Barrier| {
            !engine.committed.contains(barrier) && log.record(*barrier).follows <= missing
        };
        rng.choice(Vec::from_iter(lacking.filter(is_free)))
    }
}

/// Returns whether the replica gave the agreed answers.
fn replay(barrier: Barrier, engine: &mut Engine, log: &Log, rng: &mut Rng) -> bool {
    let record = &log.record(barrier).writes;
    let writes: Vec<Sql> = record.iter().map(|(sql, _)| *sql).collect();
    let answers = engine.replay(barrier, &writes, rng);
    answers.iter().zip(record).all(|(answer, (_, agreed))| answer.outcome().digest == *agreed)
}
