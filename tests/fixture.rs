//! A shepherd of a test's own, over new databases on servers that all tests share.

use std::fs::File;
use std::path::PathBuf;
use std::process::{Child, Command};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use hrdb::admin::{self, ReplicaState, Status};
use hrdb::config::Config;
use hrdb::findings::Finding;
use hrdb::hunt::Report;
use hrdb::private::{self, Durability, Server};
use hrdb::repair::Mode;
use hrdb_drivers::Settings;
pub use hrdb_translators::Dialect;
pub use hrdb_translators::Engine::{self, Mariadb, Postgres, Sqlite};
pub use nix::sys::signal::Signal;
use tempfile::TempDir;
use tokio_postgres::Client;

pub use crate::clients::*;

pub const HRDB: &str = env!("CARGO_BIN_EXE_hrdb");
pub const PASSWORD: &str = "correct-horse";
/// A log that keeps only what some replica lacks.
pub const NO_RESERVE: &str = "[limits]\nlog_reserve_bytes = 0";
pub const NO_AUTO_REPAIR: &str = "[repair]\nauto = false\n";
pub const HUNT: &str = "mode = \"hunt\"\n";
pub const MIXED: [Engine; 3] = [Postgres, Mariadb, Sqlite];
/// Three vendors, with each of them as primary.
pub const EACH_PRIMARY: [[Engine; 3]; 3] =
    [MIXED, [Mariadb, Postgres, Sqlite], [Sqlite, Postgres, Mariadb]];

pub const PATIENCE: Duration = Duration::from_secs(120);

static POSTGRES: LazyLock<Server> =
    LazyLock::new(|| Server::start(Postgres, Durability::Off).unwrap());
static MARIADB: LazyLock<Server> =
    LazyLock::new(|| Server::start(Mariadb, Durability::Off).unwrap());

/// The URL of a new, empty database.
pub fn database(engine: Engine) -> String {
    match engine {
        Postgres => POSTGRES.create_database().unwrap(),
        Mariadb => MARIADB.create_database().unwrap(),
        Sqlite => format!("sqlite://{:x}.db", fastrand::u64(..)),
        Engine::Db2 => panic!("no Db2 can be installed"),
    }
}

fn scheme(dialect: Dialect) -> &'static str {
    if dialect == Dialect::Mysql { "mysql" } else { "postgres" }
}

pub struct Cluster {
    pub directory: TempDir,
    pub url: String,
    shepherd: Option<Child>,
}

impl Cluster {
    pub fn start(engines: &[Engine]) -> Self {
        Self::start_with(engines, "")
    }

    pub fn start_with(engines: &[Engine], extra: &str) -> Self {
        Self::start_in(Dialect::Postgres, engines, extra)
    }

    pub fn mysql(engines: &[Engine]) -> Self {
        Self::start_in(Dialect::Mysql, engines, "")
    }

    pub fn start_in(dialect: Dialect, engines: &[Engine], extra: &str) -> Self {
        let urls = Vec::from_iter(engines.iter().copied().map(database));
        let mut cluster = Self::configure_in(dialect, &urls, extra);
        cluster.serve();
        cluster
    }

    /// The replicas are called r0, r1 and so on.
    pub fn configure(urls: &[String], extra: &str) -> Self {
        Self::configure_in(Dialect::Postgres, urls, extra)
    }

    pub fn configure_in(dialect: Dialect, urls: &[String], extra: &str) -> Self {
        let cluster =
            Self { directory: tempfile::tempdir().unwrap(), url: String::new(), shepherd: None };
        // A suspect is to stay one, unless the test is about repairs.
        let manual = if extra.contains("repair") { "" } else { NO_AUTO_REPAIR };
        let names = ["r0", "r1", "r2", "r3", "r4"];
        let replicas = Vec::from_iter(names.into_iter().zip(urls.iter().cloned()));
        std::fs::write(
            cluster.config_path(),
            private::configuration(scheme(dialect), PASSWORD, extra, &replicas) + manual,
        )
        .unwrap();
        cluster
    }

    pub fn config_path(&self) -> PathBuf {
        self.directory.path().join("hrdb.toml")
    }

    pub fn config(&self) -> Config {
        Config::load(&self.config_path()).unwrap()
    }

    /// Replaces a part of the configuration.
    pub fn edit(&self, old: &str, new: &str) {
        let text = std::fs::read_to_string(self.config_path()).unwrap();
        assert!(text.contains(old), "{text}");
        std::fs::write(self.config_path(), text.replacen(old, new, 1)).unwrap();
    }

    pub fn signal(&self, signal: Signal) {
        nix::sys::signal::kill(nix::unistd::Pid::from_raw(self.pid() as i32), signal).unwrap();
    }

    /// The status and body of a request without the token.
    pub fn get(&self, route: &str) -> (u16, String) {
        let address =
            std::fs::read_to_string(self.config().data_dir.join("admin.address")).unwrap();
        let mut response = http().get(format!("http://{}/{route}", address.trim())).call().unwrap();
        (response.status().as_u16(), response.body_mut().read_to_string().unwrap())
    }

    pub fn serve(&mut self) {
        self.serve_with(&[]);
    }

    pub fn serve_with(&mut self, environment: &[(&str, &str)]) {
        let config = self.config();
        // The last shepherd's port may be another test's by now.
        drop(std::fs::remove_file(config.data_dir.join("admin.address")));
        let log = File::options()
            .create(true)
            .append(true)
            .open(self.directory.path().join("stderr"))
            .unwrap();
        let shepherd = self.shepherd.insert(
            Command::new(HRDB)
                .arg("serve")
                .arg("--config")
                .arg(self.directory.path().join("hrdb.toml"))
                // A small machine's default is one, which would hide races.
                .env("HRDB_THREADS", "2")
                .envs(environment.iter().copied())
                .stderr(log)
                .spawn()
                .unwrap(),
        );
        let status = eventually("the shepherd serves", || {
            assert_eq!(shepherd.try_wait().unwrap(), None, "the shepherd has ended");
            admin::fetch_status(&config).ok()
        });
        self.url = format!("{}://app:{PASSWORD}@{}/app", scheme(config.dialect), status.listen);
    }

    /// With SIGKILL.
    pub fn kill(&mut self) {
        if let Some(mut shepherd) = self.shepherd.take() {
            shepherd.kill().unwrap();
            shepherd.wait().unwrap();
        }
    }

    pub fn pid(&self) -> u32 {
        self.shepherd.as_ref().unwrap().id()
    }

    /// Waits for the shepherd to end by itself, and returns its exit status.
    pub fn ended(&mut self) -> Option<i32> {
        let shepherd = self.shepherd.as_mut().unwrap();
        eventually("the shepherd ends", || shepherd.try_wait().unwrap()).code()
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(self.directory.path().join("stderr")).unwrap_or_default()
    }

    /// Its exit status, and all that it printed.
    pub fn hrdb(&self, arguments: &[&str]) -> (i32, String) {
        let output = Command::new(HRDB)
            .args(arguments)
            .arg("--config")
            .arg(self.config_path())
            .output()
            .unwrap();
        (output.status.code().unwrap(), printed(&output))
    }

    pub fn status(&self) -> Status {
        admin::fetch_status(&self.config()).unwrap()
    }

    pub fn findings(&self) -> Vec<Finding> {
        admin::fetch_findings(&self.config()).unwrap().unwrap()
    }

    /// The exit status and report of `hrdb hunt` with these arguments.
    pub fn hunt(&self, arguments: &[&str]) -> (i32, Report) {
        let mut command = Command::new(HRDB);
        let output = command
            .args(["hunt", "--json", "--config"])
            .arg(self.config_path())
            .args(arguments)
            .output()
            .unwrap();
        let report = serde_json::from_slice(&output.stdout)
            .unwrap_or_else(|_| panic!("{}", printed(&output)));
        (output.status.code().unwrap(), report)
    }

    pub fn hunt_in(&self, script: impl AsRef<[u8]>) -> (i32, Report) {
        let path = self.directory.path().join("hunted.sql");
        std::fs::write(&path, script).unwrap();
        self.hunt(&["--file", path.to_str().unwrap()])
    }

    /// Waits until every replica has every commit.
    pub fn settled(&self) -> Status {
        let is_settled = |status: &Status| {
            status.replicas.iter().all(|replica| {
                replica.lag == 0
                    && matches!(replica.state, ReplicaState::Healthy | ReplicaState::Suspect)
            })
        };
        eventually("the replicas catch up", || Some(self.status()).filter(is_settled))
    }

    /// With `HRDB_REBUILD` set, each replica is then built anew too, which tries repair on every
    /// schema that the tests have.
    #[track_caller]
    pub fn assert_no_disagreement(&self) {
        let status = self.settled();
        assert!(status.replicas.iter().all(|replica| replica.disagreements == 0), "{status:#?}");
        assert!(status.findings == 0, "{:#?}", self.findings());
        assert!(!self.log().contains("ERROR"), "a replica was lost, or a vote failed");
        self.assert_equal();
        if std::env::var_os("HRDB_REBUILD").is_some() {
            (0..status.replicas.len())
                .filter(|_| status.replicas.len() > 1)
                .for_each(|replica| self.rebuild(replica));
        }
    }

    #[track_caller]
    pub fn assert_equal(&self) {
        let report = admin::verify(&self.config()).unwrap();
        assert!(report.ok, "{report:#?}");
    }

    pub fn wait_for(&self, replica: usize, state: ReplicaState) {
        let is_so = || (self.status().replicas[replica].state == state).then_some(());
        eventually(&format!("r{replica} is {state:?}"), is_so);
    }

    /// Has a replica built anew from the others.
    #[track_caller]
    pub fn rebuild(&self, replica: usize) {
        let report = admin::repair(&self.config(), &format!("r{replica}"), Mode::Rebuild).unwrap();
        assert!(report.rebuilt, "{report:#?}");
        self.settled();
        if report.stale.is_empty() {
            self.assert_equal();
        }
    }

    pub fn psql(&self, script: &str) -> String {
        psql(&self.url, &["-tq"], script)
    }

    /// Runs a script in the stock client of its dialect.
    pub fn script(&self, script: &str) -> String {
        if self.url.starts_with("mysql") {
            mariadb(&self.url, &["-N"], script)
        } else {
            self.psql(script)
        }
    }

    pub async fn session(&self) -> Session {
        Session::open(&self.url).await
    }

    pub async fn connect(&self) -> Client {
        connect(&self.url).await
    }

    /// Runs SQL on one replica, behind the shepherd's back.
    pub async fn directly(&self, replica: usize, sql: &str) -> Vec<Vec<String>> {
        let mut connection =
            self.config().replicas[replica].address.connect(&Settings::default()).await.unwrap();
        connection.query(sql).await.unwrap()
    }

    /// The same, for a test that is not async.
    pub fn tamper(&self, replica: usize, sql: &str) -> Vec<Vec<String>> {
        let run = || tokio::runtime::Runtime::new().unwrap().block_on(self.directly(replica, sql));
        std::thread::scope(|scope| scope.spawn(run).join().unwrap())
    }

    fn is_mixed(&self) -> bool {
        let replicas = self.config().replicas;
        replicas.iter().any(|replica| replica.address.engine() != replicas[0].address.engine())
    }

    /// Returns the rows that all replicas give, read directly.
    pub async fn on_every_replica(&self, sql: &str) -> Vec<Vec<String>> {
        let (replicas, is_mixed) = (self.settled().replicas.len(), self.is_mixed());
        // PostgreSQL prints a timestamp without the zeros at its end, and has zones and truths.
        let trimmed = |cell: String| match &*cell {
            "t" | "f" if is_mixed => u8::from(cell == "t").to_string(),
            time if time.contains(':') => match time.trim_end_matches("+00") {
                time if time.contains('.') => {
                    time.trim_end_matches('0').trim_end_matches('.').into()
                }
                time => time.into(),
            },
            _ => cell,
        };
        let mut answers = Vec::new();
        for replica in 0..replicas {
            let rows = self
                .directly(replica, sql)
                .await
                .into_iter()
                .map(|row| Vec::from_iter(row.into_iter().map(trimmed)));
            answers.push(Vec::from_iter(rows));
            answers[replica].sort();
            assert!(answers[replica] == answers[0], "r{replica} differs from r0 on {sql}");
        }
        answers.remove(0)
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            eprintln!("The shepherd's log:\n{}", self.log());
        }
    }
}

pub fn http() -> ureq::Agent {
    ureq::Agent::config_builder().proxy(None).http_status_as_error(false).build().into()
}

/// Runs a program that has to succeed, and returns all that it printed.
#[track_caller]
pub fn output_of(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", printed(&output));
    printed(&output)
}

#[track_caller]
pub fn eventually<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let began = Instant::now();
    loop {
        if let Some(found) = attempt() {
            return found;
        }
        assert!(began.elapsed() < PATIENCE, "waited in vain until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}
