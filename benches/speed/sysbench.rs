//! Stock sysbench's `oltp_read_write` on uniformly drawn rows, with its prepared statements.
//! Latencies come from its histogram, whose buckets are 2% apart.

use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use url::Url;

use crate::rig::number_after;
use crate::work::Outcome;

pub const TABLES: u32 = 4;

pub fn load(url: &str, rows: u32) -> Result<()> {
    sysbench(url, rows, &["prepare"]).map(drop)
}

pub fn drive(url: &str, rows: u32, clients: usize, seconds: u32) -> Result<Outcome> {
    let (threads, time) = (format!("--threads={clients}"), format!("--time={seconds}"));
    let arguments = [&threads, &time, "--histogram=on", "--mysql-ignore-errors=1213", "run"];
    let report = sysbench(url, rows, &arguments)?;
    let bucket = |line: &str| {
        let (latency, bar) = line.split_once('|')?;
        Some((latency.trim().parse().ok()?, bar.split_whitespace().last()?.parse().ok()?))
    };
    let outcome = Outcome {
        seconds: number_after(&report.replace("s\n", "\n"), "total time:")?,
        latencies: report.lines().filter_map(bucket).collect(),
        retries: number_after(&report, "ignored errors:")? as u64,
    };
    ensure!(
        outcome.transactions() as f64 == number_after(&report, "total number of events:")?,
        "sysbench's histogram does not add up: {report}"
    );
    Ok(outcome)
}

fn sysbench(url: &str, rows: u32, arguments: &[&str]) -> Result<String> {
    let url = Url::parse(url)?;
    let output = Command::new("sysbench")
        .args(["oltp_read_write", "--rand-type=uniform", "--mysql-host=127.0.0.1"])
        .arg(format!("--mysql-port={}", url.port().context("the URL has no port")?))
        .arg(format!("--mysql-user={}", url.username()))
        .arg(format!("--mysql-password={}", url.password().unwrap_or_default()))
        .arg(format!("--mysql-db={}", url.path().trim_start_matches('/')))
        .args([format!("--tables={TABLES}"), format!("--table-size={rows}")])
        .args(arguments)
        .stdin(Stdio::null())
        .output()
        .context("cannot run sysbench")?;
    let report = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    ensure!(output.status.success() && !report.contains("FATAL"), "sysbench failed: {report}");
    Ok(report)
}
