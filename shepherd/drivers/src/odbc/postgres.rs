//! PostgreSQL, through psqlODBC.

use hrdb_translators::{Engine, SqlError, Target, Value, code, postgres};

use super::Source;
use super::errors::Diagnostic;
use super::profile::{Bound, Profile, Questions};
use super::session::Session;
use crate::{Failure, Settings};

pub(super) struct Postgres;

impl Profile for Postgres {
    fn target(&self) -> Target {
        Target::Postgres
    }

    fn product(&self) -> &'static str {
        "postgresql"
    }

    fn attributes(&self, _: &Source) -> Vec<(&'static str, String)> {
        let fixed = [
            // After an error, leave the transaction to us: no savepoints, and no rollback.
            ("Protocol", "7.4-0"),
            ("UseServerSidePrepare", "1"),
            ("UseDeclareFetch", "0"),
            ("LFConversion", "0"),
            ("BoolsAsChar", "1"),
            ("TrueIsMinus1", "0"),
            ("ReadOnly", "0"),
            // Its logs would hold the application's data.
            ("Debug", "0"),
            ("CommLog", "0"),
        ];
        fixed.map(|(key, value)| (key, value.into())).into()
    }

    fn setup(&self, _: &Settings) -> Vec<String> {
        let calls = crate::postgres::SETTINGS
            .map(|(name, value)| format!("set_config('{name}', '{value}', false)"));
        vec![format!("SELECT {}", calls.join(", "))]
    }

    fn measure(&self, text: &str) -> String {
        format!("SELECT octet_length({text}), {text}")
    }

    fn questions(&self) -> Questions {
        Questions {
            version: "SELECT 'PostgreSQL ' || split_part(current_setting('server_version'), ' ', 1)",
            tables: "SELECT CASE schemaname WHEN 'hrdb' THEN 'hrdb_' ELSE '' END || tablename FROM pg_tables
                WHERE schemaname NOT IN ('pg_catalog', 'information_schema')",
            needs: &[
                (
                    "SELECT 1 WHERE current_setting('server_version_num')::int >= 140000",
                    "its version is too old: use PostgreSQL 14 or later",
                ),
                (
                    "SELECT 1 WHERE current_setting('server_encoding') = 'UTF8'",
                    "its encoding is not UTF8: create the database with ENCODING 'UTF8'",
                ),
                (
                    "SELECT 1 WHERE has_database_privilege(current_database(), 'CREATE') AND has_schema_privilege('public', 'CREATE')",
                    "the account may not create tables and schemas: make it the owner of the database",
                ),
                ("SELECT 1 WHERE NOT pg_is_in_recovery()", "it is a standby, which takes no writes"),
            ],
        }
    }

    fn classify(&self, diagnostic: &Diagnostic) -> Result<SqlError, Failure> {
        match (diagnostic.class(), &*diagnostic.state) {
            ("21" | "22" | "23", _) | (_, code::UNDEFINED_TABLE | code::UNDEFINED_COLUMN) => {
                // The driver adds a line of its own.
                let message = diagnostic.message.trim_start_matches("ERROR: ");
                let message = message.rsplit_once("; ").map_or(message, |(own, _)| own);
                Ok(SqlError::new(diagnostic.state.clone(), message))
            }
            ("40", _) | (_, code::LOCK_TIMEOUT) => Err(Failure::Blocked),
            (_, state) if state.starts_with("57P") => Err(diagnostic.lost()),
            ("53" | "57" | "58", _) => {
                Err(diagnostic.declined(Engine::Postgres, code::NO_RESOURCES))
            }
            _ => Err(diagnostic.declined(Engine::Postgres, code::NOT_SUPPORTED)),
        }
    }

    fn literal(&self, value: &Value) -> Result<String, SqlError> {
        Ok(postgres::literal(value))
    }

    /// There is no cast from `bigint` to `boolean`.
    fn bind(&self, value: &Value) -> Result<Bound, SqlError> {
        Ok(match value {
            Value::Bool(_) => Bound::Text(value.stored_text()),
            other => Bound::plain(other),
        })
    }

    /// A write that touches no row would leave no cursor.
    fn returning(&self, write: String) -> String {
        format!("WITH hrdb_rows AS ({write}) SELECT * FROM hrdb_rows")
    }

    fn log_table(&self) -> &'static str {
        "hrdb.log"
    }

    fn commit_durably(&self, session: &mut Session, statements: &[String]) -> Result<(), Failure> {
        session.transact(&[&["SET LOCAL synchronous_commit = on".into()], statements].concat())
    }
}
