//! The kinds of work, behind one face: load the data, drive clients, check what they left.

use anyhow::Result;
use hrdb_translators::Dialect;

use crate::{pgbench, sysbench, tpcc};

const LOGINS_A_SECOND: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Data {
    Pgbench { scale: u32 },
    Sysbench { rows: u32 },
    Tpcc { warehouses: u32 },
}

#[derive(Clone, Copy)]
pub enum Work {
    /// One of its built-in scripts.
    Pgbench(&'static str),
    Sysbench {
        rows: u32,
    },
    Tpcc {
        warehouses: u32,
        pace: tpcc::Pace,
    },
}

#[derive(Clone, Copy)]
pub struct Load {
    pub work: Work,
    pub clients: usize,
    pub seconds: u32,
}

/// What the clients saw.
pub struct Outcome {
    /// From when all had logged in until the last had its answer.
    pub seconds: f64,
    /// Milliseconds, retries included, with how many transactions took so long.
    pub latencies: Vec<(f64, u64)>,
    pub retries: u64,
}

impl Data {
    pub fn load(self, url: &str, dialect: Dialect) -> Result<()> {
        match self {
            Self::Pgbench { scale } => pgbench::load(url, scale),
            Self::Sysbench { rows } => sysbench::load(url, rows),
            Self::Tpcc { warehouses } => tpcc::load(url, dialect, warehouses),
        }
    }
}

impl Load {
    /// Calls `at_end` as soon as the clients have stopped.
    pub fn drive<T>(self, url: &str, at_end: impl FnOnce() -> Result<T>) -> Result<(Outcome, T)> {
        let (clients, seconds) = (self.clients, self.seconds + self.login_seconds());
        match self.work {
            Work::Pgbench(script) => {
                let (logged, end) = (pgbench::drive(url, script, clients, seconds)?, at_end()?);
                Ok((pgbench::read(logged)?.0, end))
            }
            Work::Sysbench { rows } => {
                Ok((sysbench::drive(url, rows, clients, seconds)?, at_end()?))
            }
            Work::Tpcc { warehouses, pace } => {
                Ok((tpcc::drive(url, warehouses, pace, clients, seconds)?, at_end()?))
            }
        }
    }

    /// pgbench counts its logins against its time, which matters once there are many.
    pub fn login_seconds(self) -> u32 {
        (self.clients / LOGINS_A_SECOND) as u32
    }

    pub fn check(self, url: &str) -> Result<()> {
        match self.work {
            Work::Pgbench(_) | Work::Sysbench { .. } => Ok(()),
            Work::Tpcc { .. } => tpcc::check(url),
        }
    }
}

impl Outcome {
    pub fn transactions(&self) -> u64 {
        self.latencies.iter().map(|(_, count)| count).sum()
    }

    /// The least latency that this share of the transactions did not exceed.
    pub fn quantile(&mut self, share: f64) -> f64 {
        self.latencies.sort_by(|a, b| a.0.total_cmp(&b.0));
        let (rank, mut seen) = (self.transactions() as f64 * share, 0);
        let reached = self.latencies.iter().find(|(_, count)| {
            seen += count;
            seen as f64 >= rank
        });
        reached.map_or(f64::NAN, |(latency, _)| *latency)
    }
}
