//! A replica's standing in the cluster.

use crate::pace::Pace;
use crate::schedule::Schedule;
use crate::{Barrier, ReplicaTraits};

/// Replicas whose backlogs differ by fewer commits than this are equally good to ask.
const LAG_STEP_COMMITS: usize = 32;

#[derive(Debug)]
pub(crate) struct Replica {
    pub(crate) traits: ReplicaTraits,
    pub(crate) standing: Standing,
    /// It has been outvoted. It still applies commits, but is the last choice for anything else.
    pub(crate) suspect: bool,
    /// It commits nothing from this barrier on.
    pub(crate) held_at: Option<Barrier>,
    pub(crate) generation: u64,
    pub(crate) schedule: Schedule,
    pub(crate) pace: Pace,
    /// How often it has been picked to read from a snapshot, give or take.
    pub(crate) turns: u64,
    pub(crate) reads: u64,
}

/// Outside service, `next` is the first barrier that the replica is not known to have committed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Standing {
    InService,
    Down {
        next: Barrier,
    },
    Replaying {
        next: Barrier,
    },
    /// Replaying the log up to `until`, while later commits queue up in its schedule.
    Joining {
        next: Barrier,
        until: Barrier,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReplicaState {
    Healthy,
    CatchingUp,
    Down,
    Suspect,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReplicaStatus {
    pub state: ReplicaState,
    /// How many decided transactions it has yet to commit.
    pub lag: u64,
    /// It has committed every transaction before this barrier.
    pub committed_before: Barrier,
    /// How many it has run.
    pub reads: u64,
}

impl Replica {
    pub(crate) fn in_service(&self) -> bool {
        self.standing == Standing::InService
    }

    pub(crate) fn lag_steps(&self) -> usize {
        self.schedule.backlog.len() / LAG_STEP_COMMITS
    }

    /// Whether it is out of service, and not merely because the shepherd has just started.
    pub(crate) fn has_left(&self) -> bool {
        match self.standing {
            Standing::InService => false,
            Standing::Down { .. } => true,
            Standing::Replaying { .. } | Standing::Joining { .. } => self.generation > 0,
        }
    }

    /// Whether its schedule is told of new commits.
    pub(crate) fn is_attached(&self) -> bool {
        matches!(self.standing, Standing::InService | Standing::Joining { .. })
    }

    pub(crate) fn status(&self, barrier: Barrier) -> ReplicaStatus {
        let backlog = &self.schedule.backlog;
        let (committed_before, lag) = match self.standing {
            Standing::InService => {
                (backlog.keys().next().copied().unwrap_or(barrier), backlog.len() as u64)
            }
            Standing::Down { next }
            | Standing::Replaying { next }
            | Standing::Joining { next, .. } => (next, barrier.0.saturating_sub(next.0)),
        };
        let state = match self.standing {
            Standing::Down { .. } => ReplicaState::Down,
            _ if self.suspect => ReplicaState::Suspect,
            Standing::InService => ReplicaState::Healthy,
            Standing::Replaying { .. } | Standing::Joining { .. } => ReplicaState::CatchingUp,
        };
        ReplicaStatus { state, lag, committed_before, reads: self.reads }
    }
}
