//! How many generated queries a hunt compares in a second, on three vendors.

#[allow(dead_code, reason = "the other benchmarks use the rest")]
mod rig;

use anyhow::{Result, ensure};
use hrdb::admin;
use hrdb::hunt::{Order, Quarry};
use hrdb::private::{Durability, Server};
use hrdb_translators::Engine;

use self::rig::Shepherd;

const QUERIES: u64 = 10_000;
const ROUNDS: usize = 3;

fn main() -> Result<()> {
    let [postgres, mariadb] =
        [Engine::Postgres, Engine::Mariadb].map(|engine| Server::start(engine, Durability::Full));
    let (postgres, mariadb) = (postgres?, mariadb?);
    let mut runs = Vec::new();
    for _ in 0..ROUNDS {
        let replicas = [
            ("a", postgres.create_database()?),
            ("b", mariadb.create_database()?),
            ("c", "sqlite://c.db".into()),
        ];
        let shepherd = Shepherd::start_with("mode = \"hunt\"", &replicas)?;
        shepherd.settled()?;
        let quarry = Quarry::Generated { seed: 1, seconds: None, queries: Some(QUERIES) };
        let report = admin::hunt(&shepherd.config, &Order { quarry, reduce: false })?;
        ensure!(report.stopped.is_none(), "{:?}", report.stopped);
        let lines = Vec::from_iter(report.findings.iter().flat_map(|met| met.lines.clone()));
        println!(
            "{QUERIES} queries: {:.0} a second, {} disagreements",
            report.queries_per_second(),
            lines.len()
        );
        runs.push(lines);
    }
    println!("the same disagreements each time: {}", runs.iter().all(|lines| *lines == runs[0]));
    Ok(())
}
