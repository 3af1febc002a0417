//! Lending the counters to replicas of the client's vendor, for a statement whose draws cannot be
//! counted beforehand: one with a trigger, say.
//!
//! The statement has the whole database, and nobody is dealt anything meanwhile. Each replica's own
//! counters are first set to the shepherd's. A *survey* then reads them back, and is voted on.

use std::collections::{BTreeMap, BTreeSet};

use serde::Deserialize;
use sha2::{Digest, Sha256};

use super::{Counter, CounterId, Dealer, Position, Sequence, sequence_name};
use crate::syntax::{mysql, quote_name, quote_text};
use crate::{Call, Catalog, Dialect, Result, SqlError, code};

#[derive(Clone, Debug)]
pub struct Loan {
    pub(crate) dialect: Dialect,
    pub(crate) terms: Terms,
    /// The AUTO_INCREMENT of the statement's own table.
    pub(crate) own: Option<Counter>,
    /// Those of other tables, whose keys it may change.
    pub(crate) others: Vec<Counter>,
    /// A table whose rows each draw a value in their physical order, which is first made the same.
    pub(crate) numbered_table: Option<String>,
    /// MySQL's variables that go there and come back too. They are the survey's last columns.
    pub carried: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Terms {
    /// The statement only looks, so it needs neither the whole database nor a survey.
    Look,
    Draw,
    /// It may create, change or drop sequences. Unless it `restarts` them, one that has moved has
    /// been drawn on, and no rollback takes that back.
    Redefine {
        restarts: bool,
    },
}

/// A row of `hrdb.sequences()`.
#[derive(Deserialize)]
struct Surveyed {
    schema: String,
    name: String,
    start: i64,
    increment: i64,
    min: i64,
    max: i64,
    cycles: bool,
    owner: Option<(String, String)>,
    position: Position,
    current: Option<i64>,
    is_latest: bool,
}

/// Where a MySQL routine finds a table's next key.
pub(crate) fn next_key_variable(table: &str) -> String {
    format!("@hrdb_next_{}", hex::encode(&Sha256::digest(table)[..8]))
}

/// Where it finds whether that key is the column that MariaDB also calls `_rowid`.
pub(crate) fn rowid_variable(table: &str) -> String {
    format!("{}_rowid", next_key_variable(table))
}

/// Where it finds a sequence's last value, its increment, and the connection's own last value.
pub(crate) fn sequence_variables(sequence: &str) -> [String; 3] {
    ["last", "step", "own"].map(|part| format!("{}_{part}", next_key_variable(sequence)))
}

impl Loan {
    pub(crate) fn new(dialect: Dialect, terms: Terms) -> Self {
        Self {
            dialect,
            terms,
            own: None,
            others: Vec::new(),
            numbered_table: None,
            carried: Vec::new(),
        }
    }

    pub fn needs_survey(&self) -> bool {
        self.terms != Terms::Look
    }

    /// `carried` gives the SQL for a variable's value.
    pub fn lend(
        &self,
        call: &mut Call,
        catalog: &Catalog,
        dealer: &Dealer,
        carried: impl Fn(&str) -> String,
    ) {
        if self.dialect == Dialect::Postgres {
            call.before.extend(self.numbered_table.iter().map(|table| {
                format!(
                    "SELECT hrdb.put_in_order(pg_catalog.to_regclass({})), pg_catalog.set_config('synchronize_seqscans', 'off', true)",
                    quote_text(table)
                )
            }));
            return call.before.extend(self.set_sequences(catalog, dealer));
        }
        let next = |counter: &Counter| {
            dealer.counters.position(counter.id).map_or(counter.start, |next| next.value)
        };
        let keys = catalog.filled_by_routines.iter().map(|table| {
            let counter = catalog.counters.get(table);
            let next = counter.map_or("NULL".into(), |counter| next(counter).to_string());
            let is_rowid = counter.is_some_and(|counter| counter.is_rowid(catalog));
            format!("{} = {next}, {} = {is_rowid}", next_key_variable(table), rowid_variable(table))
        });
        let sequences = catalog.sequences.values().map(|sequence| {
            let [last, step, own] = sequence_variables(&sequence.name);
            let Position { value, is_drawn } =
                dealer.counters.position(sequence.id).unwrap_or(sequence.initial);
            let value = value.saturating_sub(if is_drawn { 0 } else { sequence.increment });
            let current =
                dealer.current(Some(sequence)).map_or("NULL".into(), |value| value.to_string());
            format!("{last} = {value}, {step} = {}, {own} = {current}", sequence.increment)
        });
        let variables = self.carried.iter().map(|name| format!("{name} = {}", carried(name)));
        call.before.push(format!(
            "SET {}",
            Vec::from_iter(keys.chain(sequences).chain(variables)).join(", ")
        ));
        call.insert_id = self.own.as_ref().map(next);
    }

    fn set_sequences(&self, catalog: &Catalog, Dealer { counters, hand }: &Dealer) -> Vec<String> {
        let oid = |sequence: &Sequence| {
            let name = format!("{}.{}", quote_name(&sequence.schema), quote_name(&sequence.name));
            format!("pg_catalog.to_regclass({})", quote_text(&name))
        };
        // Sequences are not transactional, and a batch that was given up on may still be running.
        let mut statements = vec![
            "SELECT pg_catalog.pg_advisory_xact_lock(1752327266)".into(),
            "DISCARD SEQUENCES".into(),
        ];
        let mut rows = Vec::new();
        for sequence in catalog.sequences.values() {
            let current = hand
                .current
                .get(&sequence.id)
                .filter(|value| (sequence.min..=sequence.max).contains(value));
            match current.filter(|_| self.terms == Terms::Draw) {
                Some(value) if hand.latest == Some(sequence.id) => statements.push(format!(
                    "SELECT pg_catalog.setval({0}, {value}, false), pg_catalog.nextval({0})",
                    oid(sequence)
                )),
                Some(value) => rows.push(format!("({}, {value}, true)", oid(sequence))),
                None => {}
            }
            let Position { value, is_drawn } = self.lent(sequence, counters.position(sequence.id));
            rows.push(format!("({}, {value}, {is_drawn})", oid(sequence)));
        }
        if !rows.is_empty() {
            statements.push(format!(
                "SELECT pg_catalog.setval(s, v, d) FROM (VALUES {}) AS t (s, v, d)",
                rows.join(", ")
            ));
        }
        statements
    }

    /// Setting a position that is drawn would change `currval`, so the next one stands for it.
    fn lent(&self, sequence: &Sequence, position: Option<Position>) -> Position {
        let position = position.unwrap_or(sequence.initial);
        match sequence.after(position) {
            Ok(value) if self.terms == Terms::Draw => Position { value, is_drawn: false },
            _ => position,
        }
    }

    fn counters<'c>(&'c self, catalog: &'c Catalog) -> impl Iterator<Item = &'c Counter> {
        let updated = catalog.notes.written.values().flat_map(|written| &written.updated);
        let tables = BTreeSet::from_iter(catalog.filled_by_routines.iter().chain(updated));
        let of_routines = tables.into_iter().filter_map(|table| catalog.counters.get(table));
        self.own.iter().chain(&self.others).chain(of_routines)
    }

    /// A survey that follows no statement carries nothing, and has no variables to read.
    fn lent_sequences<'c>(&self, catalog: &'c Catalog) -> impl Iterator<Item = &'c Sequence> {
        catalog.sequences.values().take(if self.carried.is_empty() { 0 } else { usize::MAX })
    }

    pub(crate) fn survey(&self, catalog: &Catalog) -> String {
        if self.dialect == Dialect::Postgres {
            return "SELECT * FROM hrdb.sequences()".into();
        }
        let highest = self.counters(catalog).map(|counter| {
            let [column, table] =
                [&counter.column, &counter.table].map(|name| mysql::quote_name(name));
            // A routine may have deleted a row that it drew a key for.
            let is_lent =
                !self.carried.is_empty() && catalog.filled_by_routines.contains(&counter.table);
            let next = if is_lent { next_key_variable(&counter.table) } else { "1".into() };
            format!("(SELECT GREATEST(COALESCE(MAX({column}), 0), {next} - 1) FROM {table})")
        });
        let drawn = self.lent_sequences(catalog).map(|sequence| {
            let [last, _, own] = sequence_variables(&sequence.name);
            format!("IF({last} = {own}, {last}, '')")
        });
        format!(
            "SELECT {}",
            Vec::from_iter(highest.chain(drawn).chain(self.carried.iter().cloned())).join(", ")
        )
    }

    /// Takes in the survey's cells. Returns the catalog, if they change that.
    pub fn take_back<'c>(
        &self,
        mut cells: impl Iterator<Item = &'c [u8]>,
        catalog: &Catalog,
        Dealer { counters, hand }: Dealer,
    ) -> Result<Option<Catalog>> {
        if self.dialect == Dialect::Mysql {
            for (counter, cell) in self.counters(catalog).zip(&mut cells) {
                let too_high = |_| {
                    SqlError::refused(
                        "an AUTO_INCREMENT key of 2^63 or more",
                        "the shepherd's counters are signed",
                    )
                };
                let highest: i64 = String::from_utf8_lossy(cell).parse().map_err(too_high)?;
                counters.update(counter.id, counter.initial(), |next| {
                    next.value = highest.saturating_add(1).max(next.value)
                });
            }
            for (sequence, cell) in self.lent_sequences(catalog).zip(cells) {
                let Ok(value) = String::from_utf8_lossy(cell).parse() else { continue };
                let position = Position { value, is_drawn: true };
                if !(sequence.min..=sequence.max).contains(&value) {
                    return Err(sequence.exhausted());
                }
                counters.update(sequence.id, position, |old| *old = position);
                hand.current.insert(sequence.id, value);
            }
            return Ok(None);
        }
        let parse = |cell| {
            serde_json::from_slice(cell)
                .map_err(|error| SqlError::new(code::INTERNAL, error.to_string()))
        };
        let all = cells.map(parse).collect::<Result<Vec<Surveyed>>>()?;
        let names =
            BTreeSet::from_iter(all.iter().map(|found| sequence_name(&found.schema, &found.name)));
        let mut gone = catalog.sequences.iter().filter(|(name, _)| !names.contains(*name));
        let renamed = gone
            .next()
            .map(|(_, old)| old)
            .filter(|_| gone.next().is_none() && names.len() == catalog.sequences.len());
        let mut sequences = BTreeMap::new();
        for found in all {
            let name = sequence_name(&found.schema, &found.name);
            let mut known = catalog.sequences.get(&name).or(renamed);
            match known
                .filter(|known| self.lent(known, counters.position(known.id)) != found.position)
            {
                Some(_) if self.terms == (Terms::Redefine { restarts: true }) => known = None,
                Some(known) => {
                    counters
                        .update(known.id, found.position, |position| *position = found.position);
                    hand.current.extend(found.current.map(|value| (known.id, value)));
                    hand.latest = if found.is_latest { Some(known.id) } else { hand.latest };
                }
                None => {}
            }
            sequences.insert(name, found.into_sequence(known, catalog));
        }
        let has_changed =
            matches!(self.terms, Terms::Redefine { .. }) && sequences != catalog.sequences;
        Ok(has_changed.then(|| catalog.with_sequences(sequences)))
    }
}

impl Surveyed {
    fn into_sequence(self, known: Option<&Sequence>, catalog: &Catalog) -> Sequence {
        let Self { schema, name, start, increment, min, max, cycles, owner, position, .. } = self;
        let (id, initial) =
            known.map_or((CounterId::fresh(), position), |known| (known.id, known.initial));
        let owner = owner.filter(|_| schema == "public").and_then(|(table, column)| {
            let table = catalog.find(&table)?;
            Some((table.id, table.position(&column).ok()?))
        });
        Sequence { id, schema, name, start, increment, min, max, cycles, initial, owner }
    }
}
