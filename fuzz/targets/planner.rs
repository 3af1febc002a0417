//! SQL of either dialect, from its text to what each replica would be sent.
//!
//! An input is two bytes and some pieces. The first byte picks a script of the tests, and so a
//! dialect and a catalog. The second picks the replicas and the settings. The first piece is SQL,
//! and the others are its parameters or its COPY data.

#![no_main]

use std::sync::{Arc, LazyLock};

use hrdb_fuzz::database::{CLUSTERS, Database};
use hrdb_fuzz::seeds::{self, SCRIPTS};
use hrdb_fuzz::splicing::splice;
use hrdb_translators::{Argument, Catalog, Command, Dialect, Format, Result, Source, Zone, mysql};

/// As the daemon's threads have.
const STACK_BYTES: usize = 16 << 20;
/// No UTF-8 has it.
const SEPARATOR: u8 = 0xfe;

const BINARY: u8 = 1 << 2;
const ZONED: u8 = 1 << 3;
const COUNTS_MATCHES: u8 = 1 << 4;

/// For each script and cluster.
static CATALOGS: LazyLock<Vec<[Arc<Catalog>; 3]>> = LazyLock::new(|| {
    let of = |(dialect, script): &(Dialect, &str)| {
        CLUSTERS.map(|cluster| Database::of_script(*dialect, cluster, script).catalog)
    };
    SCRIPTS.iter().map(of).collect()
});

libfuzzer_sys::fuzz_target!(
    init: {
        on_the_daemons_stack(|| _ = LazyLock::force(&CATALOGS));
        seeds::plant(seed_inputs);
    },
    |input: &[u8]| on_the_daemons_stack(|| drop(serve(input)))
);

// Changing bytes alone would seldom get past the parser.
libfuzzer_sys::fuzz_mutator!(|input: &mut [u8], size: usize, most: usize, seed: u32| {
    let rng = &mut fastrand::Rng::with_seed(seed.into());
    if size > 2 && rng.u8(..4) > 0 {
        let dialect = SCRIPTS[usize::from(input[0]) % SCRIPTS.len()].0;
        let spliced = splice(&input[2..size], dialect, rng);
        if 2 + spliced.len() <= most {
            input[2..2 + spliced.len()].copy_from_slice(&spliced);
            return 2 + spliced.len();
        }
    }
    libfuzzer_sys::fuzzer_mutate(input, size, most)
});

fn on_the_daemons_stack(work: impl FnOnce() + Send) {
    let thread = std::thread::Builder::new().stack_size(STACK_BYTES);
    std::thread::scope(|scope| drop(thread.spawn_scoped(scope, work).expect("a thread starts")));
}

fn serve(input: &[u8]) -> Result<()> {
    let [script, settings, rest @ ..] = input else { return Ok(()) };
    let (script, cluster) = (usize::from(*script) % SCRIPTS.len(), usize::from(settings & 3) % 3);
    let dialect = SCRIPTS[script].0;
    let mut database = Database::new(dialect, CLUSTERS[cluster], CATALOGS[script][cluster].clone());
    database.environment.counts_matches = settings & COUNTS_MATCHES != 0;
    if settings & ZONED != 0 {
        database.environment.zone = Zone::named("America/New_York")?;
    }
    let pieces = Vec::from_iter(rest.split(|byte| *byte == SEPARATOR));
    let format = if settings & BINARY == 0 { Format::Text } else { Format::Binary };
    for source in Source::split(hrdb_translators::utf8(pieces[0])?, dialect)? {
        drop(match dialect {
            Dialect::Postgres => serve_postgres(&mut database, &source, &pieces[1..], format),
            Dialect::Mysql => serve_mysql(&mut database, &source, &pieces[1..]),
        });
    }
    Ok(())
}

fn serve_postgres(
    database: &mut Database,
    source: &Source,
    pieces: &[&[u8]],
    format: Format,
) -> Result<()> {
    let values = pieces.iter().map(|piece| Some(piece.to_vec().into())).chain([None]);
    let arguments = Vec::from_iter(values.map(|value| Argument { format, value }));
    let planned = match Command::of(source)? {
        Command::CopyIn(copy) => return database.load(&copy, pieces),
        Command::CopyOut(copy) => copy.query(&database.catalog)?,
        Command::Configure(configure) => {
            database.run(&configure.arguments, &[], &arguments)?;
            configure.finished(&texts(pieces))?
        }
        Command::Prepare { statement, .. } => statement.filled(&texts(pieces))?,
        Command::Declare { query, .. } | Command::Lock { query, .. } => query,
        Command::Plan => source.clone(),
        _ => return Ok(()),
    };
    database.run(&planned, &[], &arguments)
}

fn serve_mysql(database: &mut Database, source: &Source, pieces: &[&[u8]]) -> Result<()> {
    use mysql::{Assigned, Command};
    let literals = Vec::from_iter(texts(pieces).iter().map(|text| mysql::quote(text)));
    let source = source.filled(&literals)?;
    let planned = match Command::of(&source)? {
        Command::Set(assignments) => {
            let computed = |(_, value)| match value {
                Assigned::Computed(query) => Some(query),
                Assigned::Default | Assigned::Plain(_) => None,
            };
            assignments.into_iter().filter_map(computed).collect()
        }
        Command::Execute { name, arguments } => name.err().into_iter().chain(arguments).collect(),
        Command::SetFor(_, query)
        | Command::SelectInto(query, _)
        | Command::Counted(query, _)
        | Command::Do(query)
        | Command::Prepare { text: query, .. }
        | Command::LockTables(query) => vec![query],
        Command::Plan => vec![source],
        _ => Vec::new(),
    };
    planned.iter().try_for_each(|query| database.run(query, &[], &[]))
}

fn texts(pieces: &[&[u8]]) -> Vec<String> {
    pieces.iter().map(|piece| String::from_utf8_lossy(piece).into()).collect()
}

fn seed_inputs() -> Vec<Vec<u8>> {
    const WITH_PIECES: [&[u8]; 5] = [
        b"INSERT INTO t VALUES ($1, $2, $3, $4, $5)\xfe1\xfe2\xfe3.5\xfex\xfe2024-02-29",
        b"SELECT $1::timestamptz, $2::interval, $3::bytea\xfe2024-01-01 10:00+02\xfe1 day\xfe\\x00",
        b"COPY t FROM STDIN\xfe1\t\\N\t3.5\ta\\tb\t2024-\xfe02-29\n\\.\n",
        b"COPY t (id, s) FROM STDIN (FORMAT csv, HEADER)\xfeid,s\n1,\"a\"\"b\"\n",
        b"COPY u (id) FROM STDIN BINARY\xfePGCOPY\n\xff\r\n\0\0\0\0\0\0\0\0\0\0\x01\0\0\0\x04\0\0\0\x07\xff\xff",
    ];
    let lines = (0..).zip(SCRIPTS).flat_map(|(script, (_, text))| {
        seeds::statements(text).map(move |line| (script, line.as_bytes()))
    });
    let inputs = lines.chain(WITH_PIECES.map(|input| (0, input)));
    let both =
        |(script, text): (u8, &[u8])| [0, 1].map(|cluster| [&[script, cluster], text].concat());
    inputs.flat_map(both).collect()
}
