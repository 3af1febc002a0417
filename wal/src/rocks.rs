//! The log in RocksDB.

use std::path::Path;

use hrdb_protocol::Barrier;
use rocksdb::{DB, DBCompressionType, DBRecoveryMode, Options, WriteBatch, WriteOptions};

use crate::format::{damaged, from_json, pack, to_json, unpack};
use crate::{Contents, Error, Log, Record, Result, Update};

const STATE: &[u8] = b"state";
const CATALOG: &[u8] = b"catalog";
const COUNTERS: &[u8] = b"counters";
/// The bounds of the records that are kept.
const FIRST: &[u8] = b"first";
const NEXT: &[u8] = b"next";

const MEMTABLE_BYTES: usize = 8 << 20;

pub struct RocksLog(DB);

impl RocksLog {
    /// Creates it if there is none. Only one process can have it open.
    pub fn open(directory: &Path) -> Result<Self> {
        let mut options = Options::default();
        options.create_if_missing(true);
        options.set_write_buffer_size(MEMTABLE_BYTES);
        options.set_compression_type(DBCompressionType::None);
        options.set_keep_log_file_num(4);
        options.set_max_log_file_size(1 << 20);
        // A crash can tear the last write, which nobody was told of. Damage anywhere else would
        // drop acknowledged commits, and must stop us.
        options.set_wal_recovery_mode(DBRecoveryMode::TolerateCorruptedTailRecords);
        Ok(Self(DB::open(&options, directory)?))
    }

    fn get<T>(&self, key: &[u8], decode: fn(&[u8]) -> Result<T>) -> Result<Option<T>> {
        self.0.get_pinned(key)?.map(|stored| decode(&stored)).transpose()
    }

    fn bound(&self, key: &[u8]) -> Result<Barrier> {
        Ok(Barrier(self.get(key, unpack)?.unwrap_or(0)))
    }
}

impl Log for RocksLog {
    fn contents(&self) -> Result<Contents> {
        Ok(Contents {
            state: self.get(STATE, from_json)?,
            records: self.bound(FIRST)?..self.bound(NEXT)?,
            catalog: self.get(CATALOG, from_json)?.unwrap_or_default(),
            counters: self.get(COUNTERS, from_json)?.unwrap_or_default(),
        })
    }

    fn write(&self, update: &Update) -> Result<()> {
        let mut batch = WriteBatch::default();
        for record in &update.records {
            batch.put(record_key(record.barrier), pack(record)?);
        }
        if let Some(last) = update.records.last() {
            batch.put(NEXT, pack(&(last.barrier + 1))?);
        }
        if let Some(catalog) = &update.catalog {
            batch.put(CATALOG, to_json(catalog)?);
        }
        if let Some(counters) = &update.counters {
            batch.put(COUNTERS, to_json(counters)?);
        }
        if let Some(state) = &update.state {
            batch.put(STATE, to_json(state)?);
        }
        if let Some(Barrier(first)) = update.truncate_before {
            batch.delete_range(record_key(self.bound(FIRST)?.0.min(first)), record_key(first));
            batch.put(FIRST, pack(&first)?);
        }
        let mut synced = WriteOptions::default();
        synced.set_sync(true);
        Ok(self.0.write_opt(batch, &synced)?)
    }

    fn read(&self, barrier: Barrier) -> Result<Record> {
        self.get(&record_key(barrier.0), unpack)?
            .ok_or_else(|| damaged(format!("it has no record {}", barrier.0)))
    }
}

fn record_key(barrier: u64) -> Vec<u8> {
    [&b"record/"[..], &barrier.to_be_bytes()].concat()
}

impl From<rocksdb::Error> for Error {
    fn from(error: rocksdb::Error) -> Self {
        match error.kind() {
            rocksdb::ErrorKind::Corruption => damaged(error),
            _ if error.as_ref().contains("/LOCK: ") && !error.as_ref().contains("denied") => {
                Self::InUse
            }
            _ => Self::Storage(error.into_string()),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use hrdb_translators::{Catalog, Context, Counters, Dialect, Moment, Planner, Source, Target};

    use super::*;
    use crate::Write;

    /// A table's creation and one insert, as all three engines would run them.
    fn history() -> Update {
        let planner = Planner::new(
            Dialect::Postgres,
            [Target::Native, Target::Mariadb, Target::Sqlite],
            Counters::default(),
        );
        let (mut catalog, mut records) = (Arc::new(Catalog::default()), Vec::new());
        let script = "CREATE TABLE t (id int PRIMARY KEY, n numeric(5,2) CHECK (n > 0), at timestamp DEFAULT now());
            INSERT INTO t VALUES (1, 2.5) RETURNING *";
        for (barrier, source) in (0..).zip(Source::split(script, Dialect::Postgres).unwrap()) {
            let plan = planner
                .plan(&source, &[], Context { catalog: &catalog, environment: &Default::default() })
                .unwrap();
            let execution = plan
                .execution(
                    &source,
                    &[],
                    &[],
                    Moment::default(),
                    &mut hrdb_translators::Dealer {
                        counters: &planner.counters,
                        hand: &mut Default::default(),
                    },
                )
                .unwrap();
            catalog = execution.next_catalog.unwrap_or(catalog);
            records.push(Record {
                barrier,
                writes: vec![Write { task: Arc::new(execution.task), digest: [7; 32] }],
            });
        }
        Update { records, catalog: Some(catalog), ..Update::default() }
    }

    #[test]
    fn what_is_written_is_there_after_reopening() {
        let (directory, update) = (tempfile::tempdir().unwrap(), history());
        RocksLog::open(directory.path()).unwrap().write(&update).unwrap();
        let log = RocksLog::open(directory.path()).unwrap();
        let contents = log.contents().unwrap();
        assert_eq!(contents.records, Barrier(0)..Barrier(2));
        assert_eq!(to_json(&contents.catalog).unwrap(), to_json(&update.catalog).unwrap());
        assert_eq!(
            pack(&log.read(Barrier(1)).unwrap()).unwrap(),
            pack(&update.records[1]).unwrap()
        );
    }

    #[test]
    fn truncation_keeps_the_barrier_count() {
        let directory = tempfile::tempdir().unwrap();
        let log = RocksLog::open(directory.path()).unwrap();
        log.write(&Update { truncate_before: Some(Barrier(2)), ..history() }).unwrap();
        assert_eq!(log.contents().unwrap().records, Barrier(2)..Barrier(2));
        assert!(matches!(log.read(Barrier(1)), Err(Error::Damaged(_))));
    }

    #[test]
    fn a_second_shepherd_and_a_later_format_are_refused() {
        let directory = tempfile::tempdir().unwrap();
        let log = RocksLog::open(directory.path()).unwrap();
        assert!(matches!(RocksLog::open(directory.path()), Err(Error::InUse)));
        log.0.put(STATE, b"\x02{}").unwrap();
        assert!(matches!(log.contents(), Err(Error::Format { found: 2 })));
    }
}
