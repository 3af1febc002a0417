//! Sequences and AUTO_INCREMENT. The counters are the shepherd's, since the engines' own do not
//! roll back and so would drift apart.
//!
//! Where the shepherd can tell how many values a statement takes, it deals them and writes them
//! into the statement. Otherwise it [lends](loan) the counters to the replicas. They are saved with
//! each commit: after a crash, only values that nobody committed can be drawn again.

mod loan;
mod sequence;

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

pub use self::loan::Loan;
pub(crate) use self::loan::{Terms, next_key_variable, rowid_variable, sequence_variables};
pub(crate) use self::sequence::{Sequence, sequence_name};
use crate::{Catalog, Result, Value, fail};

/// Random, so that one from a transaction that was rolled back is never used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct CounterId(u64);

impl CounterId {
    pub(crate) fn fresh() -> Self {
        Self(RandomState::new().hash_one(()))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Position {
    pub(crate) value: i64,
    /// If not, it is the next to be drawn.
    pub(crate) is_drawn: bool,
}

/// Of each counter that has been used.
pub type Positions = BTreeMap<CounterId, Position>;

/// A table's AUTO_INCREMENT.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Counter {
    pub(crate) id: CounterId,
    pub(crate) table: String,
    pub(crate) column: String,
    pub(crate) start: i64,
    /// It was given to a table with rows, whose keys it has to pass before its first use.
    pub(crate) is_late: bool,
}

#[derive(Debug, Default)]
pub struct Counters(Mutex<State>);

#[derive(Debug, Default)]
struct State {
    positions: Positions,
    has_changed: bool,
}

/// What one connection has been dealt.
#[derive(Debug, Default)]
pub struct Hand {
    /// For `currval`.
    current: BTreeMap<CounterId, i64>,
    /// For `lastval`.
    latest: Option<CounterId>,
    /// The present statement's values. If it is planned again it gets the same, and leaves no gap.
    dealt: Vec<(CounterId, i64)>,
    played: usize,
}

/// The AUTO_INCREMENT keys of one statement.
#[derive(Clone, Copy, Debug, Default)]
pub struct Drawn {
    pub first_generated: Option<i64>,
    pub last: Option<i64>,
}

#[derive(Debug)]
pub struct Dealer<'a> {
    pub counters: &'a Counters,
    pub hand: &'a mut Hand,
}

impl Hand {
    pub fn start_statement(&mut self) {
        self.dealt.clear();
        self.played = 0;
    }

    pub fn repeat_statement(&mut self) {
        self.played = 0;
    }

    fn deal(&mut self, id: CounterId, draw: impl FnOnce() -> Result<i64>) -> Result<i64> {
        if self.dealt.get(self.played).is_none_or(|(earlier, _)| *earlier != id) {
            self.dealt.truncate(self.played);
            self.dealt.push((id, draw()?));
        }
        self.played += 1;
        Ok(self.dealt[self.played - 1].1)
    }
}

impl Dealer<'_> {
    /// Replaces each NULL or zero by a new key. A key that is given moves the counter past it.
    pub(crate) fn keys(&mut self, counter: &Counter, keys: &mut [Value]) -> Result<Drawn> {
        let mut drawn = Drawn::default();
        self.counters.update(counter.id, counter.initial(), |next| {
            for key in keys {
                if matches!(key, Value::Null | Value::Int(0)) {
                    let new = self.hand.deal(counter.id, || Ok(next.value))?;
                    *key = Value::Int(new);
                    drawn.first_generated.get_or_insert(new);
                }
                if let Value::Int(key) = *key {
                    (next.value, drawn.last) = (key.saturating_add(1).max(next.value), Some(key));
                }
            }
            Ok(drawn)
        })
    }

    pub(crate) fn next(&mut self, sequence: &Sequence) -> Result<i64> {
        let advance = |position: &mut Position| {
            *position = Position { value: sequence.after(*position)?, is_drawn: true };
            Ok(position.value)
        };
        let value = self
            .hand
            .deal(sequence.id, || self.counters.update(sequence.id, sequence.initial, advance))?;
        self.hand.current.insert(sequence.id, value);
        self.hand.latest = Some(sequence.id);
        Ok(value)
    }

    /// Without a sequence, of the one that was drawn on last.
    pub(crate) fn current(&self, sequence: Option<&Sequence>) -> Option<i64> {
        self.hand.current.get(&sequence.map(|sequence| sequence.id).or(self.hand.latest)?).copied()
    }

    pub(crate) fn set(&mut self, sequence: &Sequence, position: Position) -> Result<()> {
        if !(sequence.min..=sequence.max).contains(&position.value) {
            fail!(
                OUT_OF_RANGE,
                "setval: value {} is out of bounds for sequence \"{}\"",
                position.value,
                sequence.name
            );
        }
        self.counters.update(sequence.id, position, |old| *old = position);
        self.hand.current.extend(position.is_drawn.then_some((sequence.id, position.value)));
        Ok(())
    }

    /// MariaDB's way: only forwards. Returns whether it moved.
    pub(crate) fn advance(&mut self, sequence: &Sequence, position: Position) -> bool {
        let next = |position: Position| {
            i128::from(position.value) * i128::from(sequence.increment.signum())
                + i128::from(position.is_drawn) * i128::from(sequence.increment).abs()
        };
        self.counters.update(sequence.id, sequence.initial, |old| {
            let moves = next(position) >= next(*old);
            *old = if moves { position } else { *old };
            moves
        })
    }
}

impl Counter {
    /// Whether its column is the whole primary key.
    pub(crate) fn is_rowid(&self, catalog: &Catalog) -> bool {
        let key = catalog.find(&self.table).map(|table| table.key_names());
        let key = key.or_else(|| Some(catalog.native.get(&self.table)?.key.clone()));
        matches!(key.as_deref(), Some([column]) if column.eq_ignore_ascii_case(&self.column))
    }

    fn initial(&self) -> Position {
        Position { value: self.start, is_drawn: false }
    }
}

impl Counters {
    pub fn new(positions: Positions) -> Self {
        Self(Mutex::new(State { positions, has_changed: false }))
    }

    pub(crate) fn position(&self, id: CounterId) -> Option<Position> {
        self.0.lock().positions.get(&id).copied()
    }

    fn update<T>(
        &self,
        id: CounterId,
        initial: Position,
        update: impl FnOnce(&mut Position) -> T,
    ) -> T {
        let mut state = self.0.lock();
        state.has_changed = true;
        update(state.positions.entry(id).or_insert(initial))
    }

    /// The value that a sequence would give next, if there is one of this name.
    pub fn peek(&self, catalog: &Catalog, name: &str) -> Option<i64> {
        let sequence = catalog.sequences.get(name)?;
        let position = self.position(sequence.id).unwrap_or(sequence.initial);
        Some(sequence.after(position).unwrap_or(position.value.saturating_add(sequence.increment)))
    }

    /// What has to be saved, if any has moved since the last call.
    pub fn take_changes(&self) -> Option<Positions> {
        let mut state = self.0.lock();
        std::mem::take(&mut state.has_changed).then(|| state.positions.clone())
    }

    /// Forgets the counters that have gone.
    pub fn retain(&self, catalog: &Catalog) {
        let tables = catalog.counters.values().map(|counter| counter.id);
        let live =
            Vec::from_iter(tables.chain(catalog.sequences.values().map(|sequence| sequence.id)));
        self.0.lock().positions.retain(|id, _| live.contains(id));
    }
}
