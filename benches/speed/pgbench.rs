//! Stock pgbench in its simple protocol. Latencies come from its log of every transaction.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result, bail, ensure};
use tempfile::TempDir;

use crate::connection::client_threads;
use crate::rig::{number_after, pgbench};
use crate::work::Outcome;

pub const TPCB: &str = "tpcb-like";
pub const SELECT: &str = "select-only";
/// TPC-B without the few rows that all clients contend for.
pub const UPDATE: &str = "simple-update";

pub fn load(url: &str, scale: u32) -> Result<()> {
    pgbench(url, &["--initialize", "--quiet", "--no-vacuum", "--scale", &scale.to_string()])
        .map(drop)
}

/// A run that is over. Reading it takes a while, in which replicas could catch up unobserved.
pub struct Logged {
    report: String,
    logs: TempDir,
}

pub fn drive(url: &str, script: &str, clients: usize, seconds: u32) -> Result<Logged> {
    let logs = tempfile::tempdir()?;
    let arguments = [
        "--no-vacuum",
        "--protocol=simple",
        "--max-tries=0",
        "--log",
        &format!("--log-prefix={}/log", logs.path().display()),
        &format!("--builtin={script}"),
        &format!("--client={clients}"),
        &format!("--jobs={}", clients.min(client_threads())),
        &format!("--time={seconds}"),
    ];
    Ok(Logged { report: pgbench(url, &arguments)?, logs })
}

/// Also returns when each transaction ended.
pub fn read(Logged { report, logs }: Logged) -> Result<(Outcome, Vec<SystemTime>)> {
    let (mut latencies, mut ends) = (Vec::new(), Vec::new());
    for log in std::fs::read_dir(logs.path())? {
        for line in std::fs::read_to_string(log?.path())?.lines() {
            let [_, _, latency, _, second, microsecond, ..] = Vec::from_iter(line.split(' '))[..]
            else {
                bail!("pgbench has logged {line}");
            };
            // Tries are unlimited, so this is a conflict that the end of the run left unretried.
            if latency == "failed" {
                continue;
            }
            latencies.push((latency.parse::<f64>().context(line.to_owned())? / 1e3, 1));
            let since = Duration::from_secs(second.parse()?);
            ends.push(UNIX_EPOCH + since + Duration::from_micros(microsecond.parse()?));
        }
    }
    let processed = number_after(&report, "actually processed:")?;
    ensure!(processed == ends.len() as f64, "pgbench logged {} of these: {report}", ends.len());
    let outcome = Outcome {
        seconds: processed / number_after(&report, "tps =")?,
        latencies,
        retries: number_after(&report, "total number of retries:")? as u64,
    };
    Ok((outcome, ends))
}
