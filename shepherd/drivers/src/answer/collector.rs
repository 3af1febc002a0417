//! From a batch's results to the digests that are voted on, and the answer that a client awaits.
//!
//! Where order is not part of the answer, the rows' hashes are added up. They are keyed, so that a
//! replica cannot look for other rows with the same sum.

use std::borrow::Cow;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use hrdb_protocol::{Digest, Outcome};
use hrdb_translators::{
    Description, Dialect, Field, Format, InsertId, PostgresForm, SqlError, Task, Type, Value, code,
    collation, erase_user_types,
};
use sha2::{Digest as _, Sha256};

use super::{Results, cells, write_row};
use crate::sample::Excerpt;
use crate::{Ran, Sample, Settings, Work};

/// The most sets of rows that one CALL may give.
const MAX_SETS: usize = 1000;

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
        self.work.is_shared
            || self.work.wants_answer && self.ran.outcomes.len() + 1 == self.work.tasks.len()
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
        if self.work.is_shared {
            self.ran.earlier.extend(self.ran.answer.take());
            self.room = self.settings.sample_bytes;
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
    let key = |bytes| match str::from_utf8(bytes) {
        Ok(text) => collation::key(text),
        Err(_) => collation::key(&String::from_utf8_lossy(bytes)),
    };
    // Each key ends in a space.
    let (cells, mut folded) = (cells(row), Vec::with_capacity(row.len() + columns.len()));
    let keys = cells.into_iter().enumerate().map(|(index, cell)| match columns.contains(&index) {
        true => cell.map(|bytes| Cow::Owned(key(bytes).into_bytes())),
        false => cell.map(Cow::Borrowed),
    });
    write_row(keys, &mut folded);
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
