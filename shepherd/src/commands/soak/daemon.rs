//! The shepherd under test: `hrdb serve`, in a process of its own so that it can be killed.

use std::fmt::Display;
use std::fs::File;
use std::io::Write;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result, bail};
use tokio::time::sleep;

use super::witness::{Endpoint, Witness};
use super::{Broken, PATIENCE, POLL};
use crate::admin::{self, Status};
use crate::config::Config;

const LOG_FILE: &str = "shepherd.log";
/// Kills the process that it is given when its input closes, however this process has ended.
const WATCHDOG: &str = r#"read -r _; kill -s KILL "$0""#;

pub(super) struct Daemon {
    pub(super) config: Config,
    config_path: PathBuf,
    log: File,
    log_path: PathBuf,
    witness: Arc<Witness>,
    running: Option<Running>,
}

struct Running {
    shepherd: Child,
    watchdog: Child,
}

impl Daemon {
    pub(super) fn new(config_path: &Path, witness: Arc<Witness>) -> Result<Self> {
        let log_path = config_path.with_file_name(LOG_FILE);
        Ok(Self {
            config: Config::load(config_path)?,
            config_path: config_path.into(),
            log: File::options().create(true).append(true).open(&log_path)?,
            log_path,
            witness,
            running: None,
        })
    }

    /// Shows progress. It goes into the shepherd's log too, beside what the shepherd made of it.
    pub(super) fn note(&self, what: impl Display) {
        let line = format!("soak {:7.2} s  {what}\n", self.witness.now().as_secs_f64());
        drop((&self.log).write_all(line.as_bytes()));
        drop(std::io::stderr().write_all(line.as_bytes()));
    }

    pub(super) async fn start(&mut self) -> Result<()> {
        self.launch().await?;
        self.serving().await
    }

    /// Returns once it has opened its log, and is about to recover.
    pub(super) async fn launch(&mut self) -> Result<()> {
        // The last shepherd's port may be someone else's by now.
        let address = self.config.data_dir.join(admin::ADDRESS_FILE);
        drop(std::fs::remove_file(&address));
        // This path stays this very program, even if a new build replaces its file. Each has a
        // group of its own, so that Ctrl-C does not look like a crash.
        let mut shepherd = Command::new("/proc/self/exe")
            .arg0("hrdb")
            .args(["serve", "--config"])
            .arg(&self.config_path)
            .process_group(0)
            .stdin(Stdio::null())
            .stdout(self.log.try_clone()?)
            .stderr(self.log.try_clone()?)
            .spawn()
            .context("cannot start the shepherd")?;
        let watchdog = Command::new("/bin/sh")
            .args(["-c", WATCHDOG, &shepherd.id().to_string()])
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .inspect_err(|_| drop(shepherd.kill()))?;
        self.running = Some(Running { shepherd, watchdog });
        let began = Instant::now();
        while !address.exists() {
            self.check_alive()?;
            if began.elapsed() > PATIENCE {
                bail!(Broken("the shepherd does not open its log".into()));
            }
            sleep(POLL).await;
        }
        Ok(())
    }

    /// Waits until it serves, and tells the clients where.
    pub(super) async fn serving(&mut self) -> Result<()> {
        let address = self.status().await?.listen;
        self.witness.endpoint.send_replace(Some(Endpoint { address, since: Instant::now() }));
        Ok(())
    }

    pub(super) async fn status(&mut self) -> Result<Status> {
        let began = Instant::now();
        loop {
            self.check_alive()?;
            let config = self.config.clone();
            match tokio::task::spawn_blocking(move || admin::fetch_status(&config)).await? {
                Ok(status) => return Ok(status),
                Err(error) if began.elapsed() > PATIENCE => {
                    bail!(Broken(format!("the shepherd gives no status: {error:#}")))
                }
                Err(_) => sleep(POLL).await,
            }
        }
    }

    /// With SIGKILL.
    pub(super) fn kill(&mut self) -> Result<()> {
        self.check_alive()?;
        self.witness.endpoint.send_replace(None);
        self.running = None;
        Ok(())
    }

    fn check_alive(&mut self) -> Result<()> {
        let running = self.running.as_mut().context("the shepherd has not been started")?;
        let Some(exit) = running.shepherd.try_wait()? else { return Ok(()) };
        self.running = None;
        let log = String::from_utf8_lossy(&std::fs::read(&self.log_path)?).into_owned();
        let last_words = Vec::from_iter(log.lines().skip(log.lines().count().saturating_sub(4)));
        bail!(Broken(format!("the shepherd ended by itself, {exit}:\n{}", last_words.join("\n"))))
    }
}

impl Drop for Running {
    /// The watchdog is gone before the shepherd's id is free for another process.
    fn drop(&mut self) {
        drop(self.shepherd.kill());
        drop(self.watchdog.kill());
        drop(self.watchdog.wait());
        drop(self.shepherd.wait());
    }
}
