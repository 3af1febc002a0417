//! What the shepherd reads back from its log: a record, its state, its catalog or its counters.
//!
//! An input is one byte that says which, and then the stored value. Whatever can be read must also
//! be the same after it has been written and read again.

#![no_main]

use std::sync::Arc;

use hrdb_fuzz::database::{CLUSTERS, Database};
use hrdb_fuzz::seeds::{self, SCRIPTS};
use hrdb_translators::{Catalog, Command, Counters, Dialect, Positions, Source, Task};
use hrdb_wal::format::{from_json, pack, to_json, unpack};
use hrdb_wal::{ClusterState, Kept, Record, ReplicaRecord, Result, Write};
use serde::Serialize;
use serde::de::DeserializeOwned;

const RECORD: u8 = 0;
const STATE: u8 = 1;
const CATALOG: u8 = 2;
const COUNTERS: u8 = 3;

libfuzzer_sys::fuzz_target!(init: seeds::plant(seed_inputs), |input: &[u8]| drop(read(input)));

fn read(input: &[u8]) -> Result<()> {
    match input {
        [RECORD, stored @ ..] => {
            // A record is stored after its offset in the log.
            let (_, record): (u64, Record) = round_trip(stored, unpack, pack)?;
            for write in record.writes {
                std::hint::black_box(write.task.bytes());
                write.task.load()?.rows().for_each(drop);
            }
        }
        [STATE, stored @ ..] => drop(json::<ClusterState>(stored)?),
        [CATALOG, stored @ ..] => drop(json::<Catalog>(stored)?.settled(true).table_names()),
        [COUNTERS, stored @ ..] => drop(Counters::new(json::<Positions>(stored)?)),
        _ => {}
    }
    Ok(())
}

fn json<T: Serialize + DeserializeOwned>(stored: &[u8]) -> Result<T> {
    round_trip(stored, from_json, to_json)
}

fn round_trip<T>(
    stored: &[u8],
    decode: fn(&[u8]) -> Result<T>,
    encode: fn(&T) -> Result<Vec<u8>>,
) -> Result<T> {
    let value = decode(stored)?;
    let written = encode(&value).expect("what was read can be written");
    let again = decode(&written).expect("what was written can be read");
    assert_eq!(encode(&again).expect("it was written once"), written);
    Ok(value)
}

fn seed_inputs() -> Vec<Vec<u8>> {
    let input = |kind: u8, stored: Result<Vec<u8>>| [vec![kind], stored.unwrap()].concat();
    let record = |task: Task| {
        let write = Write { task: Kept::Held(Arc::new(task)), digest: [1; 32] };
        input(RECORD, pack(&(300_u64, Record { barrier: 7, follows: 5, writes: vec![write] })))
    };
    let state = ClusterState {
        id: "cluster".into(),
        dialect: Dialect::Postgres,
        epoch: 2,
        digest_key: [3; 32],
        view: 1,
        primary: "a".into(),
        replicas: [("a".into(), ReplicaRecord::default())].into(),
        targets: vec![(hrdb_translators::Target::Native, 0)],
        import: None,
    };
    let mut inputs = vec![input(STATE, to_json(&state))];
    for (dialect, script) in SCRIPTS {
        let mut database = Database::new(*dialect, CLUSTERS[1], Arc::default());
        let sources = seeds::statements(script).flat_map(|line| Source::split(line, *dialect));
        for source in sources.flatten() {
            let before = database.catalog.clone();
            drop(database.run(&source, &[], &[]));
            // A script's first tables make a catalog that is still small.
            if !Arc::ptr_eq(&before, &database.catalog) && before.table_names().len() < 2 {
                inputs.push(input(CATALOG, to_json(&database.catalog)));
            }
        }
        let counters = database.planner.counters.take_changes();
        inputs.extend(counters.map(|counters| input(COUNTERS, to_json(&counters))));
        inputs.extend(database.tasks.into_iter().step_by(4).map(record));
    }
    inputs.extend(loads().into_iter().map(record));
    inputs
}

/// Only a COPY's tasks have rows.
fn loads() -> Vec<Task> {
    let mut database = Database::of_script(Dialect::Postgres, CLUSTERS[1], "");
    let source = Source::whole("COPY t FROM STDIN", Dialect::Postgres).unwrap();
    let Ok(Command::CopyIn(copy)) = Command::of(&source) else { unreachable!("it is one") };
    database.load(&copy, &[b"1\t\\N\t3.5\tab\t2024-02-29\n"]).unwrap();
    database.tasks
}
