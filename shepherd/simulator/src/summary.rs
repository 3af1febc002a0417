//! What runs that passed have exercised. A check proves little if its subject never comes up.

use std::collections::BTreeMap;
use std::fmt;

use hrdb_protocol::{Abort, Effect, Event, Locks, Reply, Report};

use crate::sql::{Answer, Sql};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Milestone {
    Ran,
    Committed,
    /// Two transactions held uncommitted writes at once on an honest primary.
    OverlapOnPrimary,
    OverlapOnSecondary,
    Blocked,
    Convoy,
    SnapshotOpened,
    Conflict,
    SnapshotTooOld,
    Outvoted,
    /// Of five replicas.
    TwoOutvoted,
    ViewChanged,
    Promoted,
    /// A replica that was held reached its barrier, with later commits waiting.
    Aligned,
    /// A primary was replaced though it had neither left nor lied.
    SlowPrimaryReplaced,
    /// Two replicas were working on one answer.
    Raced,
    /// Every client finished while a replica or connection still hung.
    HangOutlasted,
    Detached,
    /// A hang was all the cause that there was.
    HungReplicaDetached,
    ReplayedOutOfOrder,
    LazyCommitLost,
    /// The shepherd crashed, and a record that it had not synced survived.
    UnsyncedKept,
    UnsyncedLost,
    CrashInRecovery,
    Undo,
    Interrupted,
    /// A client was given one replica's failure of a statement that needs unanimity.
    Objection,
    Stale,
    WrongAnswer,
    Deadlock,
    LockTimeout,
    TooManyLocks,
    NoMajority,
    Unavailable,
    Declined,
}

/// How many runs reached each milestone, under each source of locks.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Summary(BTreeMap<Milestone, [u64; 2]>);

impl Summary {
    pub fn runs(&self, locks: Locks, milestone: Milestone) -> u64 {
        self.0.get(&milestone).map_or(0, |runs| runs[locks as usize])
    }

    pub fn add(&mut self, other: Self) {
        for (milestone, runs) in other.0 {
            let totals = self.0.entry(milestone).or_default();
            totals.iter_mut().zip(runs).for_each(|(total, runs)| *total += runs);
        }
    }

    pub(crate) fn reach(&mut self, locks: Locks, milestone: Option<Milestone>) {
        if let Some(milestone) = milestone {
            self.0.entry(milestone).or_default()[locks as usize] = 1;
        }
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:<22}{:>16}{:>16}", "seeds", "shepherd locks", "native locks")?;
        self.0.keys().try_for_each(|milestone| {
            let [shepherd, native] =
                [Locks::Shepherd, Locks::Native].map(|l| self.runs(l, *milestone));
            write!(f, "\n{:<22}{shepherd:>16}{native:>16}", format!("{milestone:?}"))
        })
    }
}

impl Milestone {
    pub(crate) fn of_event(event: &Event<Sql, Answer>) -> Option<Self> {
        matches!(event, Event::Done(_, Report::Blocked)).then_some(Self::Blocked)
    }

    pub(crate) fn of_effect(effect: &Effect<Sql, Answer>) -> Option<Self> {
        Some(match effect {
            Effect::Append(_) => Self::Committed,
            Effect::Run(_, batch) if batch.riders > 0 => Self::Convoy,
            Effect::Open(..) => Self::SnapshotOpened,
            Effect::Outvoted(..) => Self::Outvoted,
            Effect::ViewChanged(..) => Self::ViewChanged,
            Effect::Detached(_) => Self::Detached,
            Effect::Reply(_, Reply::Answer(Answer::Overflow)) => Self::Objection,
            Effect::Reply(_, Reply::Stale) => Self::Stale,
            Effect::Reply(_, Reply::Aborted(reason)) => match reason {
                Abort::WrongAnswer => Self::WrongAnswer,
                Abort::Conflict => Self::Conflict,
                Abort::SnapshotTooOld => Self::SnapshotTooOld,
                Abort::Deadlock => Self::Deadlock,
                Abort::LockTimeout => Self::LockTimeout,
                Abort::TooManyLocks => Self::TooManyLocks,
                Abort::NoMajority => Self::NoMajority,
                Abort::Unavailable => Self::Unavailable,
                Abort::Declined(_) => Self::Declined,
            },
            Effect::Reply(..) | Effect::Run(..) | Effect::Rollback(_) | Effect::Disputed(_) => {
                return None;
            }
        })
    }
}
