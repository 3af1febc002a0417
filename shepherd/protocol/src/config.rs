//! What a coordinator is told once.

use std::time::Duration;

#[derive(Clone, Debug)]
pub struct Config {
    /// 2f+1 of them, if faults are to be masked.
    pub replicas: Vec<ReplicaTraits>,
    pub locks: Locks,
    pub limits: Limits,
    pub policy: Policy,
    #[cfg(feature = "sabotage")]
    broken: Option<Rule>,
}

impl Config {
    pub fn new(replicas: Vec<ReplicaTraits>, locks: Locks, limits: Limits) -> Self {
        Self {
            replicas,
            locks,
            limits,
            policy: Policy::Mask,
            #[cfg(feature = "sabotage")]
            broken: None,
        }
    }

    #[must_use]
    pub fn under(mut self, policy: Policy) -> Self {
        self.policy = policy;
        self
    }

    pub fn quorum(&self) -> usize {
        self.policy.quorum(self.replicas.len())
    }

    #[cfg(feature = "sabotage")]
    #[must_use]
    pub fn breaking(self, broken: Option<Rule>) -> Self {
        Self { broken, ..self }
    }

    #[cfg(feature = "sabotage")]
    pub(crate) fn breaks(&self, rule: Rule) -> bool {
        self.broken == Some(rule)
    }

    #[cfg(not(feature = "sabotage"))]
    pub(crate) fn breaks(&self, _: Rule) -> bool {
        false
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct ReplicaTraits {
    /// Only one of its transactions can hold uncommitted writes.
    pub single_writer: bool,
    /// It is of the client's vendor, which defines what a statement means.
    pub reference: bool,
    /// It can read from a snapshot, with no locks.
    pub multi_version: bool,
}

/// What becomes of replicas that disagree.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Policy {
    /// The majority's answer stands, and the rest are outvoted.
    Mask,
    /// The primary's answer stands, and the difference is only reported.
    Hunt,
}

impl Policy {
    /// How many of these replicas an answer takes. f+1 always include an honest one.
    pub fn quorum(self, replicas: usize) -> usize {
        match self {
            Self::Mask => replicas / 2 + 1,
            Self::Hunt => 1,
        }
    }
}

/// Who keeps conflicting transactions apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Locks {
    /// The coordinator takes strict two-phase locks on footprints. Works with any replicas.
    Shepherd,
    /// The primary's own locks, as in the paper. Every replica must use two-phase locking.
    /// Footprints still guard the schema, and the answers that were given before an undo.
    Native,
}

/// The paper's three ordering rules, and the two that align a snapshot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rule {
    Query,
    Commit,
    Transaction,
    Snapshot,
    Hold,
}

#[derive(Clone, Debug)]
pub struct Limits {
    /// Connections to each replica; at least two, since one is kept for its most urgent work.
    pub lanes: usize,
    /// A replica with more commits than this to apply is detached, to catch up from the log.
    pub backlog_commits: usize,
    /// The same limit, in bytes of statements.
    pub backlog_bytes: usize,
    /// A transaction younger than this reaches its voters in one batch, at its vote.
    pub linger: Duration,
    /// A vote that takes longer is put to every replica.
    pub slow_vote: Duration,
    /// An answer that takes longer is asked of one more replica, and so on.
    pub slow_answer: Duration,
    /// A replica that sits on a commit for this long, far beyond the others, is detached.
    pub stall: Duration,
    /// The longest that a replica's commits wait for it to open a snapshot.
    pub hold: Duration,
    pub snapshot_age: Duration,
    /// The most claims in one transaction's footprint.
    pub locks: usize,
    pub lock_wait: Duration,
    /// How long a request waits for f+1 replicas to be in service.
    pub quorum_wait: Duration,
    pub convoy: Convoy,
}

/// How commits are gathered for a replica that has not voted on them.
#[derive(Clone, Copy, Debug)]
pub struct Convoy {
    /// The most in one convoy. With one, each commit goes by itself, and at once.
    pub commits: usize,
    /// How long after the replica's last commit a convoy waits for more.
    pub wait: Duration,
    /// The most that its transactions may have taken, together, on other replicas.
    pub cost: Duration,
}

impl Limits {
    /// How many transactions may keep a snapshot between statements, each on a lane of its own.
    pub fn lasting_snapshots(&self) -> usize {
        self.lanes * 2 / 3
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            lanes: 24,
            backlog_commits: 4096,
            backlog_bytes: 64 << 20,
            linger: Duration::from_millis(50),
            slow_vote: Duration::from_millis(100),
            slow_answer: Duration::from_secs(1),
            stall: Duration::from_secs(10),
            hold: Duration::from_millis(500),
            snapshot_age: Duration::from_secs(14_400),
            locks: 100_000,
            lock_wait: Duration::from_secs(300),
            quorum_wait: Duration::from_secs(5),
            convoy: Convoy {
                commits: 32,
                wait: Duration::from_millis(20),
                cost: Duration::from_millis(250),
            },
        }
    }
}
