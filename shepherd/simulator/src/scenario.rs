//! What a seed decides before the run starts.

use std::time::Duration;

use fastrand::Rng;
use hrdb_protocol::{Config, Convoy, Limits, Locks, Policy, ReplicaId, ReplicaSet, ReplicaTraits};

use crate::agenda::Dice;
use crate::sql::MAX_KEYS;

/// Longer than any wait in a run that makes progress.
pub const AGES: Duration = Duration::from_secs(20);
/// What an honest statement may take.
pub const LONG_STATEMENT: Duration = Duration::from_millis(200);
/// Longer than an ordinary statement takes on a sound replica, and shorter than a long one.
const PATIENCE: Duration = Duration::from_millis(100);
/// Longer than a sound replica falls behind by.
const GREAT_PATIENCE: Duration = Duration::from_secs(2);
/// More commits, and more bytes, than any run has.
const LONG_BACKLOG: usize = 4096;

#[derive(Debug)]
pub struct Scenario {
    pub locks: Locks,
    /// Only honest replicas are hunted on, since a hunt masks nothing.
    pub policy: Policy,
    pub limits: Limits,
    pub replicas: Vec<Model>,
    pub workload: Workload,
    pub sync_time: Duration,
    /// How many connections break at random times.
    pub broken_connections: usize,
    /// How many more break at the worst time: as a commit is sent.
    pub broken_commit_percent: u32,
    pub replica_crashes: usize,
    /// How often some replica hangs for a while.
    pub hangs: usize,
    pub shepherd_crashes: usize,
    pub promotions: usize,
    pub snapshots: usize,
}

/// One replica, and how it behaves.
#[derive(Clone, Copy, Debug)]
pub struct Model {
    pub concurrency: Concurrency,
    /// How many neighbouring keys share one of its locks.
    pub keys_per_lock: usize,
    /// How long it waits for one of its own locks before it reports `Blocked`.
    pub lock_timeout: Duration,
    pub latency: Duration,
    pub decline_percent: u32,
    pub reference: bool,
    /// It can keep a snapshot, and takes no lock for a read that stands alone.
    pub multi_version: bool,
    pub fault: Option<Fault>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Concurrency {
    /// READ COMMITTED with row write locks, like PostgreSQL.
    MultiVersion,
    /// Strict two-phase locking, like InnoDB at SERIALIZABLE.
    TwoPhase,
    /// Readers never block, and an open transaction is the one writer, like SQLite.
    SingleWriter,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// Adds this to each step.
    Slow(Duration),
    /// It or one of its connections hangs, until every client has finished without it.
    Hangs,
    /// Gives wrong numbers, invents and hides errors, and loses writes.
    Lying {
        percent: u32,
    },
    IgnoresLocks,
}

#[derive(Clone, Copy, Debug)]
pub struct Workload {
    pub clients: usize,
    pub transactions_each: usize,
    pub keys: usize,
    pub think_time: Duration,
    pub write_percent: u32,
    /// How many writes answer the same in any order, so that a wrong order goes unnoticed.
    pub blind_percent: u32,
    pub whole_database_percent: u32,
    pub verified_percent: u32,
    pub unverified_percent: u32,
    pub undo_percent: u32,
    pub abandon_percent: u32,
    pub interrupt_percent: u32,
    /// How many statements need unanimity.
    pub fragile_percent: u32,
    pub long_percent: u32,
    /// How many transactions would like a snapshot.
    pub snapshot_percent: u32,
    /// How many of those would write from it, under the shepherd's locks.
    pub isolated_percent: u32,
    /// How many statements only some of the replicas may vote on.
    pub restricted_percent: u32,
}

impl Scenario {
    pub fn draw(rng: &mut Rng) -> Self {
        let locks = rng.pick(&[Locks::Shepherd, Locks::Native]);
        let size = rng.pick(&[1, 3, 3, 3, 5]);
        let mut replicas: Vec<Model> = (0..size).map(|_| Model::draw(rng, locks)).collect();
        for _ in 0..size / 2 {
            let lying = Fault::Lying { percent: rng.pick(&[3, 20, 100]) };
            let slow = Fault::Slow(micros(rng, &[5_000, 40_000]));
            let fault = rng.pick(&[
                slow,
                slow,
                Fault::Hangs,
                lying,
                lying,
                lying,
                lying,
                Fault::IgnoresLocks,
            ]);
            let victim = if rng.bool() { 0 } else { rng.usize(..size) };
            replicas[victim].fault = rng.percent(75).then_some(fault);
        }
        // The commit-ordering rule is all that stands between this primary and the secondaries.
        if locks == Locks::Native && size > 1 && rng.percent(40) {
            replicas.iter_mut().for_each(|model| model.fault = None);
            replicas[0].fault = Some(Fault::IgnoresLocks);
        }
        let mut scenario = Self {
            locks,
            policy: Policy::Mask,
            limits: draw_limits(rng),
            replicas,
            workload: Workload::draw(rng),
            sync_time: micros(rng, &[50, 500, 5_000]),
            broken_connections: rng.pick(&[0, 0, 0, 1, 3, 8]),
            broken_commit_percent: rng.pick(&[0, 0, 0, 15]),
            replica_crashes: rng.pick(&[0, 0, 0, 1, 4]),
            hangs: rng.pick(&[0, 0, 0, 1, 2]),
            shepherd_crashes: rng.pick(&[0, 0, 0, 1, 4]),
            promotions: rng.pick(&[0, 0, 0, 1, 6]),
            snapshots: rng.pick(&[0, 0, 2, 12]),
        };
        if scenario.has_endless_hang() {
            scenario.spare_the_hung();
        } else if scenario.is_reliable() && rng.percent(20) {
            scenario.policy = Policy::Hunt;
        }
        scenario
    }

    /// Takes out whatever would rightly wait for a hung replica: statements that only it could
    /// answer or give the last vote on, and what looks like a long wait for a native lock.
    fn spare_the_hung(&mut self) {
        self.replicas.iter_mut().for_each(|model| model.decline_percent = 0);
        (self.workload.restricted_percent, self.workload.unverified_percent) = (0, 0);
        if self.locks == Locks::Native {
            self.limits.lock_wait = self.limits.lock_wait.min(PATIENCE);
        }
    }

    pub fn has_endless_hang(&self) -> bool {
        !self.with_fault(Fault::Hangs).is_empty()
    }

    /// Whether the limits are too short to tell a sound replica from a slow one.
    pub fn is_impatient(&self) -> bool {
        self.limits.slow_answer < PATIENCE
    }

    /// Whether a write that needs unanimity is sure to wait for this replica, while it is in service.
    pub fn always_awaits(&self, replica: ReplicaId) -> bool {
        let model = &self.replicas[replica.0];
        let keeps_up = model.fault.is_none() && self.hangs == 0;
        keeps_up && model.decline_percent == 0 && self.limits.slow_answer >= GREAT_PATIENCE
    }

    pub fn config(&self) -> Config {
        let traits = |model: &Model| ReplicaTraits {
            single_writer: model.concurrency == Concurrency::SingleWriter,
            reference: model.reference,
            multi_version: model.multi_version,
        };
        Config::new(self.replicas.iter().map(traits).collect(), self.locks, self.limits.clone())
            .under(self.policy)
    }

    pub fn everyone(&self) -> ReplicaSet {
        ReplicaSet::all(self.replicas.len())
    }

    /// Those whose answers and rows must be right. A slow replica is one of them.
    pub fn honest(&self) -> ReplicaSet {
        self.those(|model| matches!(model.fault, None | Some(Fault::Slow(_) | Fault::Hangs)))
    }

    pub fn with_fault(&self, fault: Fault) -> ReplicaSet {
        self.those(|model| model.fault == Some(fault))
    }

    pub fn has_decliner(&self) -> bool {
        self.replicas.iter().any(|model| model.decline_percent > 0)
    }

    /// Whether no replica makes up an error, or declines.
    pub fn is_reliable(&self) -> bool {
        self.honest() == self.everyone() && !self.has_decliner()
    }

    pub fn has_short_backlog(&self) -> bool {
        self.limits.backlog_commits.min(self.limits.backlog_bytes) < LONG_BACKLOG
    }

    /// Whether even an answer that has had no vote must be right.
    pub fn is_infallible(&self) -> bool {
        self.locks == Locks::Shepherd && self.honest() == self.everyone()
    }

    fn those(&self, is_one: impl Fn(&Model) -> bool) -> ReplicaSet {
        self.everyone().iter().filter(|id| is_one(&self.replicas[id.0])).collect()
    }
}

impl Model {
    fn draw(rng: &mut Rng, locks: Locks) -> Self {
        use Concurrency::{MultiVersion, SingleWriter, TwoPhase};
        Self {
            concurrency: match locks {
                Locks::Shepherd => rng.pick(&[MultiVersion, MultiVersion, TwoPhase, SingleWriter]),
                Locks::Native => TwoPhase,
            },
            keys_per_lock: rng.pick(&[1, 1, 1, 1, 2, 4, MAX_KEYS]),
            lock_timeout: micros(rng, &[0, 2_000, 10_000, 10_000]),
            latency: micros(rng, &[50, 50, 100, 100, 500, 2_000]),
            decline_percent: rng.pick(&[0, 0, 0, 0, 0, 3]),
            reference: rng.bool(),
            multi_version: rng.percent(90),
            fault: None,
        }
    }

    /// The usual time for one step of its work.
    pub fn pace(&self) -> Duration {
        if let Some(Fault::Slow(more)) = self.fault { self.latency + more } else { self.latency }
    }
}

impl Workload {
    fn draw(rng: &mut Rng) -> Self {
        Self {
            clients: rng.usize(2..=7),
            transactions_each: if rng.percent(2) { 25 } else { rng.usize(2..=6) },
            keys: rng.pick(&[2, 4, 8, MAX_KEYS]),
            think_time: micros(rng, &[20, 200, 2_000]),
            write_percent: rng.pick(&[30, 60, 90, 100]),
            blind_percent: rng.pick(&[0, 50, 100]),
            whole_database_percent: rng.pick(&[0, 0, 8]),
            verified_percent: rng.pick(&[0, 10, 60]),
            unverified_percent: 10,
            undo_percent: rng.pick(&[0, 5, 20]),
            abandon_percent: rng.pick(&[0, 0, 5]),
            interrupt_percent: rng.pick(&[0, 0, 15]),
            fragile_percent: rng.pick(&[0, 0, 20]),
            long_percent: rng.pick(&[0, 0, 0, 0, 4]),
            snapshot_percent: rng.pick(&[0, 0, 40, 100]),
            isolated_percent: rng.pick(&[0, 50, 100]),
            restricted_percent: rng.pick(&[0, 0, 25]),
        }
    }
}

fn draw_limits(rng: &mut Rng) -> Limits {
    let mut limits = Limits {
        lanes: rng.pick(&[2, 3, 4, 24, 24]),
        backlog_commits: rng.pick(&[1, 3, LONG_BACKLOG, LONG_BACKLOG]),
        backlog_bytes: rng.pick(&[4, LONG_BACKLOG, LONG_BACKLOG, LONG_BACKLOG]),
        linger: micros(rng, &[0, 2_000, 50_000]),
        slow_vote: PATIENCE,
        slow_answer: rng.pick(&[PATIENCE, GREAT_PATIENCE]),
        stall: GREAT_PATIENCE,
        hold: micros(rng, &[0, 1_000, 20_000]),
        snapshot_age: if rng.percent(10) { Duration::from_millis(5) } else { AGES * 50 },
        locks: if rng.percent(5) { 3 } else { usize::MAX },
        // Mostly too long to run out, so that a timeout cannot hide a stall.
        lock_wait: if rng.percent(15) { Duration::from_millis(5) } else { AGES },
        quorum_wait: if rng.percent(15) { Duration::from_millis(5) } else { AGES * 50 },
        convoy: Convoy {
            commits: rng.pick(&[1, 3, 32, 32]),
            wait: micros(rng, &[0, 5_000, 20_000]),
            cost: micros(rng, &[10_000, 250_000, 250_000]),
        },
    };
    if rng.bool() {
        limits.slow_vote = micros(rng, &[0, 1_000, 10_000]);
        limits.slow_answer = micros(rng, &[1_000, 10_000]);
        limits.stall = micros(rng, &[10_000, 10_000, 1_000_000]);
    }
    limits
}

fn micros(rng: &mut Rng, choices: &[u64]) -> Duration {
    Duration::from_micros(rng.pick(choices))
}
