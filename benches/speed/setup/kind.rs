//! The set-ups that are compared: what each is called, and of which databases it is made.

use clap::ValueEnum;
use hrdb_translators::{Dialect, Engine};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub enum Kind {
    /// One server, which is always measured
    Alone,
    /// The shepherd on three of the client's vendor
    Shepherd,
    /// The shepherd on PostgreSQL, MariaDB and SQLite
    Vendors,
    /// The shepherd on five of the client's vendor: f = 2
    Five,
    /// Pgpool-II in native replication mode over three PostgreSQL
    Pgpool,
    /// PgBouncer, pooling transactions before one PostgreSQL
    Pgbouncer,
    /// Three Galera nodes, with the clients on one
    Galera,
}

impl Kind {
    pub fn label(self) -> &'static str {
        match self {
            Self::Alone => "One server",
            Self::Shepherd => "HRDB, one vendor",
            Self::Vendors => "HRDB, three vendors",
            Self::Five => "HRDB, five replicas",
            Self::Pgpool => "Pgpool-II",
            Self::Pgbouncer => "PgBouncer",
            Self::Galera => "Galera",
        }
    }

    /// The client's vendor is first. SQLite has no server.
    pub(super) fn servers(self, dialect: Dialect) -> Vec<Engine> {
        let (own, other) = match dialect {
            Dialect::Postgres => (Engine::Postgres, Engine::Mariadb),
            Dialect::Mysql => (Engine::Mariadb, Engine::Postgres),
        };
        match self {
            Self::Alone | Self::Pgbouncer => vec![own],
            Self::Shepherd | Self::Pgpool | Self::Galera => vec![own; 3],
            Self::Vendors => vec![own, other],
            Self::Five => vec![own; 5],
        }
    }
}
