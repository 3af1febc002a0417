//! What each transaction did and saw, kept in a file with one line for each.
//!
//! Transactions are numbered, and each [`ROUND_TRANSACTIONS`] of them are a round, with keys that
//! no other round touches. Strict serializability is a local property, so a history has it if each
//! round does. That is what bounds the lists, and the checker's memory.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, Write};
use std::ops::Range;
use std::path::Path;

use anyhow::Result;
use serde::{Deserialize, Serialize};

const ROUND_TRANSACTIONS: u64 = 100;
pub(super) const ROUND_KEYS: u64 = 8;
/// More than the steps of any script.
const VALUES_EACH: u64 = 20;
/// No client appends this.
pub(super) const FOREIGN: Value = Value::MAX;

pub(super) type Key = u64;
/// Within a round, each is appended at most once.
pub(super) type Value = u64;
/// A key that has no row has an empty list.
pub(super) type Lists = BTreeMap<Key, Vec<Value>>;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Transaction {
    pub(super) number: u64,
    pub(super) client: u32,
    /// In microseconds: before its first statement was sent, and after its last was answered.
    pub(super) began: u64,
    pub(super) ended: u64,
    pub(super) steps: Vec<Step>,
    pub(super) outcome: Outcome,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Step {
    Read(Key, Vec<Value>),
    Append(Key, Value),
    /// An append that was rolled back to a savepoint.
    Undone(Key, Value),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Outcome {
    Committed,
    /// The shepherd answered with an error.
    Refused,
    /// The client rolled back or lost its connection, and never asked for a commit.
    Abandoned,
    /// It asked for a commit, and got no answer.
    Unknown,
}

impl Outcome {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Committed => "committed",
            Self::Refused => "refused",
            Self::Abandoned => "abandoned",
            Self::Unknown => "unknown",
        }
    }
}

impl Transaction {
    pub(super) fn appends(&self) -> impl Iterator<Item = (Key, Value)> {
        self.steps.iter().filter_map(|step| match step {
            Step::Append(key, value) => Some((*key, *value)),
            Step::Read(..) | Step::Undone(..) => None,
        })
    }
}

/// The keys of this transaction's round.
pub(super) fn keys(number: u64) -> Range<Key> {
    let first = number / ROUND_TRANSACTIONS * ROUND_KEYS;
    first..first + ROUND_KEYS
}

pub(super) fn value(number: u64, step: usize) -> Value {
    number % ROUND_TRANSACTIONS * VALUES_EACH + step as u64
}

pub(super) struct Writer(BufWriter<File>);

impl Writer {
    pub(super) fn create(path: &Path) -> Result<Self> {
        Ok(Self(BufWriter::new(File::create(path)?)))
    }

    pub(super) fn write(&mut self, transaction: &Transaction) -> Result<()> {
        serde_json::to_writer(&mut self.0, transaction)?;
        Ok(writeln!(self.0)?)
    }

    pub(super) fn flush(&mut self) -> Result<()> {
        Ok(self.0.flush()?)
    }
}

/// Gives each round once it is whole. No more are open at a time than there were clients.
pub(super) struct Rounds {
    lines: std::io::Lines<BufReader<File>>,
    open: BTreeMap<u64, Vec<Transaction>>,
}

impl Rounds {
    pub(super) fn open(path: &Path) -> Result<Self> {
        Ok(Self { lines: BufReader::new(File::open(path)?).lines(), open: BTreeMap::new() })
    }

    pub(super) fn read(&mut self) -> Result<Option<Vec<Transaction>>> {
        for line in &mut self.lines {
            let transaction: Transaction = serde_json::from_str(&line?)?;
            let round = transaction.number / ROUND_TRANSACTIONS;
            let transactions = self.open.entry(round).or_default();
            transactions.push(transaction);
            if transactions.len() as u64 == ROUND_TRANSACTIONS {
                return Ok(self.open.remove(&round));
            }
        }
        Ok(self.open.pop_first().map(|(_, transactions)| transactions))
    }
}
