//! Work derived from TPC-C, in both dialects. Its figures are not comparable with published ones.
//!
//! A warehouse has a tenth of the items and customers, so that it loads in seconds. Terminals do
//! not stop to think, there are no foreign keys, and the rate counts all five transactions.

mod consistency;
mod population;
mod random;
mod transactions;

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use hrdb_translators::Dialect;
use tokio::sync::Mutex;
use tokio::task::JoinSet;

use self::consistency::{QUERIES, Tables};
use self::random::Random;
use self::transactions::Terminal;
use crate::connection::{Connection, block_on, is_conflict};
use crate::work::Outcome;

pub const ITEMS: u32 = 10_000;
/// To a district, each with one order at first.
pub const CUSTOMERS: u32 = 300;
const DISTRICTS: u32 = 10;
const DELIVERED: u32 = CUSTOMERS * 7 / 10;
/// How long past its end a run may take before it is taken to hang.
const OVERTIME: Duration = Duration::from_secs(120);

#[derive(Clone, Copy, PartialEq)]
pub enum Pace {
    Concurrent,
    /// The terminals take turns.
    OneAtATime,
}

pub fn load(url: &str, dialect: Dialect, warehouses: u32) -> Result<()> {
    let time = match dialect {
        Dialect::Postgres => "timestamp",
        Dialect::Mysql => "datetime",
    };
    let schema = include_str!("schema.sql").replace("timestamp", time);
    let inserts = population::inserts(warehouses);
    block_on(async {
        let mut db = Connection::open(url).await?;
        for statement in schema.split(';').chain(inserts.iter().map(String::as_str)) {
            db.run(statement.trim()).await?;
        }
        Ok(())
    })
}

pub fn drive(
    url: &str,
    warehouses: u32,
    pace: Pace,
    clients: usize,
    seconds: u32,
) -> Result<Outcome> {
    block_on(async {
        let mut connections = Vec::new();
        for _ in 0..clients {
            connections.push(Connection::open(url).await?);
        }
        let turn = (pace == Pace::OneAtATime).then(Arc::default);
        let (began, mut terminals) = (Instant::now(), JoinSet::new());
        let end = began + Duration::from_secs(seconds.into());
        for (index, db) in (0..).zip(connections) {
            let terminal = Terminal {
                random: Random(fastrand::Rng::new()),
                warehouses,
                home: index % warehouses + 1,
                district: index / warehouses % DISTRICTS + 1,
            };
            terminals.spawn(operate(terminal, db, turn.clone(), end));
        }
        let (mut latencies, mut retries) = (Vec::new(), 0);
        while let Some(ended) =
            tokio::time::timeout_at((end + OVERTIME).into(), terminals.join_next())
                .await
                .context("a terminal hangs")?
        {
            let (its_latencies, its_retries) = ended??;
            latencies.extend(its_latencies.iter().map(|time| (time.as_secs_f64() * 1e3, 1)));
            retries += its_retries;
        }
        Ok(Outcome { seconds: began.elapsed().as_secs_f64(), latencies, retries })
    })
}

/// Returns each transaction's latency, and the number of retries.
async fn operate(
    mut terminal: Terminal,
    mut db: Connection,
    turn: Option<Arc<Mutex<()>>>,
    end: Instant,
) -> Result<(Vec<Duration>, u64)> {
    let (mut latencies, mut retries) = (Vec::new(), 0);
    while Instant::now() < end {
        let (transaction, began) = (terminal.draw(), Instant::now());
        let _turn = match &turn {
            Some(turn) => Some(turn.lock().await),
            None => None,
        };
        while let Err(error) = transaction.run(&mut db).await {
            ensure!(is_conflict(&error), error);
            retries += 1;
            db.run("ROLLBACK").await?;
        }
        latencies.push(began.elapsed());
    }
    Ok((latencies, retries))
}

/// No terminal may be at work.
pub fn check(url: &str) -> Result<()> {
    let db = &mut block_on(Connection::open(url))?;
    let [warehouses, districts, customers, history, orders, new_orders, lines] = QUERIES;
    let tables = Tables {
        warehouses: numbers(db, warehouses)?,
        districts: numbers(db, districts)?,
        customers: numbers(db, customers)?,
        history: numbers(db, history)?,
        orders: numbers(db, orders)?,
        new_orders: numbers(db, new_orders)?,
        lines: numbers(db, lines)?,
    };
    ensure!(!tables.warehouses.is_empty(), "there is no warehouse");
    let violations = tables.violations(DELIVERED.into());
    ensure!(violations.is_empty(), "consistency conditions fail, at these keys: {violations:?}");
    Ok(())
}

/// Money always has two places, so without its point it is cents.
fn numbers<const N: usize>(db: &mut Connection, sql: &str) -> Result<Vec<[i64; N]>> {
    let parse = |row: Vec<String>| {
        let cells: Option<Vec<i64>> =
            row.iter().map(|cell| cell.replace('.', "").parse().ok()).collect();
        cells.and_then(|cells| cells.try_into().ok()).with_context(|| format!("{row:?} from {sql}"))
    };
    block_on(db.run(sql))?.into_iter().map(parse).collect()
}
