//! MariaDB. A batch goes out as one string of statements, which prepares and executes in SQL.

mod batch;
mod errors;
mod link;
mod login;
mod packet;
mod results;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use foldhash::HashMap;
use hrdb_translators::mariadb::{MAX_JOINED_BYTES, MAX_SORTED_CHARS, SQL_MODE};
use hrdb_translators::{Dialect, mysql};

pub(crate) use self::errors::classify_translated;
use self::link::{Head, Link};
pub(crate) use self::results::translated_row;
use crate::address::{Address, Server};
use crate::{
    Cancel, Connection, Failure, MAX_PREPARED, OwnRows, Ran, Settings, Survey, UNOPPOSED_LOCK_WAIT,
    Work,
};

const OLDEST_VERSION: [u16; 2] = [10, 6];
/// The server's default.
const PACKET_BYTES: usize = 16 << 20;
/// A server that does not sync at commit does so about once a second.
pub(crate) const FLUSH_WAIT: Duration = Duration::from_millis(100);
pub(crate) const FLUSH_TRIES: usize = 30;

pub(crate) struct Mariadb {
    link: Link,
    server: Server,
    /// The server's number for the connection.
    id: u32,
    version: String,
    settings: Settings,
    /// The number in the name of each prepared statement.
    prepared: HashMap<String, usize>,
    packet_bytes: usize,
    /// Where a client's own text runs, transactions are XA ones, in which a hidden COMMIT fails.
    xid: Option<String>,
    in_transaction: bool,
    /// What the connection's variables were last set to.
    variables: Arc<str>,
    lock_wait: Option<u64>,
}

pub(crate) async fn connect(server: &Server, settings: &Settings) -> Result<Mariadb, Failure> {
    let (link, id) = login::log_in(server, settings.dialect == Dialect::Postgres).await?;
    let mut connection = Mariadb {
        xid: (settings.dialect == Dialect::Mysql).then(|| format!("hrdb {id}")),
        link,
        server: server.clone(),
        id,
        version: String::new(),
        settings: settings.clone(),
        prepared: HashMap::default(),
        packet_bytes: 0,
        in_transaction: false,
        variables: Arc::default(),
        lock_wait: None,
    };
    match &connection.query("SELECT VERSION(), @@max_allowed_packet").await?.concat()[..] {
        [version, bytes] => {
            connection.version = version.split('-').next().unwrap_or_default().into();
            connection.packet_bytes = bytes.parse().map_err(Failure::lost)?;
        }
        _ => return Err(Failure::lost("it does not describe itself")),
    }
    connection.query(&setup(settings.dialect, settings.native_locks.is_some()).join("; ")).await?;
    Ok(connection)
}

impl Drop for Mariadb {
    fn drop(&mut self) {
        self.link.quit();
    }
}

/// Fixes every variable that could change an answer. `dialect` is that of the SQL's meaning: with
/// PostgreSQL's, it comes from our own writer.
pub(crate) fn setup(dialect: Dialect, serializable: bool) -> [String; 3] {
    let (collation, meaning) = match dialect {
        Dialect::Postgres => (
            "utf8mb4_nopad_bin",
            format!(
                "sql_mode = '{SQL_MODE}', div_precision_increment = 30, max_recursive_iterations = {}",
                u32::MAX
            ),
        ),
        Dialect::Mysql => (
            "utf8mb4_general_ci",
            format!(
                "sql_mode = '{}', div_precision_increment = 4, explicit_defaults_for_timestamp = 1",
                mysql::SQL_MODE
            ),
        ),
    };
    [
        format!("SET NAMES utf8mb4 COLLATE {collation}"),
        format!("SET SESSION TRANSACTION ISOLATION LEVEL {}", if serializable { "SERIALIZABLE" } else { "READ COMMITTED" }),
        format!(
            "SET SESSION {meaning}, time_zone = '+00:00', autocommit = 1, max_sort_length = {},
             group_concat_max_len = {MAX_JOINED_BYTES},
             sort_buffer_size = GREATEST(@@sort_buffer_size, 2097152), sql_select_limit = DEFAULT,
             default_storage_engine = InnoDB, foreign_key_checks = 1, unique_checks = 1, check_constraint_checks = 1,
             auto_increment_increment = 1, auto_increment_offset = 1, lc_messages = 'en_US', sql_safe_updates = 0,
             max_statement_time = 0, wait_timeout = 31536000, innodb_lock_wait_timeout = 0, lock_wait_timeout = 10",
            4 * MAX_SORTED_CHARS
        ),
    ]
}

/// A MySQL client's tables take the database's collation. A dump does not bring that along.
pub(crate) const FIX_COLLATION: &str =
    "ALTER DATABASE CHARACTER SET utf8mb4 COLLATE utf8mb4_general_ci";
pub(crate) const WRONG_COLLATION: &str = "SELECT 1 FROM information_schema.schemata
    WHERE schema_name = DATABASE() AND default_collation_name <> 'utf8mb4_general_ci'";

/// The tables for DDL, which cannot be rolled back.
pub(crate) fn bookkeeping() -> Vec<String> {
    let statements = [
        FIX_COLLATION,
        "CREATE TABLE IF NOT EXISTS hrdb_progress (barrier BIGINT PRIMARY KEY, steps BIGINT NOT NULL, fingerprint TEXT NOT NULL)",
        "CREATE TABLE IF NOT EXISTS hrdb_outcome (id BIGINT PRIMARY KEY, barrier BIGINT NOT NULL, error TEXT NOT NULL)",
    ];
    statements.map(Into::into).into()
}

struct Kill(Server, u32);

#[async_trait]
impl Cancel for Kill {
    async fn cancel(&self) -> Result<(), Failure> {
        let (mut link, _) = login::log_in(&self.0, false).await?;
        link.query(&format!("KILL QUERY {}", self.1))?;
        let killed = link.skip_rest().await;
        link.quit();
        Ok(killed?)
    }

    fn renew(&mut self, address: &Address) {
        if let Address::Mariadb(server) = address {
            self.0 = server.clone();
        }
    }
}

#[async_trait]
impl Connection for Mariadb {
    async fn run(&mut self, work: Work) -> Result<Ran, Failure> {
        // Names are used again from the start, which replaces the statements that had them.
        if self.prepared.len() >= MAX_PREPARED {
            self.prepared.clear();
        }
        batch::run(self, &work).await
    }

    async fn open_snapshot(&mut self) -> Result<(), Failure> {
        self.in_transaction = true;
        let begin = self.xid.as_ref().map_or("BEGIN".into(), |xid| format!("XA START '{xid}'"));
        // InnoDB takes it at the first read.
        let sql = format!(
            "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ; {begin}; SELECT count(*) FROM hrdb_meta"
        );
        self.query(&sql).await.map(drop)
    }

    async fn rollback(&mut self) -> Result<(), Failure> {
        let Some(xid) = self.xid.clone() else { return self.query("ROLLBACK").await.map(drop) };
        // After a deadlock it has ended already, and after a cancel it may never have begun.
        let steps =
            if std::mem::take(&mut self.in_transaction) { &["END", "ROLLBACK"][..] } else { &[] };
        let mut is_in_doubt = false;
        for step in steps {
            is_in_doubt = match self.query(&format!("XA {step} '{xid}'")).await {
                Err(lost @ Failure::Lost(_)) => return Err(lost),
                ended => ended.is_err(),
            };
        }
        let is_open = is_in_doubt && self.query("SELECT @@in_transaction").await? != [["0"]];
        if is_open { Err(Failure::lost("it would not roll back")) } else { Ok(()) }
    }

    fn canceller(&self) -> Box<dyn Cancel> {
        Box::new(Kill(self.server.clone(), self.id))
    }

    async fn query(&mut self, sql: &str) -> Result<Vec<Vec<String>>, Failure> {
        self.own_rows(sql).await.map_err(|error| {
            errors::classify(error, Dialect::Mysql)
                .map_or_else(|failure| failure, Failure::Declined)
        })
    }

    async fn commit_durably(&mut self, statements: &[String]) -> Result<(), Failure> {
        self.lock_wait = None;
        let (wait, statements) = (UNOPPOSED_LOCK_WAIT.as_secs(), statements.join("; "));
        let sql = format!("SET innodb_lock_wait_timeout = {wait}; BEGIN; {statements}; COMMIT");
        if let Err(failure) = self.query(&sql).await {
            return self.query("ROLLBACK").await.and(Err(failure));
        }
        let written = self.log_position("Innodb_lsn_current").await?;
        for _ in 0..FLUSH_TRIES {
            if self.log_position("Innodb_lsn_flushed").await? >= written {
                return Ok(());
            }
            tokio::time::sleep(FLUSH_WAIT).await;
        }
        Err(Failure::Blocked)
    }

    async fn survey(&mut self) -> Result<Survey, Failure> {
        const TABLES: &str =
            "SELECT table_name FROM information_schema.tables WHERE table_schema = DATABASE()";
        const FACTS: &str = "SELECT @@max_allowed_packet, @@read_only, @@log_bin AND @@binlog_format = 'STATEMENT', @@innodb_page_size";
        const NEEDED: [&str; 9] = [
            "SELECT",
            "INSERT",
            "UPDATE",
            "DELETE",
            "CREATE",
            "DROP",
            "ALTER",
            "INDEX",
            "REFERENCES",
        ];
        let version = Vec::from_iter(self.version.split('.').map_while(|part| part.parse().ok()));
        let facts: Vec<usize> =
            self.query(FACTS).await?.concat().iter().filter_map(|fact| fact.parse().ok()).collect();
        let [packet_bytes, read_only, logs_statements, page_bytes] = facts[..] else {
            return Err(Failure::lost("it does not describe itself"));
        };
        let grants = self.query("SHOW GRANTS").await?.concat().join(" ");
        let is_granted = grants.contains("ALL PRIVILEGES")
            || NEEDED.iter().all(|privilege| grants.contains(privilege));
        let checks = [
            (
                version[..] >= OLDEST_VERSION[..],
                "its version is too old: use MariaDB 10.6 or later",
            ),
            (is_granted, "the account lacks privileges: GRANT ALL on the database"),
            (
                packet_bytes >= PACKET_BYTES,
                "max_allowed_packet is below its default: set it to 16M or more",
            ),
            (page_bytes >= 16 << 10, "innodb_page_size is below its default of 16k"),
            (read_only == 0, "it is read-only"),
            (
                logs_statements == 0,
                "binlog_format = STATEMENT rules out READ COMMITTED: use MIXED or ROW",
            ),
        ];
        let (own, tables): (Vec<String>, Vec<String>) = self
            .query(TABLES)
            .await?
            .concat()
            .into_iter()
            .partition(|table| table.starts_with("hrdb_"));
        Ok(Survey {
            version: format!("MariaDB {}", self.version),
            problems: checks
                .into_iter()
                .filter(|(holds, _)| !holds)
                .map(|(_, problem)| problem.into())
                .collect(),
            locale: None,
            tables,
            has_ledger: own.iter().any(|table| table == "hrdb_meta"),
        })
    }
}

impl Mariadb {
    /// The rows of the first statement.
    async fn own_rows(&mut self, sql: &str) -> packet::Result<Vec<Vec<String>>> {
        let text =
            |cell: Option<&[u8]>| String::from_utf8_lossy(cell.unwrap_or_default()).into_owned();
        let mut own = OwnRows::default();
        self.link.query(sql)?;
        if let Head::Rows(width) = self.link.head().await? {
            self.link.skip_fields(width).await?;
            while let Some(cells) = self.link.row(width).await? {
                own.push(cells.map(text).collect())?;
            }
        }
        self.link.skip_rest().await.map(|()| own.rows)
    }

    async fn log_position(&mut self, variable: &str) -> Result<u64, Failure> {
        let row = self.query(&format!("SHOW GLOBAL STATUS LIKE '{variable}'")).await?.concat();
        row.get(1)
            .and_then(|position| position.parse().ok())
            .ok_or_else(|| Failure::lost(format!("it has no {variable}")))
    }
}
