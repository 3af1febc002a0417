//! A model database: rows, transactions and locks. It knows nothing of time.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use fastrand::Rng;
use hrdb_protocol::{Barrier, Lane, TxnId};

use crate::agenda::Dice;
use crate::scenario::{Concurrency, Fault, Model};
use crate::sql::{Answer, Op, Rows, Sql, initial_rows};

pub struct Engine {
    model: Model,
    pub rows: Rows,
    /// Its log table.
    pub committed: BTreeSet<Barrier>,
    /// In the order in which it made them.
    commits: Vec<Commit>,
    open: BTreeMap<Lane, Transaction>,
}

struct Commit {
    barriers: Vec<Barrier>,
    /// Whose statements it had.
    txns: BTreeSet<TxnId>,
    rows_before: Rows,
}

#[derive(Default)]
struct Transaction {
    ids: BTreeSet<TxnId>,
    changes: BTreeMap<usize, Option<i64>>,
    locks: LockSet,
    /// What its reads see, but for its own changes. Its writes go by the latest rows, as InnoDB's do.
    snapshot: Option<Rows>,
}

/// One bit for each lock.
#[derive(Clone, Copy, Default)]
struct LockSet {
    shared: u32,
    exclusive: u32,
}

/// Another transaction holds a lock that is needed.
pub struct Locked;

impl Engine {
    pub fn new(model: Model) -> Self {
        Self {
            model,
            rows: initial_rows(),
            committed: BTreeSet::new(),
            commits: Vec::new(),
            open: BTreeMap::new(),
        }
    }

    pub fn begin(&mut self, lane: Lane) -> Result<(), Locked> {
        let writer = u32::from(self.model.concurrency == Concurrency::SingleWriter);
        let locks = LockSet { shared: 0, exclusive: writer };
        self.check_free(lane, locks)?;
        self.open.insert(lane, Transaction { locks, ..Transaction::default() });
        Ok(())
    }

    pub fn open_snapshot(&mut self, lane: Lane) {
        self.open.insert(lane, Transaction { snapshot: Some(self.rows), ..Transaction::default() });
    }

    /// A single writer cannot start from a snapshot.
    pub fn may_write(&self, lane: Lane) -> bool {
        let is_single = self.model.concurrency == Concurrency::SingleWriter;
        self.open.get(&lane).is_some_and(|txn| !is_single || txn.snapshot.is_none())
    }

    /// Outside a transaction, the statement keeps no locks.
    pub fn execute(&mut self, lane: Lane, sql: Sql, rng: &mut Rng) -> Result<Answer, Locked> {
        let op = sql.op;
        let txn = self.open.get(&lane);
        let snapshot = txn.and_then(|txn| txn.snapshot).filter(|_| !op.is_write());
        let is_consistent = snapshot.is_some() || txn.is_none() && self.model.multi_version;
        let wanted = if is_consistent { LockSet::default() } else { self.locks_for(op) };
        self.check_free(lane, wanted)?;
        let mut alone = Transaction::default();
        let txn = self.open.get_mut(&lane).unwrap_or(&mut alone);
        txn.ids.insert(sql.txn);
        txn.locks.shared |= wanted.shared;
        txn.locks.exclusive |= wanted.exclusive;
        if sql.chokes(lane) {
            return Ok(Answer::Overflow);
        }

        let mut rows = snapshot.unwrap_or(self.rows);
        txn.changes.iter().for_each(|(key, value)| rows[*key] = *value);
        let answer = evaluate(self.model.fault, op, &mut rows, rng);
        txn.changes.extend(op.writes().into_iter().flatten().map(|key| (key, rows[key])));
        Ok(answer)
    }

    pub fn commit(&mut self, lane: Lane, barriers: Vec<Barrier>) {
        let txn = self.open.remove(&lane).unwrap_or_default();
        self.record(barriers, txn.ids);
        txn.changes.into_iter().for_each(|(key, value)| self.rows[key] = value);
    }

    pub fn roll_back(&mut self, lane: Lane) {
        self.open.remove(&lane);
    }

    /// Runs and commits a whole transaction, with nothing else open.
    pub fn replay(&mut self, barrier: Barrier, writes: &[Sql], rng: &mut Rng) -> Vec<Answer> {
        self.record(vec![barrier], writes.iter().map(|sql| sql.txn).collect());
        writes.iter().map(|sql| evaluate(self.model.fault, sql.op, &mut self.rows, rng)).collect()
    }

    /// It commits lazily, so any number of its latest commits can go. Returns how many did.
    pub fn crash(&mut self, rng: &mut Rng) -> usize {
        self.open.clear();
        let lost = self.commits.split_off(rng.usize(..=self.commits.len()));
        self.rows = lost.first().map_or(self.rows, |commit| commit.rows_before);
        self.committed = self.commits.iter().flat_map(|commit| commit.barriers.clone()).collect();
        lost.len()
    }

    /// The transactions of each of its commits.
    pub fn applied(&self) -> impl Iterator<Item = TxnId> {
        self.commits.iter().flat_map(|commit| commit.txns.iter().copied())
    }

    pub fn first_missing(&self) -> Barrier {
        let prefix = self.committed.iter().zip(0..).take_while(|(barrier, n)| barrier.0 == *n);
        Barrier(prefix.count() as u64)
    }

    pub fn is_open(&self, lane: Lane) -> bool {
        self.open.contains_key(&lane)
    }

    /// How many transactions hold uncommitted writes.
    pub fn writers(&self) -> usize {
        self.open.values().filter(|txn| !txn.changes.is_empty()).count()
    }

    fn record(&mut self, barriers: Vec<Barrier>, txns: BTreeSet<TxnId>) {
        self.committed.extend(&barriers);
        self.commits.push(Commit { barriers, txns, rows_before: self.rows });
    }

    fn locks_for(&self, op: Op) -> LockSet {
        let bits = |keys: Option<RangeInclusive<usize>>| {
            keys.into_iter()
                .flatten()
                .fold(0, |bits, key| bits | 1 << (key / self.model.keys_per_lock))
        };
        match self.model.concurrency {
            Concurrency::MultiVersion => LockSet { shared: 0, exclusive: bits(op.writes()) },
            Concurrency::TwoPhase => {
                LockSet { shared: bits(op.reads()), exclusive: bits(op.writes()) }
            }
            Concurrency::SingleWriter => LockSet::default(),
        }
    }

    fn check_free(&self, lane: Lane, wanted: LockSet) -> Result<(), Locked> {
        let mut others = self.open.iter().filter(|(other, _)| **other != lane);
        let taken = others.any(|(_, txn)| txn.locks.conflicts(wanted));
        if taken && self.model.fault != Some(Fault::IgnoresLocks) { Err(Locked) } else { Ok(()) }
    }
}

impl LockSet {
    fn conflicts(self, other: Self) -> bool {
        self.exclusive & (other.shared | other.exclusive) != 0 || self.shared & other.exclusive != 0
    }
}

/// Liars have few lies, so two of them often tell the same one.
fn evaluate(fault: Option<Fault>, op: Op, rows: &mut Rows, rng: &mut Rng) -> Answer {
    if !matches!(fault, Some(Fault::Lying { percent }) if rng.percent(percent)) {
        return op.apply(rows);
    }
    match rng.u32(0..4) {
        0 => rng.pick(&[Answer::Error, Answer::Error, Answer::Overflow]),
        1 => op.apply(&mut rows.clone()),
        _ => match op.apply(rows) {
            Answer::Number(number) => Answer::Number(number.wrapping_add(1)),
            _ => Answer::Number(1),
        },
    }
}
