//! What ODBC leaves to each engine.

use std::time::Duration;

use hrdb_translators::{SqlError, Target, Type, Value};

use super::Source;
use super::errors::Diagnostic;
use super::session::Session;
use crate::answer::stored;
use crate::{Failure, Settings};

/// How a value reaches the engine.
pub(super) enum Bound {
    Null,
    Integer(i64),
    Text(String),
    /// As SQL, in the place of its marker.
    Spliced(String),
}

impl Bound {
    pub(super) fn plain(value: &Value) -> Self {
        match value {
            Value::Null => Self::Null,
            Value::Bool(truth) => Self::Integer((*truth).into()),
            Value::Int(number) => Self::Integer(*number),
            other => Self::Text(other.stored_text()),
        }
    }
}

/// The queries of a survey.
pub(super) struct Questions {
    /// One value: the engine's name and version.
    pub(super) version: &'static str,
    /// The names of the tables. Those of the bookkeeping are given as `hrdb_` and their name.
    pub(super) tables: &'static str,
    /// A query that gives a row if all is well, and otherwise the cause and its fix.
    pub(super) needs: &'static [(&'static str, &'static str)],
}

pub(super) trait Profile: Sync {
    fn target(&self) -> Target;
    /// Lower case, and found in the name that its driver gives for the product.
    fn product(&self) -> &'static str;
    /// The attributes of the connection string that could change an answer.
    fn attributes(&self, source: &Source) -> Vec<(&'static str, String)>;
    /// Fixes every setting that could change an answer.
    fn setup(&self, settings: &Settings) -> Vec<String>;
    /// A query for the length in UTF-8 of a literal, and for the literal itself.
    fn measure(&self, text: &str) -> String;
    fn questions(&self) -> Questions;
    /// An answer, or a failure. The state does not already say that the connection is lost.
    fn classify(&self, diagnostic: &Diagnostic) -> Result<SqlError, Failure>;
    fn literal(&self, value: &Value) -> Result<String, SqlError>;

    fn bind(&self, value: &Value) -> Result<Bound, SqlError> {
        Ok(Bound::plain(value))
    }

    fn read(&self, columns: &[Type], cells: &[Option<&[u8]>]) -> Vec<Value> {
        let value = |(ty, cell): (&Type, &Option<&[u8]>)| {
            cell.map_or(Value::Null, |bytes| stored(bytes, *ty))
        };
        columns.iter().zip(cells).map(value).collect()
    }

    /// A write that returns rows, in a form whose rows the driver passes on.
    fn returning(&self, write: String) -> String {
        write
    }

    /// Opens a transaction that SQL then ends. Without it, ODBC's own calls are used.
    fn begin(&self) -> Option<&'static str> {
        None
    }

    /// Sees to it that a transaction is open, on an engine that may have ended ours by itself and
    /// would then refuse a ROLLBACK.
    fn reopen(&self) -> Option<&'static str> {
        None
    }

    fn log_table(&self) -> &'static str {
        "hrdb_log"
    }

    /// Sets the wait for a lock, on an engine whose own locks may give the isolation.
    fn lock_wait(&self, _: Duration) -> Option<String> {
        None
    }

    /// The most rows that one INSERT is to load.
    fn rows_per_load(&self) -> usize {
        usize::MAX
    }

    /// A query whose one value is SQL that interrupts this connection from another. Without it,
    /// the driver is asked to.
    fn interruption(&self) -> Option<&'static str> {
        None
    }

    fn commit_durably(&self, session: &mut Session, statements: &[String]) -> Result<(), Failure> {
        session.transact(statements)
    }
}
