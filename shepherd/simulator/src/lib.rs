//! Drives the real [`hrdb_protocol::Coordinator`] against model replicas, from a seed.
//!
//! The seed picks the cluster, its limits, the workload, every delay and every fault, so it
//! reproduces a run exactly. A run is judged by what clients were told and by what replicas hold,
//! never by the coordinator's own account of the order.
//!
//! Left out: SQL, and the truncation of the log.

mod agenda;
mod client;
mod driver;
mod engine;
mod failure;
mod history;
mod log;
mod manager;
mod scenario;
mod sql;
mod summary;
mod world;

use std::panic::catch_unwind;

pub use failure::Failure;
pub use summary::{Milestone, Summary};

#[derive(Clone, Copy, Debug, Default)]
pub struct Options {
    pub broken: Option<Flaw>,
    /// Print the scenario, and then every event and effect.
    pub trace: bool,
}

/// A bug that is put in on purpose, to see that the checks notice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Flaw {
    /// The coordinator ignores the query-ordering rule
    Query,
    /// The coordinator ignores the commit-ordering rule
    Commit,
    /// The coordinator ignores the transaction-ordering rule
    Transaction,
    /// A snapshot does not wait for earlier commits.
    Snapshot,
    /// Later commits do not wait for a snapshot.
    Hold,
    /// Each record claims to follow one commit fewer than it does
    Follows,
    /// A replica that loses commits in a crash keeps them in its log table
    Ledger,
}

/// Runs one seed to its end, or to the first broken guarantee.
pub fn simulate(seed: u64, options: Options) -> Result<Summary, Failure> {
    catch_unwind(|| world::World::new(seed, options).run()).unwrap_or(Err(Failure::Panic))
}
