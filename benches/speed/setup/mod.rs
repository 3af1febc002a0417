//! A running set-up: private servers, and whatever stands between them and the clients.
//!
//! Every replica has a server of its own, with its vendor's default buffers and durability. The
//! exceptions are that a lone MariaDB is SERIALIZABLE, and that one behind the shepherd leaves
//! syncing to the shepherd's log. Dropping a set-up stops all of it.

mod galera;
mod kind;
mod proxy;
mod relay;

use std::net::TcpListener;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use hrdb::admin;
use hrdb::private::{self, Durability, Server};
use hrdb_translators::{Dialect, Engine};

pub use self::kind::Kind;
use self::proxy::Proxy;
use self::relay::Relay;
use crate::connection::{Rows, at_port, query};
use crate::rig::{PASSWORD, Shepherd};

pub const SHEPHERD: &str = "shepherd";
const REPLICA_NAMES: [&str; 5] = ["a", "b", "c", "d", "e"];
const POLL: Duration = Duration::from_millis(5);

/// How a set-up departs from the defaults.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Variation {
    /// Added to each round trip to a server, from the shepherd or else from the clients.
    pub delay: Option<Duration>,
    /// The shepherd's `limits.connections`.
    pub connections: Option<usize>,
}

enum Front {
    Nothing,
    Galera,
    Proxy(Proxy),
    Shepherd(Box<Shepherd>),
}

pub struct SetUp {
    /// Where clients connect.
    pub url: String,
    pub dialect: Dialect,
    // Before the servers, so that it is stopped first.
    front: Front,
    relays: Vec<Relay>,
    variation: Variation,
    pub servers: Vec<Server>,
    /// One on each server, and last perhaps SQLite's.
    databases: Vec<String>,
}

impl SetUp {
    pub fn start(kind: Kind, dialect: Dialect, hrdb: &Path) -> Result<Self> {
        let start = |engine| match (kind, engine) {
            (Kind::Alone, Engine::Mariadb) => {
                start_server(engine, Durability::Full, &["--transaction-isolation=SERIALIZABLE"])
            }
            (_, Engine::Mariadb) => start_server(engine, Durability::Off, &[]),
            _ => start_server(engine, Durability::Full, &[]),
        };
        let start_all = || kind.servers(dialect).into_iter().map(start).collect::<Result<Vec<_>>>();
        let (servers, databases, front) = match kind {
            Kind::Galera => {
                let (servers, databases) = galera::start()?;
                (servers, databases, Front::Galera)
            }
            Kind::Pgpool | Kind::Pgbouncer => {
                let (servers, password) = (start_all()?, format!("{:x}", fastrand::u128(..)));
                let databases = proxy::create_databases(&servers, &password)?;
                let proxy = match kind {
                    Kind::Pgpool => Proxy::pgpool(&servers, &password)?,
                    _ => Proxy::pgbouncer(&servers[0], &password)?,
                };
                (servers, databases, Front::Proxy(proxy))
            }
            Kind::Alone | Kind::Shepherd | Kind::Vendors | Kind::Five => {
                let servers = start_all()?;
                let mut databases =
                    servers.iter().map(Server::create_database).collect::<Result<Vec<_>>>()?;
                databases.extend((kind == Kind::Vendors).then(|| "sqlite://c.db".into()));
                let front = match kind {
                    Kind::Alone => Front::Nothing,
                    _ => {
                        let text = configuration(dialect, None, &databases);
                        Front::Shepherd(Shepherd::launch(hrdb, &text)?.into())
                    }
                };
                (servers, databases, front)
            }
        };
        let url = front.url(dialect, &databases)?;
        let (relays, variation) = Default::default();
        Ok(Self { url, dialect, front, relays, variation, servers, databases })
    }

    /// Keeps the data. A shepherd is restarted for it.
    pub fn vary(&mut self, variation: Variation) -> Result<()> {
        if variation == self.variation {
            return Ok(());
        }
        let (mut routes, mut relays) = (self.databases.clone(), Vec::new());
        if let Some(delay) = variation.delay {
            for (route, server) in routes.iter_mut().zip(&self.servers) {
                let relay = Relay::start(server.port(), delay)?;
                *route = at_port(route, relay.port)?;
                relays.push(relay);
            }
        }
        match &mut self.front {
            Front::Nothing => {}
            Front::Shepherd(shepherd) => {
                shepherd.restart(&configuration(self.dialect, variation.connections, &routes))?;
            }
            Front::Galera | Front::Proxy(_) => bail!("only a shepherd or a lone server is varied"),
        }
        self.url = self.front.url(self.dialect, &routes)?;
        (self.relays, self.variation) = (relays, variation);
        Ok(())
    }

    pub fn shepherd(&self) -> Option<&Shepherd> {
        match &self.front {
            Front::Shepherd(shepherd) => Some(shepherd),
            _ => None,
        }
    }

    pub fn status(&self) -> Result<admin::Status> {
        admin::fetch_status(&self.shepherd().context("there is no shepherd")?.config)
    }

    /// The name of each part that is running, and the process from which it descends.
    pub fn processes(&self) -> Vec<(String, u32)> {
        let front = match &self.front {
            Front::Nothing | Front::Galera => None,
            Front::Proxy(proxy) => Some((proxy.name.into(), proxy.ancestor())),
            Front::Shepherd(shepherd) => Some((SHEPHERD.into(), shepherd.id())),
        };
        let servers = self.servers.iter().zip(REPLICA_NAMES);
        let running = servers
            .filter_map(|(server, name)| Some((format!("server {name}"), server.ancestor()?)));
        front.into_iter().chain(running).collect()
    }

    /// Waits until the slowest replica that is running has caught up.
    pub fn settle(&self) -> Result<()> {
        match &self.front {
            Front::Nothing | Front::Proxy(_) => Ok(()),
            Front::Galera => galera::settle(&self.databases),
            Front::Shepherd(shepherd) => shepherd.settled_without(self.servers_down()).map(drop),
        }
    }

    fn servers_down(&self) -> usize {
        self.servers.iter().filter(|server| server.ancestor().is_none()).count()
    }

    /// Does now what PostgreSQL would otherwise do about a load during somebody's turn.
    pub fn quieten(&self) -> Result<()> {
        self.settle()?;
        for (server, url) in self.servers.iter().zip(&self.databases) {
            if url.starts_with("postgres:") {
                query(url, "VACUUM ANALYZE")?;
                server.administer("CHECKPOINT")?;
            }
        }
        Ok(())
    }

    /// Says how its running replicas compare, if it has several. For a shepherd, any difference or
    /// disagreement is an error.
    pub fn compare_replicas(&self) -> Result<Option<String>> {
        self.settle()?;
        if let Some(shepherd) = self.shepherd() {
            let (verified, status) = (admin::verify(&shepherd.config)?, self.status()?);
            let down = self.servers_down();
            let is_whole = verified.ok || (down > 0 && verified.not_compared.len() == down);
            ensure!(is_whole && verified.differences.is_empty(), "unequal replicas: {verified:?}");
            let is_unanimous = status.replicas.iter().all(|replica| replica.disagreements == 0);
            ensure!(is_unanimous, "a replica was outvoted: {status:?}");
            return Ok(Some("equal".into()));
        }
        let [first, _, ..] = &self.databases[..] else { return Ok(None) };
        let listing = match self.dialect {
            Dialect::Postgres => "SELECT tablename FROM pg_tables WHERE schemaname = 'public'",
            Dialect::Mysql => "SHOW TABLES",
        };
        let mut unequal = Vec::new();
        for table in query(first, listing)?.into_iter().flatten() {
            let checksum = match self.dialect {
                Dialect::Postgres => {
                    format!("SELECT count(*), sum(hashtextextended(t::text, 0)) FROM {table} t")
                }
                Dialect::Mysql => format!("CHECKSUM TABLE {table}"),
            };
            let sums = self.databases.iter().map(|url| query(url, &checksum));
            if sums.collect::<Result<Vec<Rows>>>()?.windows(2).any(|pair| pair[0] != pair[1]) {
                unequal.push(table);
            }
        }
        Ok(Some(match &unequal[..] {
            [] => "equal".into(),
            tables => format!("differ in {}", tables.join(", ")),
        }))
    }
}

impl Front {
    fn url(&self, dialect: Dialect, databases: &[String]) -> Result<String> {
        Ok(match self {
            Self::Nothing | Self::Galera => databases[0].clone(),
            Self::Proxy(proxy) => proxy.url.clone(),
            Self::Shepherd(shepherd) => {
                format!("{}://app:{PASSWORD}@{}/app", scheme(dialect), shepherd.settled()?.listen)
            }
        })
    }
}

fn scheme(dialect: Dialect) -> &'static str {
    match dialect {
        Dialect::Postgres => "postgres",
        Dialect::Mysql => "mysql",
    }
}

fn configuration(dialect: Dialect, connections: Option<usize>, databases: &[String]) -> String {
    let limits = connections.map(|limit| format!("[limits]\nconnections = {limit}"));
    let replicas = Vec::from_iter(REPLICA_NAMES.into_iter().zip(databases.iter().cloned()));
    private::configuration(scheme(dialect), PASSWORD, &limits.unwrap_or_default(), &replicas)
}

fn start_server(engine: Engine, durability: Durability, options: &[&str]) -> Result<Server> {
    // The vendor's default, which private servers shrink, and what the shepherd's tables have.
    const MARIADB: [&str; 2] = ["--innodb-log-file-size=96M", "--character-set-server=utf8mb4"];
    let own = MARIADB.into_iter().filter(|_| engine == Engine::Mariadb);
    let options = options.iter().copied().chain(own).map(Into::into).collect();
    Server::start_with(engine, durability, options)
}

fn free_port() -> Result<u16> {
    Ok(TcpListener::bind("127.0.0.1:0")?.local_addr()?.port())
}

/// Tries until it succeeds, or gives the last error.
fn wait_for(limit: Duration, mut attempt: impl FnMut() -> Result<()>) -> Result<()> {
    let began = Instant::now();
    loop {
        match attempt() {
            Err(_) if began.elapsed() < limit => std::thread::sleep(POLL),
            result => return result,
        }
    }
}
