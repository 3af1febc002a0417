//! What share of the reads each of three replicas of one vendor runs.

#[allow(dead_code, reason = "the other benchmarks use the rest")]
mod rig;

use anyhow::Result;
use hrdb::private::{Durability, Server};
use hrdb_translators::Engine;

use self::rig::{Shepherd, number_after, pgbench};

fn main() -> Result<()> {
    let start = || Server::start(Engine::Postgres, Durability::Full);
    let servers = [start()?, start()?, start()?];
    let database = |server: usize| servers[server].create_database();
    let shepherd =
        Shepherd::start(&[("a", database(0)?), ("b", database(1)?), ("c", database(2)?)])?;
    let url = format!("postgres://app:bench@{}/app", shepherd.settled()?.listen);
    pgbench(&url, &["-i", "-s", "2"])?;
    for clients in ["1", "8"] {
        let before = shepherd.settled()?.replicas;
        let report = pgbench(&url, &["--select-only", "-n", "-c", clients, "-T", "10"])?;
        let (reads, after) = (number_after(&report, "processed:")?, shepherd.settled()?.replicas);
        let shares =
            before.iter().zip(after).map(|(was, is)| (is.reads - was.reads) as f64 / reads);
        println!("{clients} clients, {reads} reads: shares {:.3?}", Vec::from_iter(shares));
    }
    Ok(())
}
