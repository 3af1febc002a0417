//! The shepherd's peak memory through a large COPY, a large result, and a replica's long absence.

#[allow(dead_code, reason = "the other benchmarks use the rest")]
mod rig;

use std::io::{self, BufWriter, Write};
use std::process::{Child, Command, Stdio};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use hrdb::private::{Durability, Server};
use hrdb_translators::Engine;

use self::rig::{Shepherd, number_after, pgbench};

const ROWS: u64 = 1 << 20;
const ROW_BYTES: usize = 1024;
const CLIENTS: u64 = 8;
const MISSED_COMMITS: u64 = 100_000;

fn psql(url: &str, sql: &str) -> Result<Child> {
    let mut psql = Command::new(Server::program(Engine::Postgres, "psql")?);
    psql.env_clear().args([url, "-XAtqc", sql]);
    Ok(psql.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?)
}

/// Returns how many bytes it printed.
fn finish(mut psql: Child) -> Result<u64> {
    let printed = io::copy(&mut psql.stdout.take().context("it has no output")?, &mut io::sink())?;
    ensure!(psql.wait()?.success(), "psql failed");
    Ok(printed)
}

fn copy(url: &str) -> Result<()> {
    let mut psql = psql(url, "COPY large FROM STDIN")?;
    let mut input = BufWriter::new(psql.stdin.take().context("it has no input")?);
    let text = "x".repeat(ROW_BYTES);
    (0..ROWS).try_for_each(|id| writeln!(input, "{id}\t{text}"))?;
    drop(input.into_inner()?);
    finish(psql).map(drop)
}

fn commit_many(url: &str) -> Result<()> {
    let mut script = tempfile::NamedTempFile::new()?;
    writeln!(script, "UPDATE tally SET n = n + 1 WHERE id = :client_id")?;
    let (clients, each) = (CLIENTS.to_string(), (MISSED_COMMITS / CLIENTS).to_string());
    let path = script.path().to_string_lossy();
    let report = pgbench(url, &["-n", "-c", &clients, "-t", &each, "-f", &path])?;
    ensure!(number_after(&report, "failed transactions:")? == 0.0, "{report}");
    Ok(())
}

fn main() -> Result<()> {
    let postgres = Server::start(Engine::Postgres, Durability::Full)?;
    let mut mariadb = Server::start(Engine::Mariadb, Durability::Full)?;
    let shepherd = Shepherd::start(&[
        ("a", postgres.create_database()?),
        ("b", mariadb.create_database()?),
        ("c", "sqlite://c.db".into()),
    ])?;
    let url = &format!("postgres://app:bench@{}/app", shepherd.settled()?.listen);
    let schema = format!(
        "CREATE TABLE large (id int PRIMARY KEY, s text); CREATE TABLE tally (id int PRIMARY KEY, n int);
         INSERT INTO tally SELECT id, 0 FROM generate_series(0, {CLIENTS}) AS id"
    );
    finish(psql(url, &schema)?)?;

    println!("{:40}{:>10}{:>24}", "", "seconds", "peak memory so far, MiB");
    let step = |name: &str, work: &mut dyn FnMut() -> Result<()>| -> Result<()> {
        let began = Instant::now();
        work()?;
        println!("{name:40}{:>10.0}{:>24}", began.elapsed().as_secs_f64(), shepherd.peak_mib()?);
        Ok(())
    };
    step("COPY of 1 GiB, on every replica", &mut || {
        copy(url).and_then(|()| shepherd.settled().map(drop))
    })?;
    step("a result of 1 GiB", &mut || {
        let printed = finish(psql(url, "SELECT s FROM large")?)?;
        ensure!(printed == ROWS * (ROW_BYTES as u64 + 1), "the result has {printed} bytes");
        Ok(())
    })?;
    mariadb.crash();
    step("100,000 commits with MariaDB down", &mut || commit_many(url))?;
    mariadb.resume()?;
    step("MariaDB catches up", &mut || shepherd.settled().map(drop))
}
