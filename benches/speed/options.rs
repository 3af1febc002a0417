//! The command line.

use std::path::PathBuf;

use clap::{Parser, value_parser};

use crate::experiments::Experiment;
use crate::setup::Kind;

/// Measures HRDB and its peers against one server alone. Tables go to standard output.
#[derive(Parser)]
#[command(name = "speed")]
pub struct Options {
    /// All of them, if none is named
    pub experiments: Vec<Experiment>,
    /// The length of one run
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u32).range(1..=3600))]
    pub seconds: u32,
    /// How many runs each set-up gets
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u32).range(1..))]
    pub rounds: u32,
    /// Only these set-ups, with commas between them
    #[arg(long, value_delimiter = ',')]
    setups: Vec<Kind>,
    /// pgbench's scale
    #[arg(long, default_value_t = 10, value_parser = value_parser!(u32).range(1..))]
    pub scale: u32,
    /// The rows in each of sysbench's tables
    #[arg(long, default_value_t = 50_000, value_parser = value_parser!(u32).range(1..))]
    pub rows: u32,
    /// TPC-C's warehouses
    #[arg(long, default_value_t = 4, value_parser = value_parser!(u32).range(1..))]
    pub warehouses: u32,
    /// What the relay adds to a round trip, in microseconds
    #[arg(long, default_value_t = 1000)]
    pub delay: u64,
    /// The shepherd's program
    #[arg(long, default_value = env!("CARGO_BIN_EXE_hrdb"))]
    pub hrdb: PathBuf,
    /// Where speed.json and speed.svg go
    #[arg(long, default_value = "target/bench")]
    pub out: PathBuf,
    /// Cargo passes it.
    #[arg(long, hide = true)]
    bench: bool,
}

impl Options {
    pub fn wants(&self, kind: Kind) -> bool {
        kind == Kind::Alone || self.setups.is_empty() || self.setups.contains(&kind)
    }
}
