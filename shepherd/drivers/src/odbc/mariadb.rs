//! MariaDB, through its Connector/ODBC.

use std::time::Duration;

use hrdb_translators::{Dialect, Engine, SqlError, Target, Type, Value, code, mariadb};

use super::Source;
use super::errors::Diagnostic;
use super::profile::{Bound, Profile, Questions};
use super::session::Session;
use crate::mariadb::{FLUSH_TRIES, FLUSH_WAIT, classify_translated, setup, translated_row};
use crate::{Failure, Settings};

// Bits of the connector's OPTION.
const FOUND_ROWS: u32 = 1 << 1;
const FORWARD_ONLY: u32 = 1 << 21;

pub(super) struct Mariadb;

impl Profile for Mariadb {
    fn target(&self) -> Target {
        Target::Mariadb
    }

    fn product(&self) -> &'static str {
        "mariadb"
    }

    /// A connection that came back by itself would have lost its transaction unnoticed.
    fn attributes(&self, _: &Source) -> Vec<(&'static str, String)> {
        let options = (FOUND_ROWS | FORWARD_ONLY).to_string();
        vec![
            ("OPTIONS", options.clone()),
            ("OPTION", options),
            ("AUTO_RECONNECT", "0".into()),
            ("CHARSET", "utf8mb4".into()),
        ]
    }

    /// Whatever the client's dialect, the SQL is our own writer's. The connector keeps SET NAMES
    /// to itself, and has set the character set.
    fn setup(&self, settings: &Settings) -> Vec<String> {
        let [_names, isolation, variables] =
            setup(Dialect::Postgres, settings.native_locks.is_some());
        vec!["SET collation_connection = utf8mb4_nopad_bin".into(), isolation, variables]
    }

    fn measure(&self, text: &str) -> String {
        format!("SELECT LENGTH({text}), {text}")
    }

    fn questions(&self) -> Questions {
        Questions {
            version: "SELECT CONCAT('MariaDB ', SUBSTRING_INDEX(VERSION(), '-', 1))",
            tables: "SELECT table_name FROM information_schema.tables WHERE table_schema = DATABASE()",
            needs: &[
                (
                    "SELECT 1 FROM DUAL WHERE DATABASE() IS NOT NULL",
                    "no database is named: add Database= to its odbc",
                ),
                (
                    "SELECT 1 FROM DUAL WHERE 1 /*M!100600 + 1 */ = 2",
                    "its version is too old: use MariaDB 10.6 or later",
                ),
                (
                    "SELECT 1 FROM DUAL WHERE @@max_allowed_packet >= 16777216 AND @@innodb_page_size >= 16384",
                    "max_allowed_packet or innodb_page_size is below its default: use 16M and 16k, or more",
                ),
                ("SELECT 1 FROM DUAL WHERE NOT @@read_only", "it is read-only"),
                (
                    "SELECT 1 FROM DUAL WHERE NOT (@@log_bin AND @@binlog_format = 'STATEMENT')",
                    "binlog_format = STATEMENT rules out READ COMMITTED: use MIXED or ROW",
                ),
            ],
        }
    }

    fn classify(&self, diagnostic: &Diagnostic) -> Result<SqlError, Failure> {
        match u16::try_from(diagnostic.number) {
            // The client library's own errors, which are about the connection.
            Ok(2000..3000) => Err(diagnostic.lost()),
            Ok(number @ 1..) => classify_translated(number, &diagnostic.message),
            _ => Err(diagnostic.declined(Engine::Mariadb, code::NOT_SUPPORTED)),
        }
    }

    fn literal(&self, value: &Value) -> Result<String, SqlError> {
        mariadb::literal(value)
    }

    /// The connector sends a decimal as text, with which MariaDB would compute in floats.
    fn bind(&self, value: &Value) -> Result<Bound, SqlError> {
        match value {
            Value::Decimal(_) | Value::Bytes(_) | Value::Float(_) => {
                mariadb::literal(value).map(Bound::Spliced)
            }
            other => Ok(Bound::plain(other)),
        }
    }

    fn read(&self, columns: &[Type], cells: &[Option<&[u8]>]) -> Vec<Value> {
        translated_row(columns, |index| *cells.get(index)?)
    }

    /// DDL ends a transaction. With autocommit off, what followed would wait for a commit.
    fn begin(&self) -> Option<&'static str> {
        Some("BEGIN")
    }

    fn lock_wait(&self, wait: Duration) -> Option<String> {
        Some(format!("SET innodb_lock_wait_timeout = {}", wait.as_secs()))
    }

    /// If the connector finds its connection idle, SQLCancel frees the result that is being read.
    fn interruption(&self) -> Option<&'static str> {
        Some("SELECT CONCAT('KILL QUERY ', CONNECTION_ID())")
    }

    fn commit_durably(&self, session: &mut Session, statements: &[String]) -> Result<(), Failure> {
        session.transact(statements)?;
        let mut position = |which: &str| {
            let row = session.query(&format!("SHOW GLOBAL STATUS LIKE 'Innodb_lsn_{which}'"))?;
            let position = row.concat().pop().and_then(|text| text.parse::<u64>().ok());
            position.ok_or_else(|| Failure::lost("it does not say how far its log is flushed"))
        };
        let written = position("current")?;
        for _ in 0..FLUSH_TRIES {
            if position("flushed")? >= written {
                return Ok(());
            }
            std::thread::sleep(FLUSH_WAIT);
        }
        Err(Failure::Blocked)
    }
}
