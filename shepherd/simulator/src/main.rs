//! Runs many seeds, or traces one.

use std::process::ExitCode;

use clap::Parser;
use hrdb_simulator::{Flaw, Options, Summary, simulate};

/// Failures past this many are only counted.
const LISTED_FAILURES: u64 = 10;

/// Drives HRDB's protocol against model replicas, and checks its guarantees.
#[derive(Parser)]
struct Arguments {
    /// How many seeds to run
    #[arg(long, default_value_t = 10_000)]
    seeds: u64,
    /// The first seed
    #[arg(long, default_value_t = 0)]
    from: u64,
    /// Put a bug in, to see that the checks notice
    #[arg(long = "break", value_name = "WHAT")]
    broken: Option<Flaw>,
    /// Run only this seed, and print every event and effect
    #[arg(long, value_name = "SEED", conflicts_with_all = ["seeds", "from"])]
    trace: Option<u64>,
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let options = Options { broken: arguments.broken, trace: arguments.trace.is_some() };
    let (from, count) = arguments.trace.map_or((arguments.from, arguments.seeds), |seed| (seed, 1));

    let mut summary = Summary::default();
    let mut failures = 0;
    for seed in (0..count).map(|offset| from.wrapping_add(offset)) {
        match simulate(seed, options) {
            Ok(run) => summary.add(run),
            Err(failure) => {
                failures += 1;
                if failures <= LISTED_FAILURES {
                    println!("seed {seed}: {failure:?}");
                }
            }
        }
    }
    if failures == 0 {
        println!("{summary}");
    }
    println!("{failures} of {count} seeds failed");
    if failures == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
