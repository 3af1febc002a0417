//! Throw-away database servers, for the demo, the soak, the tests and the benchmarks.
//!
//! Each has its own directory and a free loopback port, and never runs as root. A small shell
//! script holds it: when the script's input closes, however this process has ended, the script
//! stops the server and removes the directory.

mod faults;
mod mariadb;
mod postgres;

use std::fs::File;
use std::io::Write;
use std::net::TcpListener;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use hrdb_translators::Engine;
use nix::unistd::{Uid, User};
use tempfile::TempDir;

use crate::secrets;

const START_TIME: Duration = Duration::from_secs(90);
const POLL: Duration = Duration::from_millis(50);
/// Another process can take the port between our choosing it and the server binding it.
const PORT_TRIES: usize = 3;

/// Arguments: the signal that stops the server, its directory, and its command.
///
/// A paused server takes no signal until it is continued. And if this process dies meanwhile, the
/// kernel hangs up on the script's whole group.
const KEEPER: &str = r#"signal=$1 home=$2; shift 2; trap '' HUP
    ("$@" & echo $! > pid; wait; rm -f pid) &
    read -r wish; [ ! -f pid ] || kill -s "$signal" "$(cat pid)"
    [ ! -f paused ] || kill -s CONT $(cat paused); rm -f paused; wait
    [ "$wish" = keep ] || rm -rf "$home""#;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Durability {
    /// The vendor's default.
    Full,
    /// Never waits for the disk.
    Off,
    /// Nor for the kernel, so that even a kill takes its latest commits.
    Lazy,
}

/// How one vendor's server is set up and run. Commands start in the server's directory.
trait Vendor: Send + Sync {
    fn find(&self, program: &str) -> Option<PathBuf>;
    fn server_program(&self) -> &'static str;
    /// Stops it at once, as a crash would.
    fn signal(&self) -> &'static str;
    fn initialize(&self, server: &Server) -> Result<()>;
    fn arguments(&self, server: &Server) -> Vec<String>;
    /// Makes it serve TLS alone, with the files that [`Server::require_tls`] has put in its directory.
    fn tls_arguments(&self, server: &Server) -> Result<Vec<String>>;
    /// A client that runs `sql` as the administrator.
    fn administer(&self, server: &Server, sql: &str) -> Result<Command>;
    /// Returns the URL.
    fn create_database(&self, server: &Server, name: &str, password: &str) -> Result<String>;
}

pub struct Server {
    vendor: &'static dyn Vendor,
    durability: Durability,
    directory: TempDir,
    /// Who it runs as, if we are root.
    owner: Option<User>,
    port: u16,
    options: Vec<String>,
    tls_arguments: Vec<String>,
    keeper: Option<Child>,
    databases: AtomicU32,
}

fn vendor(engine: Engine) -> Result<&'static dyn Vendor> {
    match engine {
        Engine::Postgres => Ok(&postgres::Postgres),
        Engine::Mariadb => Ok(&mariadb::Mariadb),
        Engine::Sqlite | Engine::Db2 => bail!("there is no private {engine} server"),
    }
}

impl Server {
    pub(crate) fn is_installed(engine: Engine) -> bool {
        vendor(engine).is_ok_and(|vendor| vendor.find(vendor.server_program()).is_some())
    }

    pub fn start(engine: Engine, durability: Durability) -> Result<Self> {
        Self::start_with(engine, durability, Vec::new())
    }

    /// `options` go last on its command line, and so override ours.
    pub fn start_with(
        engine: Engine,
        durability: Durability,
        options: Vec<String>,
    ) -> Result<Self> {
        let directory = tempfile::Builder::new().prefix("hrdb-server-").tempdir()?;
        std::fs::set_permissions(
            directory.path(),
            std::os::unix::fs::PermissionsExt::from_mode(0o700),
        )?;
        let owner = Uid::effective()
            .is_root()
            .then(|| User::from_name("nobody")?.context("there is no user \"nobody\""))
            .transpose()?;
        if let Some(owner) = &owner {
            nix::unistd::chown(directory.path(), Some(owner.uid), Some(owner.gid))?;
        }
        let mut server = Self {
            vendor: vendor(engine)?,
            durability,
            directory,
            owner,
            port: 0,
            options,
            tls_arguments: Vec::new(),
            keeper: None,
            databases: AtomicU32::new(0),
        };
        server.vendor.initialize(&server)?;
        for tries_left in (0..PORT_TRIES).rev() {
            server.port = TcpListener::bind("127.0.0.1:0")?.local_addr()?.port();
            match server.resume() {
                Err(_) if tries_left > 0 => server.crash(),
                started => return started.map(|()| server),
            }
        }
        unreachable!("the last try returns")
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    /// The process from which all of its own descend, while it runs.
    pub fn ancestor(&self) -> Option<u32> {
        self.keeper.as_ref().map(Child::id)
    }

    /// One of the vendor's programs, such as `pgbench`.
    pub fn program(engine: Engine, name: &str) -> Result<PathBuf> {
        locate(vendor(engine)?, name)
    }

    /// An empty database, with an ordinary account that owns it. Returns its URL.
    pub fn create_database(&self) -> Result<String> {
        let name = format!("app{}", self.databases.fetch_add(1, Ordering::Relaxed));
        self.vendor.create_database(self, &name, &secrets::token())
    }

    /// Restarts it, so that it takes only TLS over TCP. It checks clients' certificates against
    /// `authority`.
    pub fn require_tls(&mut self, certificate: &Path, key: &Path, authority: &Path) -> Result<()> {
        for (name, source) in [("tls.crt", certificate), ("tls.key", key), ("ca.crt", authority)] {
            let copy = self.home().join(name);
            secrets::write(&copy, &std::fs::read_to_string(source)?)?;
            nix::unistd::chown(&copy, self.owner.as_ref().map(|owner| owner.uid), None)?;
        }
        self.tls_arguments = self.vendor.tls_arguments(self)?;
        self.crash();
        self.resume()
    }

    /// Stops it without warning, and keeps its files.
    pub fn crash(&mut self) {
        self.dismiss_keeper("keep");
    }

    /// Starts it on its port, and waits until it answers.
    pub fn resume(&mut self) -> Result<()> {
        let log_path = self.home().join("log");
        let log = File::create(&log_path)?;
        let mut keeper = self.unprivileged(Path::new("/bin/sh"));
        keeper.args(["-c", KEEPER, "sh", self.vendor.signal()]).arg(self.home());
        keeper
            .arg(locate(self.vendor, self.vendor.server_program())?)
            .args(self.vendor.arguments(self))
            .args(&self.tls_arguments)
            .args(&self.options);
        // In a group of its own, Ctrl-C does not end it before it has cleaned up.
        self.keeper = Some(
            keeper
                .process_group(0)
                .stdin(Stdio::piped())
                .stdout(log.try_clone()?)
                .stderr(log)
                .spawn()?,
        );

        let began = Instant::now();
        loop {
            std::thread::sleep(POLL);
            if self.administer("SELECT 1").is_ok() {
                return Ok(());
            }
            let is_alive = self.home().join("pid").exists() || began.elapsed() < 40 * POLL;
            ensure!(
                is_alive && began.elapsed() < START_TIME,
                "the server did not start:\n{}",
                std::fs::read_to_string(&log_path)?
            );
        }
    }

    fn dismiss_keeper(&mut self, wish: &str) {
        let Some(mut keeper) = self.keeper.take() else { return };
        drop(keeper.stdin.take().map(|mut input| writeln!(input, "{wish}")));
        drop(keeper.wait());
    }

    fn home(&self) -> &Path {
        self.directory.path()
    }

    fn command(&self, program: &str) -> Result<Command> {
        Ok(self.unprivileged(&locate(self.vendor, program)?))
    }

    /// The caller's environment must not point a client at some other server.
    fn unprivileged(&self, program: &Path) -> Command {
        let mut command = Command::new(program);
        command
            .current_dir(self.home())
            .env_clear()
            .env("PATH", "/usr/bin:/bin:/usr/sbin:/sbin")
            .env("HOME", self.home());
        if let Some(owner) = &self.owner {
            command.uid(owner.uid.as_raw()).gid(owner.gid.as_raw());
        }
        command
    }

    /// Runs SQL as the administrator.
    pub fn administer(&self, sql: &str) -> Result<()> {
        run(&mut self.vendor.administer(self, sql)?)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.dismiss_keeper("remove");
    }
}

/// A configuration for user and database `app`, on ports that the system chooses. `extra` goes
/// before the tables. A replica is a URL, or what [`through_odbc`] has made of one.
pub fn configuration(
    dialect: &str,
    password: &str,
    extra: &str,
    replicas: &[(&str, String)],
) -> String {
    let replicas: String = replicas
        .iter()
        .map(|(name, place)| {
            match place.strip_prefix("odbc:").and_then(|rest| rest.split_once(':')) {
                Some((engine, odbc)) => (name, format!("odbc = \"{odbc}\"\nengine = \"{engine}\"")),
                None => (name, format!("url = \"{place}\"")),
            }
        })
        .map(|(name, keys)| format!("\n[[replica]]\nname = \"{name}\"\n{keys}\n"))
        .collect();
    format!(
        "dialect = \"{dialect}\"\nlisten = \"127.0.0.1:0\"\ndatabase = \"app\"\ndata_dir = \"data\"\n{extra}\n\
         [admin]\nlisten = \"127.0.0.1:0\"\n\n[[user]]\nname = \"app\"\npassword = \"{password}\"\n{replicas}"
    )
}

/// The database at one of our URLs, reached through Debian's ODBC driver for it.
pub fn through_odbc(url: &str) -> Result<String> {
    Ok(match url.split([':', '/', '@']).collect::<Vec<&str>>()[..] {
        ["sqlite", ..] => {
            format!("odbc:sqlite:Driver=SQLite3;Database={}", &url["sqlite://".len()..])
        }
        [engine, _, _, user, password, host, port, database] => {
            let vendor = if engine == "mysql" { "MariaDB" } else { "PostgreSQL" };
            format!(
                "odbc:{engine}:Driver={{{vendor} Unicode}};Server={host};Port={port};Database={database};UID={user};PWD={password}"
            )
        }
        _ => bail!("it is not the URL of a private database"),
    })
}

fn locate(vendor: &dyn Vendor, program: &str) -> Result<PathBuf> {
    vendor
        .find(program)
        .with_context(|| format!("{program} is not installed: run deploy/install-dependencies"))
}

/// Looks in the PATH, and where servers are usually kept.
fn search_path(program: &str) -> Option<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    std::env::split_paths(&path)
        .chain(["/usr/sbin".into()])
        .map(|directory| directory.join(program))
        .find(|path| path.is_file())
}

fn run(command: &mut Command) -> Result<()> {
    let program = command.get_program().display().to_string();
    let output = command.output().with_context(|| format!("cannot run {program}"))?;
    ensure!(
        output.status.success(),
        "{program} failed:\n{}{}",
        String::from_utf8_lossy(&output.stdout),
        String::from_utf8_lossy(&output.stderr)
    );
    Ok(())
}
