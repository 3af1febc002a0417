//! Everything that was measured, as it goes into the JSON file, and the statistics over it.
//!
//! A ratio is always taken between two runs of one round, and the median of the rounds comes last.

use std::collections::BTreeMap;
use std::fmt;

use anyhow::Result;
use serde::Serialize;

use crate::options::Options;
use crate::rig::number_after;
use crate::setup::SHEPHERD;

#[derive(Serialize)]
pub struct Figures {
    pub machine: String,
    arguments: Vec<String>,
    seconds: u32,
    pub comparisons: Vec<Comparison>,
    pub crashes: Vec<Crash>,
    pub failures: Vec<String>,
}

#[derive(Serialize)]
pub struct Comparison {
    pub name: String,
    /// The first is the baseline.
    pub series: Vec<Series>,
}

#[derive(Serialize)]
pub struct Series {
    pub label: String,
    /// One for each round.
    pub runs: Vec<Run>,
    /// How they compared after the last.
    pub replicas: Option<String>,
}

#[derive(Serialize)]
pub struct Run {
    pub transactions: u64,
    pub per_second: f64,
    pub catch_up_seconds: f64,
    pub median_ms: f64,
    pub p99_ms: f64,
    pub retries: u64,
    /// For one transaction, by process. A SQLite replica's is part of the shepherd's.
    pub cpu_us: BTreeMap<String, f64>,
    /// With the relay's, where there is one.
    pub client_cpu_us: f64,
    /// The shepherd's, since it started.
    pub peak_mib: Option<u64>,
    pub log_records: Option<u64>,
}

/// Times are seconds since the first commit.
#[derive(Serialize)]
pub struct Crash {
    pub victim: &'static str,
    pub commits_each_second: Vec<u32>,
    pub killed_at: f64,
    pub restarted_at: f64,
    pub caught_up_at: f64,
    pub longest_pause_ms: f64,
    pub retries: u64,
}

/// Shown as the median, and the range if there is one.
#[derive(Clone, Copy)]
pub struct Spread {
    pub least: f64,
    pub median: f64,
    pub greatest: f64,
}

impl Figures {
    pub fn new(options: &Options) -> Result<Self> {
        let cpus = std::fs::read_to_string("/proc/cpuinfo")?;
        let model = cpus.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
        let memory = number_after(&std::fs::read_to_string("/proc/meminfo")?, "MemTotal:")?;
        let machine = format!(
            "{} cores of {}, {:.0} GiB",
            std::thread::available_parallelism()?,
            model.map_or(std::env::consts::ARCH, |(_, name)| name),
            memory / f64::from(1 << 20)
        );
        let (comparisons, crashes, failures) = Default::default();
        let arguments = std::env::args().skip(1).collect();
        Ok(Self { machine, arguments, seconds: options.seconds, comparisons, crashes, failures })
    }

    pub fn fail(&mut self, what: &str, error: &anyhow::Error) {
        let failure = format!("{what}: {error:#}");
        eprintln!("FAILED {failure}");
        self.failures.push(failure);
    }

    pub fn series(&self, comparison: &str, label: &str) -> Option<&Series> {
        self.comparison(comparison)?.series.iter().find(|series| series.label == label)
    }

    pub fn comparison(&self, name: &str) -> Option<&Comparison> {
        self.comparisons.iter().find(|comparison| comparison.name == name)
    }
}

impl Series {
    pub fn spread(&self, figure: impl Fn(&Run) -> f64) -> Spread {
        Spread::of(self.runs.iter().map(figure))
    }

    pub fn ratio(&self, baseline: &Self, figure: impl Fn(&Run) -> f64) -> Spread {
        let pairs = self.runs.iter().zip(&baseline.runs);
        Spread::of(pairs.map(|(run, baseline)| figure(run) / figure(baseline)))
    }

    pub fn peak_mib(&self) -> Option<u64> {
        self.runs.iter().filter_map(|run| run.peak_mib).max()
    }
}

impl Run {
    pub fn rate(&self) -> f64 {
        self.per_second
    }

    pub fn busiest_cpu(&self) -> f64 {
        self.cpu_us.values().copied().fold(f64::NAN, f64::max)
    }

    pub fn shepherd_cpu(&self) -> f64 {
        self.cpu_us.get(SHEPHERD).copied().unwrap_or(f64::NAN)
    }
}

impl Spread {
    /// There must be a value.
    fn of(values: impl Iterator<Item = f64>) -> Self {
        let mut values = Vec::from_iter(values);
        values.sort_by(f64::total_cmp);
        let last = values.len() - 1;
        let median = f64::midpoint(values[last / 2], values[last.div_ceil(2)]);
        Self { least: values[0], median, greatest: values[last] }
    }
}

impl fmt::Display for Spread {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let Self { least, median, greatest } = self;
        write!(out, "{median:.2}")?;
        if least < greatest { write!(out, " ({least:.2}–{greatest:.2})") } else { Ok(()) }
    }
}
