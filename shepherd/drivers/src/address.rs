//! Where a replica is.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use hrdb_translators::{Dialect, Engine, Target};
use percent_encoding::percent_decode_str;
use url::Url;

use crate::deferred::Deferring;
use crate::odbc::Source;
use crate::tls::Tls;
use crate::{Connection, Failure, Settings, mariadb, odbc, postgres, sqlite};

/// Prints without its password.
#[derive(Clone)]
pub enum Address {
    Postgres(Server),
    Mariadb(Server),
    Sqlite(PathBuf),
    Odbc(Source),
}

#[derive(Clone)]
pub struct Server {
    pub(crate) host: String,
    pub(crate) port: u16,
    pub(crate) user: String,
    pub(crate) password: String,
    pub(crate) database: String,
    pub(crate) tls: Option<Arc<Tls>>,
}

impl Address {
    /// Whether its connections can [open a snapshot](crate::Connection::open_snapshot).
    pub fn has_snapshots(&self) -> bool {
        !matches!(self, Self::Odbc(_))
    }

    /// The error never repeats the URL, which may hold a password.
    pub fn parse(url: &str) -> Result<Self, String> {
        Self::parse_from(url, Path::new(""))
    }

    /// Relative paths start from `home`.
    pub fn parse_from(url: &str, home: &Path) -> Result<Self, String> {
        match url.split_once("://") {
            Some(("postgres" | "postgresql", _)) => {
                Server::parse(url, 5432, home).map(Self::Postgres)
            }
            Some(("mysql" | "mariadb", _)) => Server::parse(url, 3306, home).map(Self::Mariadb),
            Some(("sqlite", "" | "/" | ":memory:" | "/:memory:")) => {
                Err("it needs a file, as in sqlite:///var/lib/hrdb/lite.db".into())
            }
            Some(("sqlite", path)) => Ok(Self::Sqlite(home.join(decode(path)?))),
            _ => Err("it must start with postgres://, mysql:// or sqlite://".into()),
        }
    }

    /// The error never repeats the connection string.
    pub fn odbc(connection_string: &str, engine: Engine) -> Result<Self, String> {
        Source::parse(connection_string, engine).map(Self::Odbc)
    }

    /// The same server, with a password that was not written in its URL.
    pub fn with_password(mut self, password: String) -> Result<Self, &'static str> {
        match &mut self {
            Self::Postgres(server) | Self::Mariadb(server) if server.password.is_empty() => {
                server.password = password;
                Ok(self)
            }
            Self::Postgres(_) | Self::Mariadb(_) => Err("it has a password too: remove one"),
            Self::Sqlite(_) | Self::Odbc(_) => Err("it takes no password: remove that"),
        }
    }

    pub fn engine(&self) -> Engine {
        match self {
            Self::Postgres(_) => Engine::Postgres,
            Self::Mariadb(_) => Engine::Mariadb,
            Self::Sqlite(_) => Engine::Sqlite,
            Self::Odbc(source) => source.engine,
        }
    }

    /// What it is given, of a client's statements in this dialect.
    pub fn target(&self, dialect: Dialect) -> Target {
        match (self, dialect) {
            (Self::Postgres(_), Dialect::Postgres) | (Self::Mariadb(_), Dialect::Mysql) => {
                Target::Native
            }
            (Self::Postgres(_), _) => Target::Postgres,
            (Self::Mariadb(_), _) => Target::Mariadb,
            (Self::Sqlite(_), _) => Target::Sqlite,
            (Self::Odbc(source), _) => source.target(),
        }
    }

    /// What the server calls the database and the user.
    pub fn names(&self) -> Option<(&str, &str)> {
        let (Self::Postgres(server) | Self::Mariadb(server)) = self else { return None };
        Some((&server.database, &server.user))
    }

    /// An ODBC driver's own encryption is not known here.
    pub fn has_tls(&self) -> bool {
        matches!(self, Self::Postgres(server) | Self::Mariadb(server) if server.tls.is_some())
    }

    /// The same for two addresses of one database.
    pub fn place(&self) -> String {
        match self {
            Self::Postgres(server) | Self::Mariadb(server) => {
                format!("{}:{}/{}", server.host, server.port, server.database)
            }
            Self::Sqlite(path) => path.display().to_string(),
            Self::Odbc(source) => source.place(),
        }
    }

    pub async fn connect(&self, settings: &Settings) -> Result<Box<dyn Connection>, Failure> {
        let connection: Box<dyn Connection> = match self {
            Self::Postgres(server) => Box::new(postgres::connect(server, settings).await?),
            Self::Mariadb(server) => Box::new(mariadb::connect(server, settings).await?),
            Self::Sqlite(path) => Box::new(sqlite::connect(path, settings).await?),
            Self::Odbc(source) => Box::new(odbc::connect(source, settings).await?),
        };
        Ok(Box::new(Deferring::new(connection, self.engine(), self.target(settings.dialect))))
    }
}

impl Server {
    fn parse(url: &str, default_port: u16, home: &Path) -> Result<Self, String> {
        const FORM: &str = "write it as scheme://user:password@host:port/database, with %XX for special characters";
        let url = Url::parse(url).map_err(|error| format!("{error}; {FORM}"))?;
        // Not as a form is decoded: a plus in a file's name is a plus.
        let options = url.query().unwrap_or_default().split_terminator('&').map(|option| {
            let (name, value) = option.split_once('=').unwrap_or((option, ""));
            Ok((decode(name)?, decode(value)?))
        });
        let server = Self {
            host: decode(url.host_str().unwrap_or_default().trim_matches(['[', ']']))?,
            port: url.port().unwrap_or(default_port),
            user: decode(url.username())?,
            password: decode(url.password().unwrap_or_default())?,
            database: decode(url.path().trim_start_matches('/'))?,
            tls: Tls::of(options.collect::<Result<_, String>>()?, home)?.map(Arc::new),
        };
        let parts =
            [("host", &server.host), ("user", &server.user), ("database", &server.database)];
        match parts.iter().find(|(_, value)| value.is_empty()) {
            Some((part, _)) => Err(format!("it names no {part}; {FORM}")),
            None => Ok(server),
        }
    }
}

fn decode(part: &str) -> Result<String, String> {
    percent_decode_str(part)
        .decode_utf8()
        .map(Into::into)
        .map_err(|_| "a %XX in it is not UTF-8".into())
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} at {}", self.engine(), self.place())
    }
}

impl fmt::Debug for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
