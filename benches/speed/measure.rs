//! Runs contestants in turn, round after round.
//!
//! A run's time and CPU include the wait for the slowest replica to catch up. Its time leaves out
//! the clients' logins, and its CPU does not. Checks come after both are taken.

use std::any::Any;
use std::time::Instant;

use anyhow::{Context, Result, ensure};

use crate::cpu;
use crate::figures::{Comparison, Figures, Run, Series};
use crate::setup::SetUp;
use crate::work::Load;

const WARM_UP_SECONDS: u32 = 1;

/// Called before each run. What it returns is held until the run is over.
pub type Burden<'a> = Box<dyn Fn() -> Result<Box<dyn Any>> + 'a>;

pub struct Contestant<'a> {
    pub label: String,
    pub setup: &'a SetUp,
    pub load: Load,
    pub burden: Option<Burden<'a>>,
}

impl<'a> Contestant<'a> {
    pub fn new(label: impl Into<String>, setup: &'a SetUp, load: Load) -> Self {
        Self { label: label.into(), setup, load, burden: None }
    }

    /// Fills pools and caches.
    fn warm_up(&self) -> Result<()> {
        let load = Load { seconds: WARM_UP_SECONDS, ..self.load };
        load.drive(&self.setup.url, || self.setup.settle()).map(drop)
    }

    fn run(&self) -> Result<Run> {
        let Self { setup, load, .. } = *self;
        let burden = self.burden.as_ref().map(|take_on| take_on()).transpose()?;
        setup.settle()?;
        let (names, roots): (Vec<String>, Vec<u32>) = setup.processes().into_iter().unzip();
        let (before, clients_before) = (cpu::of_trees(&roots)?, cpu::of_clients()?);
        let (mut outcome, (clients_after, catch_up_seconds, after)) =
            load.drive(&setup.url, || {
                let (ended, clients) = (Instant::now(), cpu::of_clients()?);
                setup.settle()?;
                Ok((clients, ended.elapsed().as_secs_f64(), cpu::of_trees(&roots)?))
            })?;
        drop(burden);
        load.check(&setup.url)?;

        let transactions = outcome.transactions();
        ensure!(transactions > 0, "no transaction has ended");
        let each = |before: f64, after: f64| (after - before) * 1e6 / transactions as f64;
        let spent = before.iter().zip(after).map(|(before, after)| each(*before, after));
        Ok(Run {
            transactions,
            per_second: transactions as f64 / (outcome.seconds + catch_up_seconds),
            catch_up_seconds,
            median_ms: outcome.quantile(0.5),
            p99_ms: outcome.quantile(0.99),
            retries: outcome.retries,
            cpu_us: names.into_iter().zip(spent).collect(),
            client_cpu_us: each(clients_before, clients_after),
            peak_mib: setup.shepherd().map(|shepherd| shepherd.peak_mib()).transpose()?,
            log_records: setup
                .shepherd()
                .and_then(|_| setup.status().ok())
                .map(|it| it.log_records),
        })
    }
}

/// The first contestant is the baseline, whose failure ends the comparison. Another's only takes
/// that one out.
pub fn compare(
    name: &str,
    contestants: &[Contestant],
    rounds: u32,
    figures: &mut Figures,
) -> Result<Comparison> {
    let mut all = Vec::from_iter(contestants.iter().map(|it| it.warm_up().map(|()| Vec::new())));
    for _ in 0..rounds {
        for (contestant, runs) in contestants.iter().zip(&mut all) {
            if let Ok(so_far) = runs
                && let Err(error) = contestant.run().map(|run| so_far.push(run))
            {
                *runs = Err(error);
            }
        }
    }
    let mut series = Vec::new();
    for (contestant, runs) in contestants.iter().zip(all) {
        let label = contestant.label.clone();
        match runs.and_then(|runs| Ok((runs, contestant.setup.compare_replicas()?))) {
            Ok((runs, replicas)) => series.push(Series { label, runs, replicas }),
            Err(error) if series.is_empty() => return Err(error).context(label),
            Err(error) => figures.fail(&format!("{name}, {label}"), &error),
        }
    }
    Ok(Comparison { name: name.into(), series })
}
