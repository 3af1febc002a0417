//! The shepherd's log, synced in groups, and the catalog that it implies.

use hrdb_protocol::{Barrier, Decision, Digest, Receipt, TxnId};

use crate::sql::{Op, Sql};

#[derive(Default)]
pub struct Log {
    records: Vec<Vec<(Sql, Digest)>>,
    unsynced: Vec<Receipt>,
    migrations: u32,
}

/// What a client plans its statements by.
#[derive(Clone, Copy, Debug, Default)]
pub struct Catalog {
    /// How many transactions had changed the schema.
    pub schema: u32,
    pub read_at: Barrier,
}

impl Log {
    /// Returns whether the record is the first of a new group.
    pub fn append(&mut self, decision: Decision<Sql>) -> bool {
        self.migrations += u32::from(decision.writes.iter().any(|(sql, _)| sql.op == Op::Migrate));
        self.records.push(decision.writes);
        self.unsynced.push(decision.receipt);
        self.unsynced.len() == 1
    }

    pub fn sync(&mut self) -> Vec<Receipt> {
        std::mem::take(&mut self.unsynced)
    }

    pub fn end(&self) -> Barrier {
        Barrier(self.records.len() as u64)
    }

    /// Records before this barrier are synced.
    pub fn durable(&self) -> Barrier {
        Barrier(self.end().0 - self.unsynced.len() as u64)
    }

    pub fn record(&self, barrier: Barrier) -> &[(Sql, Digest)] {
        &self.records[barrier.0 as usize]
    }

    pub fn find(&self, txn: TxnId) -> Option<Barrier> {
        let index = self.records.iter().position(|writes| writes.iter().any(|w| w.0.txn == txn))?;
        Some(Barrier(index as u64))
    }

    pub fn catalog(&self) -> Catalog {
        Catalog { schema: self.migrations, read_at: self.end() }
    }
}
