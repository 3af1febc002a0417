//! What can be done to a private server to test those who depend on it.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::errno::Errno;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::{Server, run};

/// Lists the stopped processes, for the keeper to continue if we never do.
const PAUSED_FILE: &str = "paused";
const SIGNAL_TIME: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(1);

impl Server {
    /// Sends SIGSTOP to all of its processes. Its connections stay open, and silent.
    pub(crate) fn pause(&mut self) -> Result<()> {
        self.stop_all().map(drop)
    }

    pub(crate) fn unpause(&mut self) -> Result<()> {
        let path = self.home().join(PAUSED_FILE);
        // The parent is last: once it runs it may reap the others, and free their ids.
        for process in read_ids(&path)?.into_iter().rev() {
            send(process, Signal::SIGCONT)?;
        }
        Ok(std::fs::remove_file(path)?)
    }

    /// Sends SIGKILL to all of its processes, none of which gets to write anything more.
    pub fn kill(&mut self) -> Result<()> {
        let processes = self.stop_all()?;
        for process in processes.iter().rev() {
            send(*process, Signal::SIGKILL)?;
        }
        std::fs::remove_file(self.home().join(PAUSED_FILE))?;
        // PostgreSQL does not start while one of them holds its shared memory.
        for process in processes {
            wait_until(process, "Z")?;
        }
        self.dismiss_keeper("keep");
        Ok(())
    }

    /// Copies its files. It must not be running.
    pub fn back_up(&self) -> Result<()> {
        self.copy("data", "backup")
    }

    /// Puts back the files of [`Self::back_up`]. It must not be running.
    pub fn restore(&self) -> Result<()> {
        self.copy("backup", "data")
    }

    fn copy(&self, from: &str, to: &str) -> Result<()> {
        ensure!(self.keeper.is_none(), "the server is running");
        if self.home().join(to).exists() {
            std::fs::remove_dir_all(self.home().join(to))?;
        }
        run(self.unprivileged(Path::new("/bin/cp")).args(["-a", from, to]))
    }

    /// Returns its processes, the parent first. PostgreSQL's each lead a group of their own, so they
    /// are found by their parent, which is stopped first so that it starts no more.
    fn stop_all(&self) -> Result<Vec<Pid>> {
        let ids = read_ids(&self.home().join("pid")).context("the server is not running")?;
        let parent = *ids.first().context("the server has not started")?;
        let stop = |processes: &[Pid]| {
            let ids = Vec::from_iter(processes.iter().map(Pid::to_string));
            std::fs::write(self.home().join(PAUSED_FILE), ids.join(" "))?;
            processes.iter().try_for_each(|process| send(*process, Signal::SIGSTOP))
        };
        stop(&[parent])?;
        wait_until(parent, "TZ")?;
        let all = std::fs::read_dir("/proc")?
            .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok().map(Pid::from_raw));
        let children = all.filter(|id| state_and_parent(*id).is_some_and(|(_, of)| of == parent));
        let processes = Vec::from_iter([parent].into_iter().chain(children));
        stop(&processes)?;
        Ok(processes)
    }
}

fn read_ids(path: &Path) -> Result<Vec<Pid>> {
    let text = std::fs::read_to_string(path)?;
    text.split_whitespace().map(|id| Ok(Pid::from_raw(id.parse()?))).collect()
}

fn send(process: Pid, signal: Signal) -> Result<()> {
    match kill(process, signal) {
        Ok(()) | Err(Errno::ESRCH) => Ok(()),
        Err(error) => Err(error).with_context(|| format!("cannot send {signal} to {process}")),
    }
}

fn state_and_parent(process: Pid) -> Option<(char, Pid)> {
    let stat = std::fs::read_to_string(format!("/proc/{process}/stat")).ok()?;
    let mut fields = stat.rsplit_once(')')?.1.split_whitespace();
    Some((fields.next()?.parse().ok()?, Pid::from_raw(fields.next()?.parse().ok()?)))
}

/// Until it is gone, or in one of these states of proc(5).
fn wait_until(process: Pid, states: &str) -> Result<()> {
    let began = Instant::now();
    while state_and_parent(process).is_some_and(|(state, _)| !states.contains(state)) {
        ensure!(began.elapsed() < SIGNAL_TIME, "process {process} does not heed its signal");
        std::thread::sleep(POLL);
    }
    Ok(())
}
