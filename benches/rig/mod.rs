//! A shepherd in a process of its own, and stock pgbench.

use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use hrdb::admin::{ReplicaState, ReplicaStatus, Status, fetch_status};
use hrdb::config::Config;
use hrdb::private::{self, Server};
use hrdb_translators::Engine;
use tempfile::TempDir;

pub const PASSWORD: &str = "bench";
const SETTLING_TIME: Duration = Duration::from_secs(600);
const POLL: Duration = Duration::from_millis(5);

pub struct Shepherd {
    process: Child,
    pub config: Config,
    program: PathBuf,
    directory: TempDir,
}

impl Shepherd {
    pub fn start(replicas: &[(&str, String)]) -> Result<Self> {
        Self::start_with("", replicas)
    }

    /// `extra` goes into its configuration.
    pub fn start_with(extra: &str, replicas: &[(&str, String)]) -> Result<Self> {
        let configuration = private::configuration("postgres", PASSWORD, extra, replicas);
        Self::launch(env!("CARGO_BIN_EXE_hrdb").as_ref(), &configuration)
    }

    pub fn launch(program: &Path, configuration: &str) -> Result<Self> {
        let directory = tempfile::tempdir()?;
        let (process, config) = serve(program, directory.path(), configuration)?;
        Ok(Self { process, config, program: program.into(), directory })
    }

    /// Keeps its log.
    pub fn restart(&mut self, configuration: &str) -> Result<()> {
        self.process.kill()?;
        self.process.wait()?;
        (self.process, self.config) = serve(&self.program, self.directory.path(), configuration)?;
        Ok(())
    }

    pub fn id(&self) -> u32 {
        self.process.id()
    }

    /// Waits until no replica has work left, which would be charged to the next run.
    pub fn settled(&self) -> Result<Status> {
        self.settled_without(0)
    }

    /// Likewise, but for so many replicas that are down.
    pub fn settled_without(&self, down: usize) -> Result<Status> {
        let began = Instant::now();
        loop {
            match fetch_status(&self.config) {
                Ok(status) if status.replicas.iter().filter(|it| is_behind(it)).count() <= down => {
                    return Ok(status);
                }
                status => ensure!(
                    began.elapsed() < SETTLING_TIME && self.peak_mib().is_ok(),
                    "the replicas are not all healthy: {status:?}"
                ),
            }
            std::thread::sleep(POLL);
        }
    }

    /// An error once it has ended.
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

fn serve(program: &Path, directory: &Path, configuration: &str) -> Result<(Child, Config)> {
    let path = directory.join("hrdb.toml");
    std::fs::write(&path, configuration)?;
    let config = Config::load(&path)?;
    let mut command = Command::new(program);
    let process = command.arg("serve").arg("--config").arg(&path).env("HRDB_LOG", "warn").spawn();
    Ok((process.with_context(|| format!("cannot run {}", program.display()))?, config))
}

fn is_behind(replica: &ReplicaStatus) -> bool {
    replica.lag > 0 || replica.state != ReplicaState::Healthy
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
