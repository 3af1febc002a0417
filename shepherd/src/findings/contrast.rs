//! The rows in which answers differ.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};

use hrdb_drivers::cells;
use hrdb_translators::{Field, Format, Task, Type, readable};

use super::Row;

const MAX_ROWS: usize = 20;
const MAX_ROWS_BYTES: usize = 32 << 10;
const MAX_CELL_BYTES: usize = 512;

/// Of one answer.
#[derive(Default)]
pub(super) struct Contrast<'r> {
    pub(super) rows: Vec<&'r [u8]>,
    pub(super) more: u64,
}

/// For each answer, the rows that some other has fewer of. If there are none, then the flag is set,
/// and they are the rows from where their order differs.
pub(super) fn contrast<'r>(answers: &[Vec<&'r [u8]>]) -> (Vec<Contrast<'r>>, bool) {
    let hasher = RandomState::new();
    let count = |rows: &Vec<&[u8]>| {
        let mut counts = HashMap::<u64, usize>::new();
        rows.iter().for_each(|row| *counts.entry(hasher.hash_one(row)).or_default() += 1);
        counts
    };
    let fewest = |mut shared: HashMap<u64, usize>, other: HashMap<u64, usize>| {
        shared
            .iter_mut()
            .for_each(|(row, count)| *count = other.get(row).copied().unwrap_or(0).min(*count));
        shared
    };
    let shared = answers.iter().map(count).reduce(fewest).unwrap_or_default();
    let surplus = |rows: &Vec<&'r [u8]>| {
        let mut left = shared.clone();
        let mut is_shared = |row: &[u8]| {
            left.get_mut(&hasher.hash_one(row))
                .filter(|count| **count > 0)
                .map(|count| *count -= 1)
                .is_some()
        };
        let mut own = Vec::from_iter(rows.iter().copied().filter(|row| !is_shared(row)));
        // So that the first few of each answer are about the same things.
        own.sort_unstable();
        Contrast::first_of(&own)
    };
    let all = Vec::from_iter(answers.iter().map(surplus));
    let is_alike = |at: &usize| answers.iter().all(|rows| rows.get(*at) == answers[0].get(*at));
    match (0..answers.first().map_or(0, Vec::len)).find(|at| !is_alike(at)) {
        Some(start) if all.iter().all(|it| it.rows.is_empty()) => {
            (answers.iter().map(|rows| Contrast::first_of(&rows[start..])).collect(), true)
        }
        _ => (all, false),
    }
}

impl<'r> Contrast<'r> {
    fn first_of(all: &[&'r [u8]]) -> Self {
        let mut bytes = 0;
        let fits = |row: &&[u8]| {
            let shown =
                cells(row).into_iter().map(|it| it.map_or(0, <[u8]>::len).min(MAX_CELL_BYTES) + 32);
            let before = bytes;
            bytes += shown.sum::<usize>();
            before < MAX_ROWS_BYTES
        };
        let rows = Vec::from_iter(all.iter().copied().take(MAX_ROWS).take_while(fits));
        Self { more: (all.len() - rows.len()) as u64, rows }
    }
}

pub(crate) fn readable_row(row: &[u8], task: &Task, fields: &[Field]) -> Row {
    let cell = |(index, cell): (usize, Option<&[u8]>)| {
        let ty =
            fields.get(index).map_or(Type::Other, |field| Type::from_oid(field.postgres().oid));
        let format = Format::of(&task.output.formats, index);
        Some(cut(readable(cell?, format, ty, &task.moment.zone), MAX_CELL_BYTES))
    };
    cells(row).into_iter().enumerate().map(cell).collect()
}

pub(super) fn cut(mut text: String, most_bytes: usize) -> String {
    if text.len() > most_bytes {
        text.truncate(text.floor_char_boundary(most_bytes));
        text.push('…');
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of(answers: [&'static str; 2]) -> (Vec<String>, bool) {
        let (all, is_order) = contrast(&answers.map(|rows| rows.as_bytes().chunks(1).collect()));
        (all.iter().map(|it| String::from_utf8(it.rows.concat()).unwrap()).collect(), is_order)
    }

    #[test]
    fn a_duplicate_is_a_difference_and_order_only_where_nothing_else_is() {
        assert_eq!(of(["abb", "cba"]), (vec!["b".into(), "c".into()], false));
        assert_eq!(of(["abc", "acb"]), (vec!["bc".into(), "cb".into()], true));
        assert_eq!(of(["", "a"]), (vec!["".into(), "a".into()], false));
    }
}
