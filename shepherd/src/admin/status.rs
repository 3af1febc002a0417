//! How the cluster and its clients are. This is the public JSON.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use crate::repair::Progress;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    pub health: Health,
    /// Where clients connect.
    pub listen: SocketAddr,
    /// `mask` or `hunt`.
    pub mode: String,
    pub view: u64,
    pub primary: String,
    /// How many transactions that write have been committed.
    pub barrier: u64,
    /// How many of them the log still holds.
    pub log_records: u64,
    /// Their size.
    pub log_bytes: u64,
    /// Since start-up, whether they wrote or not.
    pub commits: u64,
    /// Answers since start-up that one replica gave with no vote.
    pub unverified: u64,
    /// Those on record that are not muted.
    pub findings: usize,
    pub replicas: Vec<ReplicaStatus>,
    /// The comparison or repair that is under way.
    pub work: Option<Progress>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReplicaStatus {
    pub name: String,
    pub engine: String,
    pub state: ReplicaState,
    pub lag: u64,
    pub disagreements: u64,
    /// Reads that it has run since start-up.
    #[serde(default)]
    pub reads: u64,
    /// Reads since start-up that it could not run, whether or not the others could answer them.
    pub abstentions: u64,
    /// Why it is down.
    pub error: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ReplicaState {
    Healthy,
    CatchingUp,
    Down,
    Suspect,
    Repairing,
}

impl ReplicaState {
    pub(crate) const ALL: [Self; 5] =
        [Self::Healthy, Self::CatchingUp, Self::Down, Self::Suspect, Self::Repairing];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Healthy => "healthy",
            Self::CatchingUp => "catching_up",
            Self::Down => "down",
            Self::Suspect => "suspect",
            Self::Repairing => "repairing",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Health {
    Well,
    Degraded,
    Unavailable,
}

impl Health {
    /// Its name, and after any colon what that means.
    pub(crate) fn describe(self) -> &'static str {
        match self {
            Self::Well => "well",
            Self::Degraded => "degraded: there is no fault to spare",
            Self::Unavailable => "unavailable: fewer than f+1 replicas are in service",
        }
    }

    pub(crate) fn name(self) -> &'static str {
        self.describe().split(':').next().unwrap_or_default()
    }
}

#[derive(Clone, Debug, Serialize)]
pub(crate) struct Client {
    pub(crate) id: u64,
    pub(crate) user: String,
    pub(crate) address: SocketAddr,
    pub(crate) connected_seconds: u64,
    pub(crate) state: ClientState,
    pub(crate) transaction_seconds: Option<f64>,
    /// The clients whose locks it waits for.
    pub(crate) waits_for: Vec<u64>,
    /// The start of its latest statement that went to the replicas.
    pub(crate) sql: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum ClientState {
    Idle,
    IdleInTransaction,
    Waiting,
    Running,
    Voting,
    Committing,
}

impl ClientState {
    pub(crate) const ALL: [Self; 6] = [
        Self::Idle,
        Self::IdleInTransaction,
        Self::Waiting,
        Self::Running,
        Self::Voting,
        Self::Committing,
    ];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Idle => "idle",
            Self::IdleInTransaction => "idle_in_transaction",
            Self::Waiting => "waiting",
            Self::Running => "running",
            Self::Voting => "voting",
            Self::Committing => "committing",
        }
    }
}
