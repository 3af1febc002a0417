//! The log in RocksDB.

use std::path::Path;
use std::sync::Arc;

use hrdb_protocol::Barrier;
use parking_lot::Mutex;
use rocksdb::{
    DB, DBCompressionType, DBRecoveryMode, Direction, IteratorMode, Options, WriteBatch,
    WriteOptions,
};
use serde::{Deserialize, Serialize};

use crate::format::{check_label, damaged, from_json, pack, to_json, unpack, write_label};
use crate::spool::Spools;
use crate::{Contents, Definitions, Error, Kept, Log, Record, Result, Spool, Update};

const STATE: &[u8] = b"state";
const CATALOG: &[u8] = b"catalog";
const DEFINITIONS: &[u8] = b"definitions/";
const COUNTERS: &[u8] = b"counters";
/// The bounds of the records that are kept.
const FIRST: &[u8] = b"first";
const NEXT: &[u8] = b"next";

const MEMTABLE_BYTES: usize = 8 << 20;
/// Each open file has its index in memory.
const OPEN_FILES: i32 = 64;

pub struct RocksLog {
    db: DB,
    spools: Spools,
    /// The first and the next, as they are stored.
    bounds: Mutex<(Bound, Bound)>,
}

/// The start of a record.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Bound {
    barrier: u64,
    /// The size of all the records that there have been before it.
    offset: u64,
}

impl RocksLog {
    /// Creates it if there is none. Only one process can have it open.
    pub fn open(directory: &Path) -> Result<Self> {
        check_label(directory)?;
        let mut options = Options::default();
        options.create_if_missing(true);
        options.set_write_buffer_size(MEMTABLE_BYTES);
        options.set_max_open_files(OPEN_FILES);
        // In shards, two files would keep pushing each other out, and be opened for every read.
        options.set_table_cache_num_shard_bits(0);
        options.set_compression_type(DBCompressionType::None);
        options.set_keep_log_file_num(4);
        options.set_max_log_file_size(1 << 20);
        // A crash can tear the last write, which nobody was told of. Damage anywhere else would
        // drop acknowledged commits, and must stop us.
        options.set_wal_recovery_mode(DBRecoveryMode::TolerateCorruptedTailRecords);
        let db = DB::open(&options, directory)?;
        let log =
            Self { db, spools: Spools::open(directory.join("spools"))?, bounds: Mutex::default() };
        let (first, next) = (log.bound(FIRST)?, log.bound(NEXT)?);
        write_label(directory)?;
        log.spools.keep_only(&(first.barrier..next.barrier), true)?;
        *log.bounds.lock() = (first, next);
        Ok(log)
    }

    fn get<T>(&self, key: &[u8], decode: fn(&[u8]) -> Result<T>) -> Result<Option<T>> {
        self.db.get_pinned(key)?.map(|stored| decode(&stored)).transpose()
    }

    fn bound(&self, key: &[u8]) -> Result<Bound> {
        Ok(self.get(key, unpack)?.unwrap_or_default())
    }

    fn nearest_definitions(&self, barrier: u64, way: Direction) -> Result<Option<Definitions>> {
        let mut entries = self.db.iterator(IteratorMode::From(&definitions_key(barrier), way));
        let found = entries.next().transpose()?.filter(|(key, _)| key.starts_with(DEFINITIONS));
        let found = found.map(|(_, stored)| unpack(&stored)).transpose()?;
        Ok(found.map(|(barrier, tasks)| Definitions { barrier: Barrier(barrier), tasks }))
    }

    /// Returns the start of the record that is to follow.
    fn append(&self, batch: &mut WriteBatch, record: &Record, offset: u64) -> Result<Bound> {
        let spool = record.writes.iter().find_map(|write| match &write.task {
            Kept::Spooled(extent) => extent.spool.as_ref(),
            Kept::Held(_) => None,
        });
        spool.iter().try_for_each(|spool| self.spools.adopt(spool, record.barrier))?;
        let stored = pack(&(offset, record))?;
        let size = stored.len() as u64 + spool.map_or(0, |spool| spool.bytes());
        batch.put(record_key(record.barrier), stored);
        Ok(Bound { barrier: record.barrier + 1, offset: offset + size })
    }
}

impl Log for RocksLog {
    fn contents(&self) -> Result<Contents> {
        Ok(Contents {
            state: self.get(STATE, from_json)?,
            records: Barrier(self.bound(FIRST)?.barrier)..Barrier(self.bound(NEXT)?.barrier),
            catalog: self.get(CATALOG, from_json)?.unwrap_or_default(),
            counters: self.get(COUNTERS, from_json)?.unwrap_or_default(),
        })
    }

    fn write(&self, update: &Update) -> Result<()> {
        let mut batch = WriteBatch::default();
        let (mut first, mut next) = *self.bounds.lock();
        let truncation = update.truncate_before.filter(|before| before.0 > first.barrier);
        if let Some(Barrier(barrier)) = truncation {
            batch.delete_range(record_key(first.barrier), record_key(barrier));
            let offset = self.get(&record_key(barrier), unpack)?.unwrap_or(next.offset);
            first = Bound { barrier, offset };
            batch.put(FIRST, pack(&first)?);
        }
        for record in &update.records {
            next = self.append(&mut batch, record, next.offset)?;
        }
        batch.put(NEXT, pack(&next)?);
        if let Some(catalog) = &update.catalog {
            batch.put(CATALOG, to_json(catalog)?);
        }
        if update.retracts_definition
            && let Some(last) = self.nearest_definitions(u64::MAX, Direction::Reverse)?
        {
            batch.delete(definitions_key(last.barrier.0));
        }
        for Definitions { barrier, tasks } in &update.definitions {
            batch.put(definitions_key(barrier.0), pack(&(barrier.0, tasks))?);
        }
        if let Some(counters) = &update.counters {
            batch.put(COUNTERS, to_json(counters)?);
        }
        if let Some(state) = &update.state {
            batch.put(STATE, to_json(state)?);
        }
        let mut synced = WriteOptions::default();
        synced.set_sync(true);
        self.db.write_opt(batch, &synced)?;
        *self.bounds.lock() = (first, next);
        if truncation.is_some() {
            self.spools.keep_only(&(first.barrier..next.barrier), false)?;
        }
        Ok(())
    }

    fn read(&self, Barrier(barrier): Barrier) -> Result<Record> {
        let (_, mut record): (u64, Record) = (self.get(&record_key(barrier), unpack)?)
            .ok_or_else(|| damaged(format!("it has no record {barrier}")))?;
        let mut spool = None;
        for write in &mut record.writes {
            if let Kept::Spooled(extent) = &mut write.task {
                spool = Some(spool.map_or_else(|| self.spools.of(barrier), Ok)?);
                extent.spool.clone_from(&spool);
            }
        }
        Ok(record)
    }

    fn definitions_from(&self, Barrier(barrier): Barrier) -> Result<Option<Definitions>> {
        self.nearest_definitions(barrier, Direction::Forward)
    }

    fn spool(&self) -> Result<Arc<Spool>> {
        self.spools.create()
    }

    fn bytes(&self) -> u64 {
        let (first, next) = *self.bounds.lock();
        next.offset.saturating_sub(first.offset)
    }

    fn start_of_last(&self, bytes: u64) -> Result<Barrier> {
        let (first, next) = *self.bounds.lock();
        let wanted = next.offset.saturating_sub(bytes);
        let mut candidates =
            first.barrier..if first.offset < wanted { next } else { first }.barrier;
        while !candidates.is_empty() {
            let middle = candidates.start.midpoint(candidates.end);
            // One that has gone meanwhile was too early.
            match self.get::<u64>(&record_key(middle), unpack)? {
                Some(offset) if offset >= wanted => candidates.end = middle,
                _ => candidates.start = middle + 1,
            }
        }
        Ok(Barrier(candidates.start))
    }
}

fn record_key(barrier: u64) -> Vec<u8> {
    [&b"record/"[..], &barrier.to_be_bytes()].concat()
}

fn definitions_key(barrier: u64) -> Vec<u8> {
    [DEFINITIONS, &barrier.to_be_bytes()].concat()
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
                follows: barrier,
                writes: vec![Write { task: Kept::Held(Arc::new(execution.task)), digest: [7; 32] }],
            });
        }
        Update { records, catalog: Some(catalog), ..Update::default() }
    }

    #[test]
    fn definitions_outlast_their_records_unless_they_are_retracted() {
        let directory = tempfile::tempdir().unwrap();
        let log = RocksLog::open(directory.path()).unwrap();
        let at = |barrier| Definitions { barrier: Barrier(barrier), tasks: Vec::new() };
        log.write(&Update { definitions: vec![at(0), at(1)], ..history() }).unwrap();
        log.write(&Update {
            retracts_definition: true,
            definitions: vec![at(300)],
            truncate_before: Some(Barrier(2)),
            ..Update::default()
        })
        .unwrap();
        let from = |barrier| log.definitions_from(Barrier(barrier)).unwrap().map(|it| it.barrier.0);
        assert_eq!([from(0), from(1), from(301)], [Some(0), Some(300), None]);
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
        log.write(&history()).unwrap();
        let sizes = [0, 1, 2].map(|before| {
            log.write(&truncation(before)).unwrap();
            log.bytes()
        });
        assert!(sizes[0] > sizes[1] && sizes[1] > 0 && sizes[2] == 0, "{sizes:?}");
        assert_eq!(log.contents().unwrap().records, Barrier(2)..Barrier(2));
        assert!(matches!(log.read(Barrier(1)), Err(Error::Damaged(_))));
    }

    #[test]
    fn the_latest_records_are_found_by_their_size() {
        let directory = tempfile::tempdir().unwrap();
        let log = RocksLog::open(directory.path()).unwrap();
        log.write(&history()).unwrap();
        let starts =
            [0, log.bytes() - 1, log.bytes()].map(|bytes| log.start_of_last(bytes).unwrap());
        assert_eq!(starts, [2, 1, 0].map(Barrier));
    }

    fn truncation(before: u64) -> Update {
        Update { truncate_before: Some(Barrier(before)), ..Update::default() }
    }

    #[test]
    fn a_spool_lasts_as_long_as_its_record_and_is_checked() {
        let directory = tempfile::tempdir().unwrap();
        let spools = directory.path().join("spools");
        let files = || std::fs::read_dir(&spools).unwrap().count();
        let (log, mut update) = (RocksLog::open(directory.path()).unwrap(), history());
        let task = update.records[1].writes[0].task.load().unwrap();
        update.records[1].writes[0].task = log.spool().unwrap().put(&task).unwrap();
        log.write(&update).unwrap();
        drop((log, update));
        std::fs::write(spools.join("open-at-the-crash"), "").unwrap();

        let log = RocksLog::open(directory.path()).unwrap();
        let load = || log.read(Barrier(1))?.writes[0].task.load();
        assert_eq!((pack(&load().unwrap()).unwrap(), files()), (pack(&task).unwrap(), 1));
        let mut stored = std::fs::read(spools.join("1")).unwrap();
        stored[20] ^= 1;
        std::fs::write(spools.join("1"), stored).unwrap();
        assert!(matches!(load(), Err(Error::Damaged(_))));
        log.write(&truncation(2)).unwrap();
        assert_eq!(files(), 0);
    }

    #[test]
    fn a_second_shepherd_and_a_later_format_are_refused() {
        let directory = tempfile::tempdir().unwrap();
        let log = RocksLog::open(directory.path()).unwrap();
        assert!(matches!(RocksLog::open(directory.path()), Err(Error::InUse)));
        log.db.put(STATE, b"\x02{}").unwrap();
        assert!(matches!(log.contents(), Err(Error::Format { found: 2 })));
    }
}
