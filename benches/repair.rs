//! How fast replicas are compared and rebuilt, beside their vendors' own dump tools.

// Not every benchmark needs all of it.
#[allow(dead_code, reason = "the other benchmarks use the rest")]
mod rig;

use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use hrdb::admin;
use hrdb::private::{Durability, Server};
use hrdb::repair::Mode;
use hrdb_drivers::Address;
use hrdb_translators::Engine;
use tokio::runtime::Runtime;

use self::rig::{Shepherd, pgbench};

const ROWS_TO_A_SCALE: u32 = 100_000;
const ROUNDS: usize = 3;

fn seconds(work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let began = Instant::now();
    work().map(|()| began.elapsed().as_secs_f64())
}

fn median(mut times: Vec<f64>) -> f64 {
    times.sort_by(f64::total_cmp);
    times[times.len() / 2]
}

fn dump(url: &str, address: &Address) -> Result<()> {
    let mut tool = match url.split([':', '/', '@']).collect::<Vec<&str>>()[..] {
        ["postgres", ..] => {
            let mut tool = Command::new(Server::program(Engine::Postgres, "pg_dump")?);
            tool.arg(url);
            tool
        }
        ["mysql", _, _, user, password, host, port, database] => {
            let mut tool = Command::new(Server::program(Engine::Mariadb, "mariadb-dump")?);
            tool.args([
                "--no-defaults",
                "--single-transaction",
                "-h",
                host,
                "-P",
                port,
                "-u",
                user,
            ]);
            tool.args([&format!("-p{password}"), database]);
            tool
        }
        _ => {
            let mut tool = Command::new("sqlite3");
            tool.args([&address.place(), ".dump"]);
            tool
        }
    };
    ensure!(tool.stdout(Stdio::null()).status()?.success(), "{address} cannot be dumped");
    Ok(())
}

fn verify(shepherd: &Shepherd) -> Result<()> {
    let report = admin::verify(&shepherd.config)?;
    ensure!(report.ok, "{report:?}");
    Ok(())
}

/// Returns how long the repair took.
fn rebuild(shepherd: &Shepherd, replica: usize) -> Result<f64> {
    let replica = &shepherd.config.replicas[replica];
    Runtime::new()?.block_on(async {
        let mut connection = replica.address.connect(&Default::default()).await?;
        connection.query("DROP TABLE pgbench_accounts").await
    })?;
    seconds(|| {
        ensure!(
            admin::repair(&shepherd.config, &replica.name, Mode::AtOnce)?.rebuilt,
            "it was not rebuilt"
        );
        Ok(())
    })
}

/// The longest that one of a client's commits takes while `work` goes on.
fn longest_commit(url: &str, work: impl FnOnce() -> Result<()>) -> Result<Duration> {
    let is_over = AtomicBool::new(false);
    let client = async {
        let (client, connection) = tokio_postgres::connect(url, tokio_postgres::NoTls).await?;
        tokio::spawn(connection);
        let mut longest = Duration::ZERO;
        while !is_over.load(Ordering::Relaxed) {
            let began = Instant::now();
            client
                .batch_execute("UPDATE pgbench_tellers SET tbalance = tbalance + 1 WHERE tid = 1")
                .await?;
            longest = longest.max(began.elapsed());
        }
        Ok(longest)
    };
    std::thread::scope(|scope| {
        let client = scope.spawn(|| Runtime::new()?.block_on(client));
        let worked = work();
        is_over.store(true, Ordering::Relaxed);
        worked.and(client.join().expect("it does not panic"))
    })
}

fn measure(set_up: &str, urls: [String; 3], scale: u32) -> Result<()> {
    let replicas = Vec::from_iter(["a", "b", "c"].into_iter().zip(urls.clone()));
    let shepherd = Shepherd::start(&replicas)?;
    let url = format!("postgres://app:bench@{}/app", shepherd.settled()?.listen);
    pgbench(&url, &["-i", "-q", "-s", &scale.to_string()])?;
    shepherd.settled()?;

    let (mut dumps, mut verifies) = (Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        let mut all = urls.iter().zip(&shepherd.config.replicas);
        dumps.push(seconds(|| all.try_for_each(|(url, replica)| dump(url, &replica.address)))?);
        verifies.push(seconds(|| verify(&shepherd))?);
    }
    let (dumping, verifying) = (median(dumps), median(verifies));
    let rebuilds =
        (0..3).map(|replica| rebuild(&shepherd, replica)).collect::<Result<Vec<f64>>>()?;
    let held = longest_commit(&url, || verify(&shepherd).and(rebuild(&shepherd, 1).map(drop)))?;
    verify(&shepherd)?;

    let rows = scale * ROWS_TO_A_SCALE;
    let rate = |seconds: &f64| format!("{:.0}", f64::from(rows) / seconds);
    println!(
        "{set_up:18}{rows:>9}{:>10}{:>9.2}{:>24}{:>16}{:>6}",
        rate(&verifying),
        verifying / dumping,
        Vec::from_iter(rebuilds.iter().map(rate)).join(" "),
        held.as_millis(),
        shepherd.peak_mib()?
    );
    Ok(())
}

fn main() -> Result<()> {
    let start = |engine: Engine| Server::start(engine, Durability::Full);
    let postgres = [start(Engine::Postgres)?, start(Engine::Postgres)?, start(Engine::Postgres)?];
    let mariadb = start(Engine::Mariadb)?;
    println!(
        "{:18}{:>9}{:>10}{:>9}{:>24}{:>16}{:>6}",
        "", "rows", "verify/s", "/ dumps", "rebuild/s, each", "longest commit", "MiB"
    );
    for scale in [1, 10] {
        let [a, b, c] = postgres.each_ref().map(Server::create_database);
        measure("three PostgreSQL", [a?, b?, c?], scale)?;
        let mixed =
            [postgres[0].create_database()?, mariadb.create_database()?, "sqlite://c.db".into()];
        measure("three vendors", mixed, scale)?;
    }
    Ok(())
}
