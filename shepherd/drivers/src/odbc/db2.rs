//! Db2 for Linux, UNIX and Windows, through IBM's CLI driver.
//!
//! Its DDL can be rolled back, and every commit is durable. Tables go in the account's current
//! schema.

use std::time::Duration;

use hrdb_translators::{Engine, SqlError, Target, Value, code, db2};

use super::Source;
use super::errors::Diagnostic;
use super::profile::{Profile, Questions};
use crate::answer::violation;
use crate::{Failure, Settings};

/// The most that CURRENT LOCK TIMEOUT takes.
const MAX_WAIT_SECONDS: u64 = 32_767;

pub(super) struct Db2;

impl Profile for Db2 {
    fn target(&self) -> Target {
        Target::Db2
    }

    /// Db2 for z/OS calls itself DB2, with no platform after it.
    fn product(&self) -> &'static str {
        "db2/"
    }

    /// The decimal separator is a point, whatever the locale.
    fn attributes(&self, _: &Source) -> Vec<(&'static str, String)> {
        vec![("Patch2", "15".into())]
    }

    /// Repeatable Read is Db2's name for serializable, and Cursor Stability for read committed.
    fn setup(&self, settings: &Settings) -> Vec<String> {
        let level = if settings.native_locks.is_some() { "RR" } else { "CS" };
        vec![format!("SET CURRENT ISOLATION = {level}")]
    }

    fn measure(&self, text: &str) -> String {
        format!("SELECT OCTET_LENGTH({text}), {text} FROM SYSIBM.SYSDUMMY1")
    }

    fn questions(&self) -> Questions {
        Questions {
            version: "SELECT SERVICE_LEVEL FROM SYSIBMADM.ENV_INST_INFO",
            tables: "SELECT TABNAME FROM SYSCAT.TABLES WHERE TABSCHEMA = CURRENT SCHEMA AND TYPE = 'T'",
            needs: &[
                (
                    "SELECT 1 FROM SYSIBM.SYSVERSIONS WHERE VERSIONNUMBER >= 11010000",
                    "its version is too old: use Db2 11.1 or later",
                ),
                (
                    "SELECT 1 FROM SYSIBMADM.DBCFG WHERE NAME = 'codeset' AND UPPER(VALUE) = 'UTF-8'",
                    "its code set is not UTF-8: create the database USING CODESET UTF-8",
                ),
                (
                    "SELECT 1 FROM SYSIBM.SYSDUMMY1 WHERE '9' < 'B' AND 'B' < '_' AND '_' < 'a' AND 'z' < 'é'",
                    "it does not sort by code point: create the database with COLLATE USING IDENTITY",
                ),
                (
                    "SELECT 1 FROM SYSIBMADM.DBCFG WHERE NAME = 'pagesize' AND VALUE = '32768'",
                    "its pages are too small for long keys: create the database with PAGESIZE 32 K",
                ),
                (
                    "SELECT 1 FROM SYSIBM.SYSDUMMY1 WHERE LENGTH('é') = 2",
                    "it counts text in characters: set string_units to SYSTEM",
                ),
                (
                    "SELECT 1 FROM SYSIBMADM.DBCFG WHERE NAME LIKE '%compat' AND UPPER(VALUE) = 'ON' HAVING COUNT(*) = 0",
                    "it has Oracle's types: create the database without DB2_COMPATIBILITY_VECTOR",
                ),
                (
                    "SELECT 1 FROM SYSIBMADM.DBCFG WHERE NAME = 'dft_sqlmathwarn' AND UPPER(VALUE) = 'NO'",
                    "it turns arithmetic errors into NULL: set dft_sqlmathwarn to NO",
                ),
                (
                    "SELECT 1 FROM SYSIBMADM.DBCFG WHERE NAME = 'cur_commit' AND UPPER(VALUE) = 'ON'",
                    "its readers wait for writers at every level: set cur_commit to ON",
                ),
                (
                    "SELECT 1 FROM SYSIBMADM.DBCFG WHERE NAME = 'dft_table_org' AND UPPER(VALUE) = 'ROW'",
                    "it organizes tables by column, which rules out RR: set dft_table_org to ROW",
                ),
            ],
        }
    }

    /// By SQLCODE, since the driver gives some errors ODBC's coarser states.
    fn classify(&self, diagnostic: &Diagnostic) -> Result<SqlError, Failure> {
        let code = match diagnostic.number {
            -803 | -603 => code::UNIQUE_VIOLATION,
            -407 => code::NOT_NULL_VIOLATION,
            -530 | -531 | -532 | -667 => code::FOREIGN_KEY_VIOLATION,
            -545..=-543 => code::CHECK_VIOLATION,
            -811 => code::CARDINALITY,
            -801 => code::DIVISION_BY_ZERO,
            -406 | -413 | -802 => code::OUT_OF_RANGE,
            // The binder has checked these names, so the replica's schema is not the catalog's.
            -204 => code::UNDEFINED_TABLE,
            -206 => code::UNDEFINED_COLUMN,
            // A deadlock, or the end of a wait for a lock.
            -911 | -913 => return Err(Failure::Blocked),
            // Forced off, stopped, or rerouted to another server without its transaction.
            -1224 | -1032 | -30081 | -30108 => return Err(diagnostic.lost()),
            _ => {
                return Err(match diagnostic.class() {
                    "58" => diagnostic.lost(),
                    "40" | "57" => diagnostic.declined(Engine::Db2, code::NO_RESOURCES),
                    _ => diagnostic.declined(Engine::Db2, code::NOT_SUPPORTED),
                });
            }
        };
        Ok(violation(code, &diagnostic.message))
    }

    fn literal(&self, value: &Value) -> Result<String, SqlError> {
        db2::literal(value)
    }

    fn lock_wait(&self, wait: Duration) -> Option<String> {
        Some(format!("SET CURRENT LOCK TIMEOUT = {}", wait.as_secs().min(MAX_WAIT_SECONDS)))
    }

    fn rows_per_load(&self) -> usize {
        db2::ROWS_PER_LOAD
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn meaning(state: &str, number: i32) -> String {
        match Db2.classify(&Diagnostic { state: state.into(), number, message: String::new() }) {
            Ok(answer) => answer.code.into(),
            Err(Failure::Blocked) => "blocked".into(),
            Err(Failure::Declined(_)) => "declined".into(),
            Err(Failure::Lost(_)) => "lost".into(),
        }
    }

    #[test]
    fn only_errors_about_the_data_are_answers() {
        assert_eq!(meaning("23000", -803), code::UNIQUE_VIOLATION);
        assert_eq!(meaning("57033", -913), "blocked");
        assert_eq!(meaning("55032", -1224), "lost");
        // A full log, a value that our casts should have had room for, and our own function's limit.
        for (state, number) in [("57011", -964), ("22001", -302), ("70001", -438)] {
            assert_eq!(meaning(state, number), "declined");
        }
    }
}
