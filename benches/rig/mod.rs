//! A shepherd in a process of its own, and stock pgbench.

use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use hrdb::admin::{ReplicaState, Status, fetch_status};
use hrdb::config::Config;
use hrdb::private::{self, Server};
use hrdb_translators::Engine;
use tempfile::TempDir;

pub struct Shepherd {
    process: Child,
    pub config: Config,
    _directory: TempDir,
}

impl Shepherd {
    pub fn start(replicas: &[(&str, String)]) -> Result<Self> {
        Self::start_with("", replicas)
    }

    /// `extra` goes into its configuration.
    pub fn start_with(extra: &str, replicas: &[(&str, String)]) -> Result<Self> {
        let directory = tempfile::tempdir()?;
        let path = directory.path().join("hrdb.toml");
        std::fs::write(&path, private::configuration("postgres", "bench", extra, replicas))?;
        let process = Command::new(env!("CARGO_BIN_EXE_hrdb"))
            .arg("serve")
            .arg("--config")
            .arg(&path)
            .env("HRDB_LOG", "warn")
            .spawn()?;
        Ok(Self { process, config: Config::load(&path)?, _directory: directory })
    }

    /// Waits until no replica has work left, which would be charged to the next run.
    pub fn settled(&self) -> Result<Status> {
        for _ in 0..6000 {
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

    pub fn peak_mib(&self) -> Result<u64> {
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

pub fn pgbench(url: &str, arguments: &[&str]) -> Result<String> {
    let output = Command::new(Server::program(Engine::Postgres, "pgbench")?)
        .env_clear()
        .args(arguments)
        .arg(url)
        .stdin(Stdio::null())
        .output()?;
    ensure!(output.status.success(), "pgbench failed: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?)
}

pub fn number_after(text: &str, label: &str) -> Result<f64> {
    let (_, rest) = text.split_once(label).with_context(|| format!("no {label} in {text}"))?;
    Ok(rest.split_whitespace().next().unwrap_or_default().parse()?)
}
