//! One statement, ready for each engine to run. Tasks are what the log stores, so their layout is
//! part of its format.

use std::fmt;
use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::value::time::UNIX_EPOCH;
use crate::{Format, Result, SqlError, Type, Value, Zone, code};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Engine {
    Postgres,
    Mariadb,
    Sqlite,
}

impl Engine {
    /// Whether a rollback takes DDL back.
    pub fn has_transactional_ddl(self) -> bool {
        self != Self::Mariadb
    }

    pub fn has_single_writer(self) -> bool {
        self == Self::Sqlite
    }
}

impl fmt::Display for Engine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Postgres => "PostgreSQL",
            Self::Mariadb => "MariaDB",
            Self::Sqlite => "SQLite",
        })
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Task {
    pub postgres: Option<Call>,
    pub mariadb: Option<Script>,
    pub sqlite: Option<Script>,
    /// The values that the scripts' steps refer to.
    pub slots: Vec<Value>,
    /// What a [`Role::Load`] step inserts; see [`Task::rows`].
    pub(crate) rows: Bytes,
    pub moment: Moment,
    pub output: Output,
}

impl Task {
    pub fn rows(&self) -> impl Iterator<Item = Result<Vec<Value>>> {
        let mut rest = &self.rows[..];
        std::iter::from_fn(move || {
            let taken =
                (!rest.is_empty()).then(|| postcard::take_from_bytes(std::mem::take(&mut rest)))?;
            let row = taken.map(|(row, after)| {
                rest = after;
                row
            });
            Some(row.map_err(|error| {
                SqlError::new(code::DATA_CORRUPTED, format!("unreadable rows: {error}"))
            }))
        })
    }

    /// About how much memory it takes.
    pub fn bytes(&self) -> usize {
        let call = self.postgres.iter().map(|call| {
            let arguments = call
                .arguments
                .iter()
                .map(|argument| 48 + argument.value.as_ref().map_or(0, Bytes::len));
            call.text.sql.len()
                + call.copy_data.as_ref().map_or(0, Bytes::len)
                + arguments.sum::<usize>()
        });
        let steps = self
            .mariadb
            .iter()
            .chain(&self.sqlite)
            .flat_map(|script| script.iter())
            .map(|step| step.sql.len());
        let slots = self.slots.iter().map(|slot| {
            size_of::<Value>() + if let Value::Text(text) = slot { text.len() } else { 0 }
        });
        size_of::<Self>() + self.rows.len() + call.chain(steps).chain(slots).sum::<usize>()
    }
}

/// The time as every replica is to see it, in microseconds since 2000.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Moment {
    pub transaction: i64,
    pub statement: i64,
    pub zone: Zone,
}

impl Moment {
    pub fn micros(time: SystemTime) -> i64 {
        time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_micros() as i64
            + UNIX_EPOCH
    }
}

/// How a result is brought to its canonical form.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Output {
    /// Empty if the statement returns no rows, or only PostgreSQL runs it.
    pub columns: Arc<[Type]>,
    pub formats: Vec<Format>,
    /// The order of the rows is part of the answer.
    pub ordered: bool,
}

/// What PostgreSQL runs.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Call {
    pub text: Arc<Text>,
    pub arguments: Vec<Argument>,
    /// It may read the clock, so the task's moment has to be set first.
    pub reads_clock: bool,
    /// The shepherd does not know its result's columns, so they are part of the answer.
    pub wants_fields: bool,
    pub copy_data: Option<Bytes>,
    /// Only ask what it takes and gives.
    #[serde(skip)]
    pub describe_only: bool,
}

/// Equal texts can share a prepared statement.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Text {
    pub sql: String,
    pub parameters: Vec<u32>,
    /// The schema and time zone in which it is parsed. `None` if it is not worth keeping prepared.
    #[serde(skip)]
    pub context: Option<(u64, String)>,
}

/// A parameter's value, as the client sent it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Argument {
    pub format: Format,
    pub value: Option<Bytes>,
}

/// What an engine other than PostgreSQL runs.
pub type Script = Arc<[Step]>;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Step {
    pub role: Role,
    pub sql: String,
    /// The slot for each `?`, in order.
    pub slots: Vec<usize>,
    /// It is worth keeping prepared.
    pub reusable: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    /// Its rows, or its count of rows, are the statement's answer.
    Answer,
    /// It only has to succeed.
    Aside,
    /// DDL that commits by itself. Running it twice in a row does no harm.
    Schema,
    /// An INSERT up to the word VALUES, for the task's rows.
    Load,
}
