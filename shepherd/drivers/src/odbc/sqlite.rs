//! SQLite, through the SQLite ODBC driver. It has none of the shepherd's functions.

use hrdb_translators::bare_sqlite::raised_code;
use hrdb_translators::{Engine, SqlError, Target, Value, code, sqlite};
use rusqlite::ffi;

use super::Source;
use super::errors::Diagnostic;
use super::profile::{Profile, Questions};
use super::session::Session;
use crate::answer::violation;
use crate::{Failure, Settings};

/// The driver passes on no extended codes, so these are told apart by how they start.
const ANSWERS: [(&str, &str); 6] = [
    ("UNIQUE constraint", code::UNIQUE_VIOLATION),
    ("NOT NULL constraint", code::NOT_NULL_VIOLATION),
    ("FOREIGN KEY constraint", code::FOREIGN_KEY_VIOLATION),
    ("CHECK constraint", code::CHECK_VIOLATION),
    // The binder has checked these names, so the replica's schema is not the catalog's.
    ("no such table", code::UNDEFINED_TABLE),
    ("no such column", code::UNDEFINED_COLUMN),
];

/// The shepherd's log gives the durability.
const LAZY: &str = "PRAGMA synchronous = NORMAL";

pub(super) struct Sqlite;

impl Profile for Sqlite {
    fn target(&self) -> Target {
        Target::BareSqlite
    }

    fn product(&self) -> &'static str {
        "sqlite"
    }

    fn attributes(&self, _: &Source) -> Vec<(&'static str, String)> {
        let fixed =
            [("JournalMode", "WAL"), ("Timeout", "1000"), ("StepAPI", "0"), ("NoWCHAR", "1")];
        fixed.map(|(key, value)| (key, value.into())).into()
    }

    fn setup(&self, _: &Settings) -> Vec<String> {
        ["PRAGMA busy_timeout = 1000", "PRAGMA foreign_keys = ON", LAZY].map(Into::into).into()
    }

    fn measure(&self, text: &str) -> String {
        format!("SELECT length(CAST({text} AS BLOB)), {text}")
    }

    fn questions(&self) -> Questions {
        Questions {
            version: "SELECT 'SQLite ' || sqlite_version()",
            tables: "SELECT name FROM sqlite_master WHERE type = 'table' AND substr(name, 1, 7) <> 'sqlite_'",
            needs: &[
                (
                    "SELECT 1 WHERE CAST(substr(sqlite_version(), 3) AS REAL) >= 39",
                    "its version is too old: use SQLite 3.39 or later",
                ),
                (
                    "SELECT 1 FROM pragma_journal_mode WHERE journal_mode = 'wal'",
                    "it is not a file in WAL mode: give Database= a file on a local disk",
                ),
            ],
        }
    }

    fn classify(&self, diagnostic: &Diagnostic) -> Result<SqlError, Failure> {
        let message = &diagnostic.message;
        if let Some(code) = raised_code(message) {
            return Ok(violation(code, ""));
        }
        if let Some((_, code)) = ANSWERS.iter().find(|(start, _)| message.starts_with(start)) {
            return Ok(violation(code, message));
        }
        Err(match diagnostic.number {
            ffi::SQLITE_BUSY | ffi::SQLITE_LOCKED => Failure::Blocked,
            ffi::SQLITE_CORRUPT | ffi::SQLITE_NOTADB | ffi::SQLITE_IOERR | ffi::SQLITE_CANTOPEN => {
                diagnostic.lost()
            }
            ffi::SQLITE_FULL | ffi::SQLITE_NOMEM | ffi::SQLITE_READONLY | ffi::SQLITE_INTERRUPT => {
                diagnostic.declined(Engine::Sqlite, code::NO_RESOURCES)
            }
            _ => diagnostic.declined(Engine::Sqlite, code::NOT_SUPPORTED),
        })
    }

    fn literal(&self, value: &Value) -> Result<String, SqlError> {
        Ok(sqlite::literal(value))
    }

    /// The driver goes by the first word in whether there are rows.
    fn returning(&self, write: String) -> String {
        format!("WITH hrdb_unused AS (SELECT 1) {write}")
    }

    fn begin(&self) -> Option<&'static str> {
        Some("BEGIN IMMEDIATE")
    }

    /// A write that is interrupted takes its transaction with it.
    fn reopen(&self) -> Option<&'static str> {
        Some("SAVEPOINT hrdb")
    }

    fn commit_durably(&self, session: &mut Session, statements: &[String]) -> Result<(), Failure> {
        session.query("PRAGMA synchronous = FULL")?;
        let committed = session.transact(statements);
        session.query(LAZY).and(committed)
    }
}
