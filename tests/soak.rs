//! `hrdb soak`, at its shortest: each kind of fault once.

use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use hrdb::config::Config;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;
use tempfile::TempDir;

use crate::fixture::*;

const FAULTS: [&str; 11] = [
    "corrupt",
    "cut_all_connections",
    "cut_one_connection",
    "kill_everything",
    "kill_primary",
    "kill_server",
    "kill_shepherd",
    "kill_shepherd_in_recovery",
    "pause_primary",
    "pause_server",
    "promote",
];

fn command(arguments: &str) -> Command {
    let mut command = Command::new(HRDB);
    command.args(["soak", "--seconds", "1", "--json"]).args(arguments.split(' '));
    command
}

fn passes(arguments: &str) {
    let output = command(arguments).output().unwrap();
    assert_eq!(output.status.code(), Some(0), "{}", printed(&output));
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(Vec::from_iter(report["faults"].as_object().unwrap().keys()), FAULTS, "{report:#}");
    let outcomes = report["transactions"].as_object().unwrap().values();
    assert_eq!(report["checked"], outcomes.filter_map(Value::as_u64).sum::<u64>(), "{report:#}");
    for measure in ["pause_after_primary_kill_ms", "paused_primary_replaced_ms"] {
        assert!(report[measure][0].is_u64(), "{report:#}");
    }
}

#[test]
fn postgres_clients_on_one_vendor() {
    passes("--seed 1 --dialect postgres --replicas postgres,postgres,postgres");
}

#[test]
fn postgres_clients_on_three_vendors() {
    passes("--seed 2 --dialect postgres --replicas postgres,mariadb,sqlite");
}

#[test]
fn mysql_clients_on_one_vendor() {
    passes("--seed 3 --dialect mysql --replicas mariadb,mariadb,mariadb");
}

#[test]
fn mysql_clients_on_three_vendors() {
    passes("--seed 4 --dialect mysql --replicas mariadb,postgres,sqlite");
}

#[test]
fn snapshot_isolation_on_three_vendors() {
    passes("--seed 5 --isolation snapshot --replicas postgres,mariadb,sqlite");
}

/// A soak whose temporary files, and so whose processes, can be told from all others.
struct Watched {
    soak: Child,
    directory: TempDir,
}

impl Watched {
    fn until(arguments: &str, progress: &str) -> Self {
        use std::os::unix::fs::PermissionsExt;
        let directory = tempfile::tempdir().unwrap();
        // Its servers may run as another user.
        std::fs::set_permissions(directory.path(), PermissionsExt::from_mode(0o755)).unwrap();
        let mut soak = command(arguments);
        soak.env("TMPDIR", directory.path()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut soak = soak.spawn().unwrap();
        let mut lines = BufReader::new(soak.stderr.as_mut().unwrap()).lines();
        assert!(lines.any(|line| line.unwrap().contains(progress)), "it never got to {progress}");
        Self { soak, directory }
    }

    fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.soak.id().try_into().unwrap()), signal).unwrap();
    }

    fn entries(&self) -> Vec<PathBuf> {
        let entries = std::fs::read_dir(self.directory.path()).unwrap();
        entries.map(|entry| entry.unwrap().path()).collect()
    }

    /// Its servers work in the directory, and its shepherd has files open there.
    fn has_processes(&self) -> bool {
        let is_inside =
            |link: &Path| link.read_link().is_ok_and(|to| to.starts_with(self.directory.path()));
        std::fs::read_dir("/proc")
            .unwrap()
            .flatten()
            .any(|process| ["cwd", "fd/2"].iter().any(|link| is_inside(&process.path().join(link))))
    }
}

#[test]
fn it_leaves_no_process_even_if_it_is_ended_while_a_server_is_paused() {
    for (signal, exit) in [(Signal::SIGINT, Some(2)), (Signal::SIGKILL, None)] {
        let mut watched = Watched::until("--replicas postgres,sqlite,sqlite", "pause_primary");
        eventually("a server is paused, or the soak is over", || {
            let is_paused = watched.entries().iter().any(|home| home.join("paused").exists());
            (is_paused || watched.entries().is_empty()).then_some(())
        });
        assert!(watched.has_processes());
        watched.signal(signal);
        assert_eq!(watched.soak.wait().unwrap().code(), exit);
        eventually("all of its processes have ended", || (!watched.has_processes()).then_some(()));
        assert!(exit.is_none() || watched.entries().is_empty(), "{:?}", watched.entries());
    }
}

#[tokio::test]
async fn a_row_that_no_client_wrote_is_found_and_the_evidence_is_kept() {
    let watched = Watched::until("--replicas sqlite,sqlite,sqlite", "kill_shepherd");
    let home = watched.entries().remove(0);
    let config = Config::load(&home.join("hrdb.toml")).unwrap();
    for replica in &config.replicas {
        let mut connection = replica.address.connect(&config.driver_settings()).await.unwrap();
        let stray = ["INSERT INTO lists (id, items) VALUES (-5, '1')".to_owned()];
        while let Err(failure) = connection.commit_durably(&stray).await {
            assert!(matches!(failure, hrdb_drivers::Failure::Blocked), "{failure}");
        }
    }
    let output = watched.soak.wait_with_output().unwrap();
    assert_eq!(output.status.code(), Some(1), "{}", printed(&output));
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert!(report["findings"].to_string().contains("rows, not"), "{report:#}");
    assert_eq!(report["kept"].as_str(), home.to_str());
    for evidence in ["shepherd.log", "history.jsonl"] {
        assert!(home.join(evidence).metadata().unwrap().len() > 0);
    }
}

#[test]
fn a_cluster_that_cannot_mask_a_fault_is_refused() {
    for replicas in ["sqlite", "sqlite,sqlite,sqlite,sqlite", "sqlite,sqlite,db2"] {
        let output = command(&format!("--replicas {replicas}")).output().unwrap();
        assert_eq!(output.status.code(), Some(2));
        assert!(printed(&output).contains("--replicas"), "{}", printed(&output));
    }
}
