//! Answers, and the digests that are voted on.
//!
//! A row's canonical form is the body of PostgreSQL's DataRow message, in the formats that the
//! client asked for. PostgreSQL's rows are in that form already, so they pass through undecoded.
//! Where order is not part of the answer, the rows' hashes are added up. They are keyed, so that a
//! replica cannot look for other rows with the same sum.

use hrdb_protocol::{Digest, Outcome};
use hrdb_translators::{Description, Format, SqlError, Task, Type, Value, Zone, code};
use sha2::{Digest as _, Sha256};

use crate::{Ran, Settings, Work};

pub type Answer = Result<Results, SqlError>;

#[derive(Debug, Default)]
pub struct Results {
    /// Rows returned, or else rows affected.
    pub count: u64,
    /// The rest is PostgreSQL's own, where the task asked for it.
    pub description: Option<Description>,
    pub tag: Option<String>,
    pub notices: Vec<SqlError>,
    /// Each row after its length.
    rows: Vec<u8>,
}

impl Results {
    pub fn push(&mut self, row: &[u8]) {
        self.rows.extend((row.len() as u32).to_be_bytes());
        self.rows.extend_from_slice(row);
    }

    /// The row that starts at this offset, and the next one's offset. The first is at zero.
    pub fn row_at(&self, offset: usize) -> Option<(&[u8], usize)> {
        let (length, rest) = self.rows.get(offset..)?.split_first_chunk()?;
        let length = u32::from_be_bytes(*length) as usize;
        Some((&rest[..length], offset + 4 + length))
    }

    pub fn bytes(&self) -> usize {
        self.rows.len()
    }

    /// A result of one text value.
    pub fn single(text: &str) -> Self {
        let mut results = Self { count: 1, ..Self::default() };
        results.push(
            &[&1_u16.to_be_bytes()[..], &(text.len() as u32).to_be_bytes(), text.as_bytes()]
                .concat(),
        );
        results
    }
}

/// Takes in the results of a batch, one task after another.
pub(crate) struct Collector<'a> {
    work: &'a Work,
    settings: &'a Settings,
    ran: Ran,
    current: Tally,
    /// Where a foreign engine's row is brought to its canonical form.
    row: Vec<u8>,
}

#[derive(Default)]
struct Tally {
    hash: Sha256,
    sum: [u128; 2],
    results: Results,
    too_large: bool,
}

impl<'a> Collector<'a> {
    pub(crate) fn new(work: &'a Work, settings: &'a Settings) -> Self {
        Self { work, settings, ran: Ran::default(), current: Tally::default(), row: Vec::new() }
    }

    /// The task whose results are coming in.
    pub(crate) fn task(&self) -> Option<&'a Task> {
        self.work.tasks.get(self.ran.outcomes.len()).map(|task| &**task)
    }

    pub(crate) fn results(&mut self) -> &mut Results {
        &mut self.current.results
    }

    fn keeps_rows(&self) -> bool {
        self.work.wants_answer && self.ran.outcomes.len() + 1 == self.work.tasks.len()
    }

    pub(crate) fn row(&mut self, row: &[u8]) {
        if self.task().is_some_and(|task| task.output.ordered) {
            self.current.hash.update((row.len() as u64).to_be_bytes());
            self.current.hash.update(row);
        } else {
            let hash =
                Sha256::new().chain_update(self.settings.digest_key).chain_update(row).finalize();
            for (sum, half) in self.current.sum.iter_mut().zip(hash.as_chunks().0) {
                *sum = sum.wrapping_add(u128::from_be_bytes(*half));
            }
        }
        self.current.results.count += 1;
        self.current.too_large |=
            self.current.results.bytes() + row.len() > self.settings.result_bytes;
        if self.keeps_rows() && !self.current.too_large {
            self.current.results.push(row);
        }
    }

    /// A row of another engine.
    pub(crate) fn values(&mut self, values: &[Value]) {
        let Some(Task { output, moment, .. }) = self.task() else { return };
        let mut row = std::mem::take(&mut self.row);
        row.clear();
        row.extend((values.len() as u16).to_be_bytes());
        for (index, (value, ty)) in values.iter().zip(output.columns.iter()).enumerate() {
            let start = row.len();
            row.extend((-1_i32).to_be_bytes());
            if *value != Value::Null {
                value.encode(Format::of(&output.formats, index), *ty, &moment.zone, &mut row);
                let length = (row.len() - start - 4) as u32;
                row[start..start + 4].copy_from_slice(&length.to_be_bytes());
            }
        }
        self.row(&row);
        self.row = row;
    }

    pub(crate) fn succeed(&mut self) {
        let keeps_rows = self.keeps_rows();
        let Tally { mut hash, sum, results, too_large } = std::mem::take(&mut self.current);
        // Types are left out, since those that users define have other OIDs on each replica.
        for field in
            results.description.iter().flat_map(|description| description.fields.iter().flatten())
        {
            hash.update([field.name.as_bytes(), b"\0"].concat());
        }
        sum.iter().for_each(|half| hash.update(half.to_be_bytes()));
        let digest = Digest(hash.chain_update(results.count.to_be_bytes()).finalize().into());
        self.ran.outcomes.push(Outcome { digest, failed: false });
        if keeps_rows {
            let limit = self.settings.result_bytes;
            let error = || {
                SqlError::new(
                    code::LIMIT_EXCEEDED,
                    format!("the result is larger than limits.result_bytes ({limit})"),
                )
            };
            self.ran.answer = Some(if too_large { Err(error()) } else { Ok(results) });
        }
    }

    /// A statement can be wrong in several ways at once, and engines notice them in different
    /// orders. So cardinality, data and constraint errors all count as the same answer.
    pub(crate) fn fail(mut self, error: SqlError) -> Ran {
        let class = match error.code.get(..2) {
            Some("21" | "22" | "23") => "22",
            class => class.unwrap_or_default(),
        };
        let digest =
            Digest(Sha256::new().chain_update("error ").chain_update(class).finalize().into());
        self.ran.outcomes.push(Outcome { digest, failed: true });
        Ran { answer: Some(Err(error)), ..self.ran }
    }

    pub(crate) fn finish(self) -> Ran {
        self.ran
    }
}

/// Reads text that MariaDB or SQLite holds. What is not a value of its type stays text, and so
/// differs from the other replicas' answer.
pub(crate) fn stored(bytes: &[u8], ty: Type) -> Value {
    let Ok(text) = std::str::from_utf8(bytes) else {
        return Value::Text(format!("\\x{}", hex::encode(bytes)));
    };
    let value = match (ty, text) {
        (Type::Bool, "0" | "1") => Some(Value::Bool(text == "1")),
        (Type::Bool | Type::Uuid, _) => None,
        _ => Value::parse(text, ty, &Zone::UTC).ok(),
    };
    value.unwrap_or_else(|| Value::Text(text.into()))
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
    use std::sync::Arc;

    use super::*;

    fn digest(key: u8, ordered: bool, rows: &[&str]) -> Digest {
        let mut task = Task::default();
        task.output.ordered = ordered;
        let work = Work { tasks: vec![Arc::new(task)], ..Work::default() };
        let settings = Settings { digest_key: [key; 32], result_bytes: 0 };
        let mut collector = Collector::new(&work, &settings);
        rows.iter().for_each(|row| collector.row(row.as_bytes()));
        collector.succeed();
        collector.finish().outcomes[0].digest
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
