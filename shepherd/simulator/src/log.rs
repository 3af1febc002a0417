//! The shepherd's log, synced in groups, and the catalog that it implies.

use fastrand::Rng;
use hrdb_protocol::{
    Barrier, Decision, Digest, Receipt, Recovered, ReplicaId, ReplicaSet, TxnId, View,
};

use crate::sql::{Op, Sql};

#[derive(Default)]
pub struct Log {
    records: Vec<Record>,
    /// Records before this barrier are synced.
    durable: Barrier,
    state: State,
    durable_state: State,
    unsynced: Vec<Entry>,
}

pub struct Record {
    pub writes: Vec<(Sql, Digest)>,
    pub follows: Barrier,
}

/// What the shepherd remembers of the cluster.
#[derive(Clone, Copy, Default)]
pub struct State {
    pub view: View,
    pub primary: ReplicaId,
    pub suspects: ReplicaSet,
}

enum Entry {
    Commit(Receipt),
    State(State),
}

/// What a client plans its statements by.
#[derive(Clone, Copy, Debug, Default)]
pub struct Catalog {
    /// How many transactions had changed the schema.
    pub schema: u32,
    pub read_at: Barrier,
}

impl Log {
    pub fn append(&mut self, decision: Decision<Sql>) {
        self.records.push(Record { writes: decision.writes, follows: decision.follows });
        self.unsynced.push(Entry::Commit(decision.receipt));
    }

    pub fn amend(&mut self, change: impl FnOnce(&mut State)) {
        change(&mut self.state);
        self.unsynced.push(Entry::State(self.state));
    }

    pub fn sync(&mut self) -> Vec<Receipt> {
        let mut receipts = Vec::new();
        for entry in self.unsynced.drain(..) {
            match entry {
                Entry::Commit(receipt) => receipts.push(receipt),
                Entry::State(state) => self.durable_state = state,
            }
        }
        self.durable.0 += receipts.len() as u64;
        receipts
    }

    /// Some of what was not yet synced has reached the disk all the same.
    pub fn crash(&mut self, rng: &mut Rng) {
        self.unsynced.truncate(rng.usize(..=self.unsynced.len()));
        self.sync();
        self.records.truncate(self.durable.0 as usize);
        self.state = self.durable_state;
    }

    pub fn recovered(&self) -> Recovered {
        let State { view, primary, suspects } = self.durable_state;
        Recovered { barrier: self.durable, view, primary, suspects }
    }

    pub fn is_synced(&self) -> bool {
        self.unsynced.is_empty()
    }

    pub fn state(&self) -> State {
        self.state
    }

    pub fn end(&self) -> Barrier {
        Barrier(self.records.len() as u64)
    }

    pub fn durable(&self) -> Barrier {
        self.durable
    }

    pub fn record(&self, barrier: Barrier) -> &Record {
        &self.records[barrier.0 as usize]
    }

    pub fn find(&self, txn: TxnId) -> Option<Barrier> {
        let index = self.records.iter().position(|record| record.has(|sql| sql.txn == txn))?;
        Some(Barrier(index as u64))
    }

    pub fn catalog(&self) -> Catalog {
        let migrations = self.records.iter().filter(|it| it.has(|sql| sql.op == Op::Migrate));
        Catalog { schema: migrations.count() as u32, read_at: self.end() }
    }
}

impl Record {
    fn has(&self, is_wanted: impl Fn(&Sql) -> bool) -> bool {
        self.writes.iter().any(|(sql, _)| is_wanted(sql))
    }
}
