//! pgbench's rate through the shepherd, as a ratio to that of one PostgreSQL alone.
//!
//! Each replica has a server of its own, with default settings. The set-ups take turns, so that
//! whatever else the machine is doing falls on all of them.

use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use hrdb::admin::{ReplicaState, Status, fetch_status};
use hrdb::config::Config;
use hrdb::private::{self, Durability, Server};
use hrdb_translators::Engine;
use tempfile::TempDir;

const SCALE: &str = "2";
const CLIENTS: &str = "8";
const SECONDS: &str = "10";
const ROUNDS: usize = 3;

struct Shepherd {
    process: Child,
    config: Config,
    _directory: TempDir,
}

impl Shepherd {
    fn start(replicas: &[(&str, String)]) -> Result<Self> {
        let directory = tempfile::tempdir()?;
        let path = directory.path().join("hrdb.toml");
        std::fs::write(&path, private::configuration("postgres", "bench", "", replicas))?;
        let process = Command::new(env!("CARGO_BIN_EXE_hrdb"))
            .arg("serve")
            .arg("--config")
            .arg(&path)
            .env("HRDB_LOG", "warn")
            .spawn()?;
        Ok(Self { process, config: Config::load(&path)?, _directory: directory })
    }

    /// Waits until no replica has work left, which would be charged to the next run.
    fn settled(&self) -> Result<Status> {
        for _ in 0..1200 {
            match fetch_status(&self.config) {
                Ok(status)
                    if status.replicas.iter().all(|replica| {
                        replica.lag == 0 && replica.state == ReplicaState::Healthy
                    }) =>
                {
                    return Ok(status);
                }
                _ => std::thread::sleep(Duration::from_millis(100)),
            }
        }
        anyhow::bail!("the replicas are not all healthy: {:?}", fetch_status(&self.config))
    }

    fn peak_mib(&self) -> Result<u64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.process.id()))?;
        Ok(number_after(&status, "VmHWM:")? as u64 / 1024)
    }
}

impl Drop for Shepherd {
    fn drop(&mut self) {
        drop(self.process.kill());
        drop(self.process.wait());
    }
}

fn pgbench(url: &str, arguments: &[&str]) -> Result<String> {
    let output = Command::new(Server::program(Engine::Postgres, "pgbench")?)
        .env_clear()
        .args(arguments)
        .arg(url)
        .stdin(Stdio::null())
        .output()?;
    ensure!(output.status.success(), "pgbench failed: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?)
}

fn number_after(text: &str, label: &str) -> Result<f64> {
    let (_, rest) = text.split_once(label).with_context(|| format!("no {label} in {text}"))?;
    Ok(rest.split_whitespace().next().unwrap_or_default().parse()?)
}

fn main() -> Result<()> {
    let start = |engine: Engine| Server::start(engine, Durability::Full);
    let servers = [
        start(Engine::Postgres)?,
        start(Engine::Postgres)?,
        start(Engine::Postgres)?,
        start(Engine::Mariadb)?,
    ];
    let database = |server: usize| servers[server].create_database();
    let shepherds = [
        Shepherd::start(&[("a", database(0)?), ("b", database(1)?), ("c", database(2)?)])?,
        Shepherd::start(&[
            ("a", database(0)?),
            ("b", database(3)?),
            ("c", "sqlite://c.db".into()),
        ])?,
    ];
    let mut urls = vec![database(0)?];
    for shepherd in &shepherds {
        urls.push(format!("postgres://app:bench@{}/app", shepherd.settled()?.listen));
    }
    urls.iter().try_for_each(|url| pgbench(url, &["-i", "-s", SCALE]).map(drop))?;

    println!(
        "scale {SCALE}, {CLIENTS} clients, median of {ROUNDS} runs of {SECONDS} s; transactions a second (ratio)"
    );
    println!("{:10}{:>10}{:>22}{:>22}", "protocol", "alone", "three PostgreSQL", "three vendors");
    for protocol in ["simple", "extended", "prepared"] {
        let mut rates: [Vec<f64>; 3] = Default::default();
        for _ in 0..ROUNDS {
            for (url, rates) in urls.iter().zip(&mut rates) {
                shepherds.iter().try_for_each(|shepherd| shepherd.settled().map(drop))?;
                let report = pgbench(url, &["-c", CLIENTS, "-T", SECONDS, "-M", protocol])?;
                ensure!(number_after(&report, "failed transactions:")? == 0.0, "{report}");
                rates.push(number_after(&report, "tps =")?);
            }
        }
        let [alone, same, mixed] =
            rates.map(|mut rates| *rates.select_nth_unstable_by(ROUNDS / 2, f64::total_cmp).1);
        let compared = |rate: f64| format!("{rate:.0} ({:.2})", rate / alone);
        println!("{protocol:10}{alone:>10.0}{:>22}{:>22}", compared(same), compared(mixed));
    }
    println!(
        "{:20}{:>22}{:>22}",
        "peak memory, MiB",
        shepherds[0].peak_mib()?,
        shepherds[1].peak_mib()?
    );
    Ok(())
}
