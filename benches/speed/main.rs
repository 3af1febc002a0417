//! What voting costs: HRDB and its peers, each as a ratio to one server alone.
//!
//! It starts every server itself, on loopback. The set-ups take turns, so that whatever else the
//! machine is doing falls on all of them. A set-up or an experiment that fails is left out and
//! listed, and the exit status then says so. A missed target is a result, not a failure.

mod connection;
mod cpu;
mod experiments;
mod figures;
mod fleet;
mod measure;
mod options;
mod pgbench;
mod plot;
#[allow(dead_code, reason = "the other benchmarks use the rest")]
#[path = "../rig/mod.rs"]
mod rig;
mod setup;
mod sysbench;
mod table;
mod targets;
mod tpcc;
mod work;

use std::time::Instant;

use anyhow::{Result, ensure};
use clap::{Parser, ValueEnum};

use self::experiments::{Bench, Experiment};
use self::figures::Figures;
use self::fleet::Fleet;
use self::options::Options;

fn main() -> Result<()> {
    let options = Options::parse();
    std::fs::create_dir_all(&options.out)?;
    let figures = Figures::new(&options)?;
    println!(
        "{}. Each figure is the median of {} runs of {} s, with the least and greatest in brackets.",
        figures.machine, options.rounds, options.seconds
    );
    let mut bench = Bench { options: &options, fleet: Fleet::new(&options.hrdb), figures };
    let is_wanted =
        |it: &&Experiment| options.experiments.is_empty() || options.experiments.contains(it);
    for experiment in Experiment::value_variants().iter().filter(is_wanted) {
        let began = Instant::now();
        if let Err(error) = experiment.run(&mut bench) {
            bench.figures.fail(&format!("{experiment:?}"), &error);
        }
        eprintln!("{experiment:?} took {} s", began.elapsed().as_secs());
        // A run that is interrupted keeps what it has.
        std::fs::write(
            options.out.join("speed.json"),
            serde_json::to_string_pretty(&bench.figures)?,
        )?;
        std::fs::write(options.out.join("speed.svg"), plot::draw(&bench.figures))?;
    }
    targets::print_verdicts(&bench.figures);
    targets::print_projection(&bench.figures);
    let failures = &bench.figures.failures;
    ensure!(failures.is_empty(), "these were left out:\n{}", failures.join("\n"));
    Ok(())
}
