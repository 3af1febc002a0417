//! MariaDB. A batch goes out as one string of statements, which prepares and executes in SQL.

mod batch;
mod errors;

use std::collections::HashMap;
use std::time::Duration;

use async_trait::async_trait;
use hrdb_translators::mariadb::SQL_MODE;
use mysql_async::prelude::Queryable;
use mysql_async::{Conn, OptsBuilder, Row};

use crate::address::Server;
use crate::{Connection, Failure, Ran, Settings, Survey, Work};

const OLDEST_VERSION: (u16, u16) = (10, 6);
/// The server's default.
const PACKET_BYTES: usize = 16 << 20;
/// A server that does not sync at commit does so about once a second.
const FLUSH_WAIT: Duration = Duration::from_millis(100);
const FLUSH_TRIES: usize = 30;

pub(crate) struct Mariadb {
    conn: Conn,
    settings: Settings,
    /// The number in the name of each prepared statement.
    prepared: HashMap<String, usize>,
}

pub(crate) async fn connect(server: &Server, settings: &Settings) -> Result<Mariadb, Failure> {
    let options = OptsBuilder::default()
        .ip_or_hostname(&server.host)
        .tcp_port(server.port)
        .user(Some(&server.user))
        .pass(Some(&server.password))
        .db_name(Some(&server.database))
        .prefer_socket(false)
        .client_found_rows(true);
    let mut conn = Conn::new(options).await.map_err(errors::lost)?;
    let version: Option<String> =
        conn.query_first("SELECT VERSION()").await.map_err(errors::lost)?;
    if !version.is_some_and(|version| version.contains("MariaDB")) {
        return Err(Failure::lost(
            "it is not MariaDB, and translation for Oracle's MySQL is not built yet",
        ));
    }
    // InnoDB locks more than the shepherd does. Waiting there would only delay the rollback that
    // clears the way, so it does not wait at all.
    let setup = format!(
        "SET NAMES utf8mb4 COLLATE utf8mb4_nopad_bin;
         SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED;
         SET SESSION sql_mode = '{SQL_MODE}', time_zone = '+00:00', autocommit = 1, div_precision_increment = 30,
             max_sort_length = 32768, sort_buffer_size = GREATEST(@@sort_buffer_size, 2097152), sql_select_limit = DEFAULT,
             default_storage_engine = InnoDB, foreign_key_checks = 1, unique_checks = 1, check_constraint_checks = 1,
             sql_safe_updates = 0, max_statement_time = 0, wait_timeout = 31536000, innodb_lock_wait_timeout = 0,
             lock_wait_timeout = 10"
    );
    let mut connection = Mariadb { conn, settings: settings.clone(), prepared: HashMap::new() };
    connection.query(&setup).await?;
    Ok(connection)
}

/// How far a transaction with DDL has got, since that cannot be rolled back.
pub(crate) fn bookkeeping() -> Vec<String> {
    vec!["CREATE TABLE IF NOT EXISTS hrdb_progress (barrier BIGINT PRIMARY KEY, steps BIGINT NOT NULL)".into()]
}

#[async_trait]
impl Connection for Mariadb {
    async fn run(&mut self, work: Work) -> Result<Ran, Failure> {
        batch::run(self, &work).await
    }

    async fn rollback(&mut self) -> Result<(), Failure> {
        self.query("ROLLBACK; DO RELEASE_ALL_LOCKS()").await.map(drop)
    }

    async fn query(&mut self, sql: &str) -> Result<Vec<Vec<String>>, Failure> {
        let failure =
            |error| errors::classify(error).map_or_else(|failure| failure, Failure::Declined);
        let mut result = self.conn.query_iter(sql).await.map_err(failure)?;
        let rows: Vec<Row> = result.collect().await.map_err(failure)?;
        result.drop_result().await.map_err(failure)?;
        let text =
            |cell: Option<&[u8]>| String::from_utf8_lossy(cell.unwrap_or_default()).into_owned();
        Ok(rows
            .iter()
            .map(|row| (0..row.len()).map(|index| text(cell(row, index))).collect())
            .collect())
    }

    async fn commit_durably(&mut self, statements: &[String]) -> Result<(), Failure> {
        if let Err(failure) = self.query(&format!("BEGIN; {}; COMMIT", statements.join("; "))).await
        {
            return self.rollback().await.and(Err(failure));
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
        let (major, minor, patch) = self.conn.server_version();
        let facts: Vec<usize> =
            self.query(FACTS).await?.concat().iter().filter_map(|fact| fact.parse().ok()).collect();
        let [packet_bytes, read_only, logs_statements, page_bytes] = facts[..] else {
            return Err(Failure::lost("it does not describe itself"));
        };
        let grants = self.query("SHOW GRANTS").await?.concat().join(" ");
        let is_granted = grants.contains("ALL PRIVILEGES")
            || NEEDED.iter().all(|privilege| grants.contains(privilege));
        let checks = [
            ((major, minor) >= OLDEST_VERSION, "its version is too old: use MariaDB 10.6 or later"),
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
            version: format!("MariaDB {major}.{minor}.{patch}"),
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
    async fn log_position(&mut self, variable: &str) -> Result<u64, Failure> {
        let row = self.query(&format!("SHOW GLOBAL STATUS LIKE '{variable}'")).await?.concat();
        row.get(1)
            .and_then(|position| position.parse().ok())
            .ok_or_else(|| Failure::lost(format!("it has no {variable}")))
    }
}

/// In the text protocol, every value but NULL comes as bytes.
fn cell(row: &Row, index: usize) -> Option<&[u8]> {
    match row.as_ref(index)? {
        mysql_async::Value::Bytes(bytes) => Some(bytes),
        _ => None,
    }
}
