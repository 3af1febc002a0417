//! The model's whole language: one table of numbers, and a few statements over it.

use std::ops::Bound::Included;
use std::ops::RangeInclusive;
use std::time::Duration;

use hrdb_protocol::{
    Claim, Digest, Footprint, Interval, Key, Lane, Mode, Outcome, Region, ReplicaId, TableId, TxnId,
};

pub const MAX_KEYS: usize = 16;

/// Each key's value, if it has a row.
pub type Rows = [Option<i64>; MAX_KEYS];

/// Every third key starts without a row.
pub fn initial_rows() -> Rows {
    std::array::from_fn(|key| (key % 3 != 2).then_some(key as i64))
}

/// A statement as the coordinator carries it.
#[derive(Clone, Copy, Debug)]
pub struct Sql {
    pub txn: TxnId,
    pub op: Op,
    /// How much longer than the usual statement it takes, on every replica.
    pub effort: Duration,
    pub choker: Option<Choker>,
}

/// An honest replica that fails a statement where others do not, until it is next detached.
#[derive(Clone, Copy, Debug)]
pub struct Choker {
    pub replica: ReplicaId,
    pub generation: u64,
}

impl Sql {
    pub fn chokes(&self, lane: Lane) -> bool {
        self.choker.is_some_and(|it| (it.replica, it.generation) == (lane.replica, lane.generation))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    Get(usize),
    /// A read that fails if there is no such row.
    Require(usize),
    Scan(usize, usize),
    /// A read of the whole database.
    Audit,
    /// Answers with the new value.
    Add(usize, i64),
    /// This and `Copy` answer only with a row count, so no vote notices a wrong value.
    Set(usize, i64),
    Copy {
        from: usize,
        to: usize,
    },
    /// Fails on a duplicate key.
    Insert(usize, i64),
    Delete(usize),
    /// Changes every row, and the schema.
    Migrate,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer {
    Number(i64),
    NoRow,
    Error,
    /// An error that honest replicas may differ in.
    Overflow,
    OutOfMemory,
    Cancelled,
}

impl Op {
    pub fn apply(self, rows: &mut Rows) -> Answer {
        let found = |value: Option<i64>| value.map_or(Answer::NoRow, Answer::Number);
        match self {
            Self::Get(key) => found(rows[key]),
            Self::Require(key) => rows[key].map_or(Answer::Error, Answer::Number),
            Self::Scan(low, high) => checksum(&rows[low..=high]),
            Self::Audit => checksum(rows),
            Self::Add(key, amount) => {
                rows[key] = rows[key].map(|value| value + amount);
                found(rows[key])
            }
            Self::Copy { from, to } => {
                let copied = rows[to].and(rows[from]);
                rows[to] = copied.or(rows[to]);
                Answer::Number(copied.is_some().into())
            }
            Self::Insert(key, _) if rows[key].is_some() => Answer::Error,
            Self::Set(key, value) | Self::Insert(key, value) => {
                rows[key] = Some(value);
                Answer::Number(1)
            }
            Self::Delete(key) => Answer::Number(rows[key].take().is_some().into()),
            Self::Migrate => {
                rows.iter_mut().flatten().for_each(|value| *value = 1 - *value);
                Answer::Number(0)
            }
        }
    }

    /// The keys that it reads without writing them.
    pub fn reads(self) -> Option<RangeInclusive<usize>> {
        match self {
            Self::Get(key) | Self::Require(key) | Self::Copy { from: key, .. } => Some(key..=key),
            Self::Scan(low, high) => Some(low..=high),
            Self::Audit => Some(0..=MAX_KEYS - 1),
            Self::Add(..) | Self::Set(..) | Self::Insert(..) | Self::Delete(_) | Self::Migrate => {
                None
            }
        }
    }

    pub fn writes(self) -> Option<RangeInclusive<usize>> {
        match self {
            Self::Add(key, _)
            | Self::Set(key, _)
            | Self::Copy { to: key, .. }
            | Self::Insert(key, _)
            | Self::Delete(key) => Some(key..=key),
            Self::Migrate => Some(0..=MAX_KEYS - 1),
            Self::Get(_) | Self::Require(_) | Self::Scan(..) | Self::Audit => None,
        }
    }

    pub fn is_write(self) -> bool {
        self.writes().is_some()
    }

    pub fn footprint(self) -> Footprint {
        match self {
            Self::Audit => Footprint::database(Mode::Read),
            Self::Migrate => Footprint::database(Mode::Write).changing_layout(),
            _ => [(Mode::Read, self.reads()), (Mode::Write, self.writes())]
                .into_iter()
                .filter_map(|(mode, keys)| Some(claim(mode, keys?)))
                .collect(),
        }
    }
}

fn claim(mode: Mode, keys: RangeInclusive<usize>) -> Claim {
    let bound = |key: &usize| Included(Key::Number(*key as i128));
    let interval = Interval { low: bound(keys.start()), high: bound(keys.end()) };
    Claim { region: Region(vec![(0, interval)]), ..Claim::table(TableId::FIRST, mode) }
}

fn checksum(rows: &[Option<i64>]) -> Answer {
    let mix = |sum: i64, row: &Option<i64>| sum.wrapping_mul(31).wrapping_add(row.unwrap_or(-7));
    Answer::Number(rows.iter().fold(0, mix))
}

impl Answer {
    pub fn outcome(self) -> Outcome {
        let (tag, number) = match self {
            Self::Number(number) => (0, number),
            Self::NoRow => (1, 0),
            Self::Error => (2, 0),
            Self::Overflow => (3, 0),
            Self::OutOfMemory => (4, 0),
            Self::Cancelled => (5, 0),
        };
        let mut digest = [tag; 32];
        digest[1..9].copy_from_slice(&number.to_le_bytes());
        Outcome {
            digest: Digest(digest),
            failed: self.is_error(),
            arbitrary: self == Self::Overflow,
        }
    }

    pub fn is_error(self) -> bool {
        !matches!(self, Self::Number(_) | Self::NoRow)
    }
}
