//! Answers, and the digests that are voted on.
//!
//! A row's canonical form is the body of PostgreSQL's DataRow message, in the formats that the
//! client asked for. PostgreSQL's rows are in that form already, so they pass through undecoded.
//! For MySQL's clients, the same frame holds the values as MySQL's text protocol sends them.
//! Where order is not part of the answer, the rows' hashes are added up. They are keyed, so that a
//! replica cannot look for other rows with the same sum.

use std::borrow::Cow;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use hrdb_protocol::{Digest, Outcome};
use hrdb_translators::{
    Description, Dialect, Field, Format, InsertId, PostgresForm, SqlError, Task, Type, Value, Zone,
    code, collation, erase_user_types,
};
use sha2::{Digest as _, Sha256};

use crate::rows::Rows;
use crate::sample::Excerpt;
use crate::{Ran, Sample, Settings, Work};

/// The most sets of rows that one CALL may give.
const MAX_SETS: usize = 1000;

pub type Answer = Result<Results, SqlError>;

#[derive(Debug, Default)]
pub struct Results {
    /// Rows returned, or else rows affected.
    pub count: u64,
    /// The rest is as a replica of the client's vendor gave it.
    pub description: Option<Description>,
    pub tag: Option<String>,
    pub notices: Vec<SqlError>,
    pub insert_id: u64,
    pub info: String,
    /// The sets of rows that a CALL gave first.
    pub earlier: Vec<Self>,
    rows: Rows,
}

impl Results {
    /// Keeps its rows in a file once they are many. [`Self::seal`] has to come before they are read.
    pub fn spooled(settings: &Settings) -> Self {
        let mut results = Self::default();
        results.rows.spill_to(settings.spool.as_ref());
        results
    }

    pub fn seal(&mut self) -> Result<(), SqlError> {
        self.rows.seal().map_err(|cause| {
            SqlError::new(
                code::NO_RESOURCES,
                format!("a large result cannot be kept in data_dir: {cause}"),
            )
        })
    }

    pub fn push(&mut self, row: &[u8]) {
        self.rows.push(row);
    }

    /// The row that starts at this offset, and the next one's offset. The first is at zero.
    pub fn row_at(&self, offset: usize) -> Option<(&[u8], usize)> {
        self.rows.at(offset)
    }

    pub fn take_rows_from(&mut self, other: Self) {
        (self.rows, self.count) = (other.rows, other.count);
    }

    pub fn bytes(&self) -> usize {
        self.rows.bytes()
    }

    /// Adds a row of the shepherd's own.
    pub fn push_cells<'c>(&mut self, cells: impl ExactSizeIterator<Item = Option<&'c [u8]>>) {
        let mut row = Vec::new();
        write_row(cells, &mut row);
        self.push(&row);
        self.count += 1;
    }

    pub fn rows(&self) -> impl Iterator<Item = &[u8]> {
        self.rows.iter()
    }
}

fn write_row<'c>(cells: impl ExactSizeIterator<Item = Option<&'c [u8]>>, row: &mut Vec<u8>) {
    row.extend((cells.len() as u16).to_be_bytes());
    for cell in cells {
        row.extend(cell.map_or(-1, |bytes| bytes.len() as i32).to_be_bytes());
        row.extend_from_slice(cell.unwrap_or_default());
    }
}

/// The values of a row in its canonical form.
pub fn cells(row: &[u8]) -> Vec<Option<&[u8]>> {
    let mut rest = row.get(2..).unwrap_or_default();
    let next = || {
        let (length, after) = rest.split_first_chunk()?;
        let length = usize::try_from(i32::from_be_bytes(*length)).ok();
        let (cell, after) = after.split_at_checked(length.unwrap_or(0))?;
        rest = after;
        Some(length.map(|_| cell))
    };
    std::iter::from_fn(next).collect()
}

/// Takes in the results of a batch, one task after another.
pub(crate) struct Collector<'a> {
    work: &'a Work,
    settings: &'a Settings,
    ran: Ran,
    current: Tally,
    /// Where a foreign engine's row is brought to its canonical form.
    row: Vec<u8>,
    /// What is left of [`Settings::sample_bytes`].
    room: usize,
}

#[derive(Default)]
struct Tally {
    hash: Sha256,
    sum: [u128; 2],
    results: Results,
    excerpt: Excerpt,
    bytes: usize,
    too_large: bool,
    spool_failure: Option<SqlError>,
}

impl<'a> Collector<'a> {
    pub(crate) fn new(work: &'a Work, settings: &'a Settings) -> Self {
        let (ran, current, row) = Default::default();
        Self { work, settings, ran, current, row, room: settings.sample_bytes }
    }

    /// The task whose results are coming in.
    pub(crate) fn task(&self) -> Option<&'a Task> {
        self.work.tasks.get(self.ran.outcomes.len()).map(|task| &**task)
    }

    pub(crate) fn results(&mut self) -> &mut Results {
        &mut self.current.results
    }

    /// Whether a client is waiting for the present task's results.
    pub(crate) fn keeps_rows(&self) -> bool {
        self.work.wants_answer && self.ran.outcomes.len() + 1 == self.work.tasks.len()
    }

    /// Nobody will see the rows, so only their number is voted on. Those of a commit were seen,
    /// perhaps under a higher limit.
    fn is_cut_off(&self) -> bool {
        self.current.too_large && self.work.commit.is_none()
    }

    pub(crate) fn row(&mut self, row: &[u8]) {
        if let Some(tap) = &self.work.tap {
            return tap.0(row);
        }
        let Some(Task { output, .. }) = self.task() else { return };
        self.current.excerpt.offer(row, &mut self.room);
        self.current.bytes += row.len();
        self.current.results.count += 1;
        if self.current.bytes > self.settings.result_bytes {
            self.current.too_large = true;
            self.settings.overflow.store(true, Ordering::Relaxed);
        }
        if self.is_cut_off() {
            return;
        }
        let compared: Cow<[u8]> = match &self.current.results.description {
            _ if !output.folded.is_empty() => folded(row, &output.folded).into(),
            Some(Description { fields: Some(fields), .. })
                if output.formats.contains(&Format::Binary) =>
            {
                without_user_types(row, fields).into()
            }
            _ => row.into(),
        };
        if output.ordered {
            self.current.hash.update((compared.len() as u64).to_be_bytes());
            self.current.hash.update(compared);
        } else {
            let hash = Sha256::new()
                .chain_update(self.settings.digest_key)
                .chain_update(compared)
                .finalize();
            for (sum, half) in self.current.sum.iter_mut().zip(hash.as_chunks().0) {
                *sum = sum.wrapping_add(u128::from_be_bytes(*half));
            }
        }
        if self.keeps_rows() {
            self.current.results.rows.spill_to(self.settings.spool.as_ref());
            self.current.results.push(row);
        }
    }

    /// A row of the client's vendor, cell by cell.
    pub(crate) fn cells<'c>(&mut self, cells: impl ExactSizeIterator<Item = Option<&'c [u8]>>) {
        let mut row = std::mem::take(&mut self.row);
        row.clear();
        write_row(cells, &mut row);
        self.row(&row);
        self.row = row;
    }

    /// A row of another engine.
    pub(crate) fn values(&mut self, values: &[Value]) {
        let Some(Task { output, moment, .. }) = self.task() else { return };
        let encode = |(index, (value, ty)): (usize, (&Value, &Type))| {
            let mut cell = Vec::new();
            match self.settings.dialect {
                _ if *value == Value::Null => return None,
                Dialect::Postgres => {
                    value.encode(Format::of(&output.formats, index), *ty, &moment.zone, &mut cell)
                }
                Dialect::Mysql => cell = value.print_mysql(*ty),
            }
            Some(cell)
        };
        let cells: Vec<Option<Vec<u8>>> =
            values.iter().zip(output.columns.iter()).enumerate().map(encode).collect();
        self.cells(cells.iter().map(Option::as_deref));
    }

    /// The value that a [`hrdb_translators::Role::InsertId`] step gave.
    pub(crate) fn insert_id(&mut self, value: Value) {
        if let (0, Value::Int(id)) = (self.current.results.insert_id, value) {
            self.current.results.insert_id = id as u64;
        }
    }

    /// More sets of rows, or a count, follow for the same task.
    pub(crate) fn end_set(&mut self) {
        let mut set = std::mem::take(&mut self.current.results);
        self.current.spool_failure = self.current.spool_failure.take().or(set.seal().err());
        self.current.hash.update(set.count.to_be_bytes());
        self.current.results.earlier = std::mem::take(&mut set.earlier);
        self.current.too_large |= self.current.results.earlier.len() >= MAX_SETS;
        if !self.current.too_large {
            self.current.results.earlier.push(set);
        }
    }

    pub(crate) fn succeed(&mut self) {
        let (keeps_rows, is_cut_off) = (self.keeps_rows(), self.is_cut_off());
        let Tally { mut hash, mut sum, mut results, excerpt, too_large, spool_failure, .. } =
            std::mem::take(&mut self.current);
        // Types are left out, since those that users define have other OIDs on each replica.
        if self.task().and_then(|task| task.call.as_ref()).is_some_and(|call| call.wants_fields) {
            let fields = results
                .description
                .iter()
                .flat_map(|description| description.fields.iter().flatten());
            fields.for_each(|field| hash.update([field.name.as_bytes(), b"\0"].concat()));
            hash.update(results.insert_id.to_be_bytes());
        }
        let rule = self.task().map(|task| task.output.insert_id).unwrap_or_default();
        if let InsertId::Only(key) = rule {
            results.insert_id = if results.insert_id == key { key } else { 0 };
        }
        if rule != InsertId::Known {
            hash.update(results.insert_id.to_be_bytes());
        }
        if is_cut_off {
            (hash, sum) = Default::default();
        }
        sum.iter().for_each(|half| hash.update(half.to_be_bytes()));
        let digest = Digest(hash.chain_update(results.count.to_be_bytes()).finalize().into());
        self.ran.outcomes.push(Outcome { digest, failed: false, arbitrary: false });
        if self.settings.sample_bytes > 0 {
            let fields = results.description.as_ref().and_then(|it| it.fields.clone());
            self.ran.samples.push(Sample {
                digest,
                count: Ok(results.count),
                fields,
                rows: excerpt,
            });
        }
        if keeps_rows {
            self.ran.answer = Some(match spool_failure.or(results.seal().err()) {
                _ if too_large => Err(self.settings.result_too_large()),
                Some(error) => Err(error),
                None => Ok(results),
            });
        }
    }

    pub(crate) fn fail(mut self, error: SqlError) -> Ran {
        // Which rows a condition is evaluated for, and in which order keys cascade, is each engine's choice.
        let could_be_avoided = error.code.starts_with("21")
            || error.code.starts_with("22")
            || error.code == code::FOREIGN_KEY_VIOLATION;
        let arbitrary = could_be_avoided && self.task().is_some_and(|task| task.fragile);
        self.ran.outcomes.push(Outcome { arbitrary, ..outcome_of(&error) });
        if self.settings.sample_bytes > 0 {
            self.ran.samples.push(Sample::of_error(error.clone()));
        }
        Ran { answer: Some(Err(error)), ..self.ran }
    }

    pub(crate) fn finish(self) -> Ran {
        self.ran
    }
}

/// What a statement gives that returns and counts no rows.
pub(crate) fn empty_success() -> Outcome {
    outcome_of_rows(Arc::default(), [], &Settings::default())
}

/// What a replica's vote would be, if it answered the task with these canonical rows.
pub fn outcome_of_rows<'r>(
    task: Arc<Task>,
    rows: impl IntoIterator<Item = &'r [u8]>,
    settings: &Settings,
) -> Outcome {
    let work = Work { tasks: vec![task], ..Work::default() };
    let mut collector = Collector::new(&work, settings);
    rows.into_iter().for_each(|row| collector.row(row));
    collector.succeed();
    collector.finish().outcomes[0]
}

/// A statement can be wrong in several ways at once, and engines notice them in different orders.
/// So cardinality, data and constraint errors all count as the same answer.
pub(crate) fn outcome_of(error: &SqlError) -> Outcome {
    let class = match error.code.get(..2) {
        Some("21" | "22" | "23") => "22",
        class => class.unwrap_or_default(),
    };
    let digest = Digest(Sha256::new().chain_update("error ").chain_update(class).finalize().into());
    Outcome { digest, failed: true, arbitrary: false }
}

/// The row, with the text in these columns replaced by its collation key.
fn folded(row: &[u8], columns: &[usize]) -> Vec<u8> {
    let key = |(index, cell): (usize, Option<&[u8]>)| {
        cell.map(|bytes| {
            if columns.contains(&index) {
                let text = str::from_utf8(bytes)
                    .map_or_else(|_| String::from_utf8_lossy(bytes), Cow::from);
                collation::key(&text).into()
            } else {
                bytes.to_vec()
            }
        })
    };
    let (keys, mut folded) =
        (Vec::from_iter(cells(row).into_iter().enumerate().map(key)), Vec::new());
    write_row(keys.iter().map(Option::as_deref), &mut folded);
    folded
}

/// The row, without the OIDs that differ between replicas.
fn without_user_types(row: &[u8], fields: &[Field]) -> Vec<u8> {
    const RECORDS: [u32; 2] = [2249, 2287];
    let (mut erased, mut at) = (row.to_vec(), 2);
    for (cell, oid) in cells(row).into_iter().zip(fields.iter().map(|field| field.postgres().oid)) {
        let value = at + 4..at + 4 + cell.map_or(0, <[u8]>::len);
        at = value.end;
        if oid >= PostgresForm::FIRST_USER_OID || RECORDS.contains(&oid) {
            erase_user_types(&mut erased[value]);
        }
    }
    erased
}

/// Reads text that another engine holds. What is not a value of its type stays text, and so
/// differs from the other replicas' answer.
pub(crate) fn stored(bytes: &[u8], ty: Type) -> Value {
    if ty.is_bytes() {
        return Value::Bytes(bytes.to_vec().into());
    }
    let Ok(text) = std::str::from_utf8(bytes) else {
        return Value::Text(format!("\\x{}", hex::encode(bytes)));
    };
    let value = match (ty, text) {
        (Type::Bool, "0" | "1" | "f" | "t") => Some(Value::Bool(matches!(text, "1" | "t"))),
        (Type::Bool | Type::Uuid, _) => None,
        (Type::Float4, _) => Value::parse(text, Type::Float8, &Zone::UTC).ok(),
        _ => Value::parse(text, ty, &Zone::UTC).ok(),
    };
    value.unwrap_or_else(|| Value::Text(text.into()))
}

/// Like [`stored`], for an engine that sends a binary string in PostgreSQL's text form.
pub(crate) fn printed(bytes: &[u8], ty: Type) -> Value {
    let binary = ty.is_bytes().then(|| hex::decode(bytes.strip_prefix(b"\\x")?).ok()).flatten();
    stored(binary.as_deref().unwrap_or(bytes), ty)
}

/// PostgreSQL's wording for a constraint that another engine found violated.
pub(crate) fn violation(code: &'static str, detail: &str) -> SqlError {
    let message = match code {
        code::UNIQUE_VIOLATION => "duplicate key value violates unique constraint",
        code::NOT_NULL_VIOLATION => "null value violates not-null constraint",
        code::FOREIGN_KEY_VIOLATION => "statement violates foreign key constraint",
        code::CHECK_VIOLATION => "row violates check constraint",
        code::CARDINALITY => "more than one row returned by a subquery used as an expression",
        code::DIVISION_BY_ZERO => "division by zero",
        code::STRING_TOO_LONG => "value too long for its type",
        code::OUT_OF_RANGE => "value out of range",
        code::BAD_TEXT => "invalid input syntax",
        code::BAD_SUBSTRING => "negative substring length not allowed",
        _ => return SqlError::new(code, detail),
    };
    if detail.is_empty() {
        SqlError::new(code, message)
    } else {
        SqlError::new(code, message).detail(detail)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn digest(key: u8, ordered: bool, rows: &[&str]) -> Digest {
        let mut task = Task::default();
        task.output.ordered = ordered;
        let settings = Settings { digest_key: [key; 32], result_bytes: 100, ..Settings::default() };
        outcome_of_rows(Arc::new(task), rows.iter().map(|row| row.as_bytes()), &settings).digest
    }

    #[test]
    fn order_counts_only_where_it_was_asked_for() {
        assert_eq!(digest(1, false, &["a", "b"]), digest(1, false, &["b", "a"]));
        assert_ne!(digest(1, true, &["a", "b"]), digest(1, true, &["b", "a"]));
        assert_ne!(digest(1, true, &["a", "bc"]), digest(1, true, &["ab", "c"]));
    }

    #[test]
    fn duplicates_do_not_cancel_and_the_key_matters() {
        assert_ne!(digest(1, false, &["a", "a"]), digest(1, false, &["b", "b"]));
        assert_ne!(digest(1, false, &["a"]), digest(2, false, &["a"]));
    }
}
