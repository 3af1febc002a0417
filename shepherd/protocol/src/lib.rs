//! Commit barrier scheduling (Vandiver et al., SOSP 2007) as a pure state machine.
//!
//! A [`Coordinator`] takes [`Event`]s and returns [`Effect`]s. While at most f of its 2f+1
//! replicas misbehave:
//!
//! - committed transactions are serializable, but for those that ask for [`Isolation::Snapshot`],
//!   and f+1 replicas agreed on each of their answers;
//! - no replica commits a transaction before its log record is synced;
//! - no honest replica is outvoted.
//!
//! Under [`Policy::Hunt`] it promises only the second, and that every difference is reported.
//!
//! It knows no SQL, socket or clock. Statements and answers are the caller's own types, seen here
//! only through a [`Footprint`] and an [`Outcome`]. Replaying the log to a replica that has been
//! away is the caller's job; [`Event::Join`] hands the replica back.

mod config;
mod coordinator;
mod footprint;
mod holders;
mod ids;
mod locks;
mod messages;
mod ordering;
mod pace;
mod replica;
mod schedule;
mod snapshot;
mod transaction;
mod vote;

pub use config::{Config, Convoy, Limits, Locks, Policy, ReplicaTraits, Rule};
pub use coordinator::{Activity, Coordinator, LockWaits, Recovered};
pub use footprint::{Claim, Columns, Footprint, Interval, Key, Mode, Region, TableId};
pub use ids::{Barrier, Lane, ReplicaId, ReplicaSet, TxnId, View};
pub use messages::{
    Abort, Batch, Decision, Delivery, Digest, Dispute, Effect, Event, Hearing, Isolation, Kind,
    Outcome, Receipt, Reply, Report, Request, Sight, Statement,
};
pub use replica::{ReplicaState, ReplicaStatus};
