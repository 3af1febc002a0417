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

use hrdb_protocol::Rule;

pub use failure::Failure;
pub use summary::{Milestone, Summary};

#[derive(Clone, Copy, Debug, Default)]
pub struct Options {
    /// An ordering rule for the coordinator to ignore.
    pub broken: Option<Rule>,
    /// Print the scenario, and then every event and effect.
    pub trace: bool,
}

/// Runs one seed to its end, or to the first broken guarantee.
pub fn simulate(seed: u64, options: Options) -> Result<Summary, Failure> {
    catch_unwind(|| world::World::new(seed, options).run()).unwrap_or(Err(Failure::Panic))
}
