//! One statement, ready for each engine to run. Tasks are what the log stores, so their layout is
//! part of its format.

mod spelling;

use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub use self::spelling::{Sent, readable};
use crate::value::time::UNIX_EPOCH;
use crate::{Format, Result, SqlError, Target, Type, Value, Zone, code};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Task {
    /// For replicas of the client's vendor.
    pub call: Option<Call>,
    pub(crate) scripts: Vec<(Target, Script)>,
    /// The values that the scripts' steps refer to.
    pub slots: Vec<Value>,
    /// What a [`Role::Load`] step inserts; see [`Task::rows`].
    pub(crate) rows: Bytes,
    pub moment: Moment,
    pub output: Output,
    /// It is DDL that is logged before it is run, under this id.
    pub intent: Option<u64>,
    /// Honest engines may differ in whether it fails.
    pub fragile: bool,
}

impl Task {
    /// A statement of the shepherd's own, for replicas of the client's vendor.
    pub fn of_text(sql: String) -> Self {
        let call = Call { text: Arc::new(Text { sql, ..Text::default() }), ..Call::default() };
        Self { call: Some(call), ..Self::default() }
    }

    pub fn script(&self, target: Target) -> Option<&[Step]> {
        self.scripts.iter().find(|(own, _)| *own == target).map(|(_, script)| &**script)
    }

    /// Whether it has DDL that would commit by itself, on an engine whose DDL does.
    pub fn commits_on(&self, target: Target) -> bool {
        match self.script(target) {
            Some(script) => script.iter().any(|step| step.role == Role::Schema),
            None => self.call.as_ref().is_some_and(|call| call.is_ddl),
        }
    }

    pub fn is_description(&self) -> bool {
        self.call.as_ref().is_some_and(|call| call.describe_only)
    }

    /// A description is not part of what is stored, and DDL has to be seen before its batch starts.
    pub fn can_be_spooled(&self) -> bool {
        let is_ddl = self.call.as_ref().is_some_and(|call| call.is_ddl)
            || self.scripts.iter().any(|(target, _)| self.commits_on(*target));
        !is_ddl && !self.displaces_readers() && self.intent.is_none() && !self.is_description()
    }

    /// Whether an engine would have it wait for an open snapshot, or show it to that snapshot.
    pub fn displaces_readers(&self) -> bool {
        let displaces = |call: &Call| call.is_ddl || call.replaces_rows();
        self.call.as_ref().is_some_and(|call| displaces(call) && !call.describe_only)
    }

    /// If it is DDL, a task that gives an empty database of the client's vendor the same.
    pub fn definition(&self) -> Option<Self> {
        let call = self.call.as_ref().filter(|call| call.is_ddl && !call.replaces_rows())?;
        let call = Call { is_ddl: false, ..call.clone() };
        Some(Self { call: Some(call), moment: self.moment.clone(), ..Self::default() })
    }

    /// The same, if it is PostgreSQL's CREATE … AS, but without running its query.
    pub fn without_rows(&self) -> Self {
        let sql = self.text().trim_end();
        let end = sql.len().saturating_sub("with data".len());
        let has_clause = sql.get(end..).is_some_and(|last| last.eq_ignore_ascii_case("with data"));
        let sql = format!("{}\nWITH NO DATA", if has_clause { &sql[..end] } else { sql });
        let replace =
            |call: Call| Call { text: Arc::new(Text { sql, ..Text::clone(&call.text) }), ..call };
        Self { call: self.call.clone().map(replace), ..self.clone() }
    }

    /// What replicas of the client's vendor are given.
    pub fn text(&self) -> &str {
        self.call.as_ref().map_or("", |call| &call.text.sql)
    }

    /// The same, without the client's own statement. `None` if nothing follows that.
    pub fn sequel(&self) -> Option<Self> {
        let call = self.call.as_ref().filter(|call| !call.after.is_empty())?;
        let text = Arc::new(Text { sql: "SELECT 1".into(), ..Text::default() });
        let call = Call { text, arguments: Vec::new(), before: Vec::new(), ..call.clone() };
        Some(Self { call: Some(call), ..self.clone() })
    }

    /// A task for just one step of one of its scripts.
    pub fn only(&self, target: Target, step: &Step) -> Self {
        Self { call: None, scripts: vec![(target, [step.clone()].into())], ..self.clone() }
    }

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

    /// The INSERT of a [`Role::Load`] step, unless there are no rows.
    pub fn load(
        &self,
        step: &Step,
        literal: impl Fn(&Value) -> Result<String>,
    ) -> Result<Option<String>> {
        let row = |row: Result<Vec<Value>>| {
            Ok(format!(
                "({})",
                row?.iter().map(&literal).collect::<Result<Vec<String>>>()?.join(", ")
            ))
        };
        let rows: Vec<String> = self.rows().map(row).collect::<Result<_>>()?;
        Ok((!rows.is_empty()).then(|| format!("{} {}", step.sql, rows.join(", "))))
    }

    /// About how much memory it takes.
    pub fn bytes(&self) -> usize {
        let call = self.call.iter().map(|call| {
            let arguments = call
                .arguments
                .iter()
                .map(|argument| 48 + argument.value.as_ref().map_or(0, Bytes::len));
            call.text.sql.len()
                + call.before.iter().map(String::len).sum::<usize>()
                + call.copy_data.as_ref().map_or(0, Bytes::len)
                + arguments.sum::<usize>()
        });
        let steps =
            self.scripts.iter().flat_map(|(_, script)| script.iter()).map(|step| step.sql.len());
        let slots = self.slots.iter().map(|slot| size_of::<Value>() + slot.held_bytes());
        size_of::<Self>() + self.rows.len() + call.chain(steps).chain(slots).sum::<usize>()
    }
}

/// The time as every replica is to see it, in microseconds since 2000.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Moment {
    pub transaction: i64,
    pub statement: i64,
    pub zone: Zone,
    /// All that the statement draws at random follows from this.
    pub seed: [u8; 16],
}

impl Moment {
    /// The statement's time, as MariaDB's `timestamp` variable takes it.
    pub fn unix_seconds(&self) -> String {
        let micros = self.statement - UNIX_EPOCH;
        format!("{}.{:06}", micros / 1_000_000, micros % 1_000_000)
    }

    pub fn micros(time: SystemTime) -> i64 {
        time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_micros() as i64
            + UNIX_EPOCH
    }
}

/// How a result is brought to its canonical form.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Output {
    /// Empty if the statement returns no rows, or has no translation.
    pub columns: Arc<[Type]>,
    pub formats: Vec<Format>,
    /// The order of the rows is part of the answer.
    pub ordered: bool,
    /// Columns in which text that compares equal is the same answer.
    pub folded: Arc<[usize]>,
    pub insert_id: InsertId,
}

/// What of MySQL's insert id is part of the answer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum InsertId {
    /// The shepherd knows it beforehand.
    #[default]
    Known,
    Whole,
    /// Whether it is this key. Any other counts as zero.
    Only(u64),
}

/// The client's own text, and what goes with it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Call {
    pub text: Arc<Text>,
    pub arguments: Vec<Argument>,
    /// It may read the clock or draw at random, so the task's moment has to be set first.
    pub reads_clock: bool,
    /// The shepherd does not know its result's columns, so they are part of the answer.
    pub wants_fields: bool,
    pub is_ddl: bool,
    pub copy_data: Option<Bytes>,
    /// See [`crate::Environment`].
    pub assignments: Arc<str>,
    pub visible: Arc<str>,
    /// Statements of the shepherd's own that go with it.
    pub before: Vec<String>,
    pub after: Vec<String>,
    /// For MariaDB: the first AUTO_INCREMENT key that it is to use.
    pub insert_id: Option<i64>,
    /// For MariaDB: an UPDATE's count includes the rows that it left as they were.
    pub counts_matches: bool,
    /// Only ask what it takes and gives.
    #[serde(skip)]
    pub describe_only: bool,
}

impl Call {
    fn replaces_rows(&self) -> bool {
        let start = |word: &str| self.text.sql.get(..word.len());
        ["truncate", "refresh"]
            .iter()
            .any(|word| start(word).is_some_and(|start| start.eq_ignore_ascii_case(word)))
    }
}

/// Equal texts can share a prepared statement.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Text {
    pub sql: String,
    pub parameters: Vec<u32>,
    /// The schema and settings under which it is parsed. `None` if it is not worth keeping prepared.
    #[serde(skip)]
    pub context: Option<(u64, String)>,
}

/// A parameter's value, as the client sent it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Argument {
    pub format: Format,
    pub value: Option<Bytes>,
}

/// What an engine runs that is not given the client's text.
pub type Script = Arc<[Step]>;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Step {
    pub role: Role,
    pub sql: String,
    /// The slot for each `?`, in order.
    pub slots: Vec<usize>,
    /// Where in the text each of those stands.
    pub(crate) holes: Vec<usize>,
    /// It is worth keeping prepared.
    pub reusable: bool,
}

impl Step {
    /// The text, with `$1`, `$2` and so on for the placeholders.
    pub fn numbered(&self) -> String {
        let (mut sql, mut start) = (String::new(), 0);
        for (number, hole) in (1..).zip(&self.holes) {
            sql += &format!("{}${number}", &self.sql[start..*hole]);
            start = hole + 1;
        }
        sql + &self.sql[start..]
    }

    /// The value for each placeholder.
    pub fn values<'t>(&self, task: &'t Task) -> impl Iterator<Item = &'t Value> {
        self.slots.iter().filter_map(|slot| task.slots.get(*slot))
    }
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
    /// Its one value, if it gives a row, is MySQL's insert id.
    InsertId,
}
