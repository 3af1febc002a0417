//! Whether the shepherd's CPU for one transaction stays flat with ten times as much of something.
//!
//! It has two fresh shepherds of its own, so that they differ in one thing at a time. The work is
//! pgbench's simple-update, whose contention does not change with the number of rows.

use std::any::Any;

use anyhow::Result;
use hrdb_translators::Dialect;

use super::{Bench, CLIENTS};
use crate::connection::{Connection, block_on, query};
use crate::figures::{Comparison, Run};
use crate::measure::{Contestant, compare};
use crate::rig::pgbench as stock_pgbench;
use crate::setup::{Kind, SetUp};
use crate::work::{Load, Work};
use crate::{pgbench, table};

const LOG: &str = "log records";
const FACTOR: u32 = 10;
/// Ten times as many, and the clients, are within the default limit.
const IDLE_CONNECTIONS: u32 = 18;
/// Each takes a connection from every replica's pool, so their number stays the same.
const HOLDERS: u32 = 10;
/// Ten times as many are still too few to become one lock on the table.
const LOCKS_TO_A_HOLDER: u32 = 20;
/// The short log grows by each of its runs, and the long one by ten times that.
const LOG_RUN_SECONDS: u32 = 1;

pub(super) fn run(bench: &mut Bench) -> Result<()> {
    bench.fleet.stop();
    let options = bench.options;
    let load =
        Load { work: Work::Pgbench(pgbench::UPDATE), clients: CLIENTS, seconds: options.seconds };
    let start = || {
        let setup = SetUp::start(Kind::Shepherd, Dialect::Postgres, &options.hrdb)?;
        fill(&setup, 1).map(|()| setup)
    };
    let (mut small, mut large) = (start()?, start()?);
    let mut rows = Vec::new();
    let mut contest = |what: &str, contestants: [Contestant; 2]| -> Result<()> {
        let name = format!("Ten times the {what}");
        let comparison = compare(&name, &contestants, options.rounds, &mut bench.figures)?;
        rows.extend(row(what, &comparison));
        bench.figures.comparisons.push(comparison);
        Ok(())
    };

    // Nothing is trimmed from the log while a replica is down.
    for setup in [&mut small, &mut large] {
        setup.servers[2].kill()?;
    }
    let brief = Load { seconds: LOG_RUN_SECONDS, ..load };
    let lengthen = || lengthen_log(&large, small.status()?.log_records * u64::from(FACTOR));
    let long =
        Contestant { burden: Some(Box::new(lengthen)), ..Contestant::new("long", &large, brief) };
    contest(LOG, [Contestant::new("short", &small, brief), long])?;
    for setup in [&mut small, &mut large] {
        setup.servers[2].resume()?;
        setup.quieten()?;
    }

    let burdened = |amount: u32, take_on: fn(&str, u32) -> Result<Box<dyn Any>>| {
        [amount, amount * FACTOR].map(|amount| {
            let url = &small.url;
            let contestant = Contestant::new(amount.to_string(), &small, load);
            Contestant { burden: Some(Box::new(move || take_on(url, amount))), ..contestant }
        })
    };
    contest("idle connections", burdened(IDLE_CONNECTIONS, open_connections))?;
    contest("held locks", burdened(HOLDERS * LOCKS_TO_A_HOLDER, hold_locks))?;

    let sizes = [(&small, 1), (&large, FACTOR)];
    sizes.iter().try_for_each(|(setup, scale)| fill(setup, *scale))?;
    contest(
        "rows",
        sizes.map(|(setup, scale)| Contestant::new(format!("{scale}00000"), setup, load)),
    )?;

    table::print(
        &format!(
            "### Scale\n\nClients: {CLIENTS}. pgbench's simple-update, through the shepherd on three PostgreSQL."
        ),
        [
            "Ten times the",
            "From",
            "To",
            "Shepherd's CPU, µs",
            "Its ratio",
            "Rate, ratio",
            "Peak MiB",
        ],
        rows,
    );
    Ok(())
}

fn row(what: &str, comparison: &Comparison) -> Option<[String; 7]> {
    let [less, more] = &comparison.series[..] else { return None };
    let [from, to] = [less, more].map(|series| match what {
        LOG => format!("{:.0}", series.spread(|run| run.log_records.unwrap_or(0) as f64).median),
        _ => series.label.clone(),
    });
    let [before, after] = [less, more].map(|series| series.spread(Run::shepherd_cpu).median);
    Some([
        what.into(),
        from,
        to,
        format!("{before:.0}, {after:.0}"),
        more.ratio(less, Run::shepherd_cpu).to_string(),
        more.ratio(less, Run::rate).to_string(),
        more.peak_mib()?.to_string(),
    ])
}

/// With accounts below zero, which pgbench leaves alone, for others to lock.
fn fill(setup: &SetUp, scale: u32) -> Result<()> {
    pgbench::load(&setup.url, scale)?;
    let spare = (1..=HOLDERS * LOCKS_TO_A_HOLDER * FACTOR).map(|id| format!("(-{id}, 1, 0)"));
    let values = Vec::from_iter(spare).join(", ");
    query(
        &setup.url,
        &format!("INSERT INTO pgbench_accounts (aid, bid, abalance) VALUES {values}"),
    )?;
    query(&setup.url, "CREATE TABLE IF NOT EXISTS filler (n int)")?;
    setup.quieten()
}

fn lengthen_log(setup: &SetUp, records: u64) -> Result<Box<dyn Any>> {
    const WRITERS: u64 = 16;
    let each = records.saturating_sub(setup.status()?.log_records).div_ceil(WRITERS);
    if each > 0 {
        let script = tempfile::NamedTempFile::new()?;
        std::fs::write(&script, "INSERT INTO filler VALUES (1)")?;
        let file = format!("--file={}", script.path().display());
        let (clients, transactions) =
            (format!("--client={WRITERS}"), format!("--transactions={each}"));
        stock_pgbench(&setup.url, &["--no-vacuum", &file, &clients, &transactions])?;
    }
    Ok(Box::new(()))
}

fn open_connections(url: &str, count: u32) -> Result<Box<dyn Any>> {
    let connections = (0..count).map(|_| block_on(Connection::open(url)));
    Ok(Box::new(connections.collect::<Result<Vec<_>>>()?))
}

/// The transactions are rolled back as their connections close.
fn hold_locks(url: &str, count: u32) -> Result<Box<dyn Any>> {
    let hold = async |holder: u32| {
        let mut db = Connection::open(url).await?;
        db.run("BEGIN").await?;
        for id in (holder..=count).step_by(HOLDERS as usize) {
            db.run(&format!("UPDATE pgbench_accounts SET abalance = 1 WHERE aid = -{id}")).await?;
        }
        Ok(db)
    };
    let holders = (1..=HOLDERS).map(|holder| block_on(hold(holder)));
    Ok(Box::new(holders.collect::<Result<Vec<_>>>()?))
}
