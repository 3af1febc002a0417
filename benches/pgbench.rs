//! pgbench's rate through the shepherd, as a ratio to that of one PostgreSQL alone.
//!
//! Each replica has a server of its own, with default settings. The set-ups take turns, so that
//! whatever else the machine is doing falls on all of them.

mod rig;

use anyhow::{Result, ensure};
use hrdb::private::{Durability, Server};
use hrdb_translators::Engine;

use self::rig::{Shepherd, number_after, pgbench};

const SCALE: &str = "2";
const CLIENTS: &str = "8";
const SECONDS: &str = "10";
const ROUNDS: usize = 3;

fn main() -> Result<()> {
    let start = |engine: Engine| Server::start(engine, Durability::Full);
    let servers = [
        start(Engine::Postgres)?,
        start(Engine::Postgres)?,
        start(Engine::Postgres)?,
        start(Engine::Mariadb)?,
    ];
    let database = |server: usize| servers[server].create_database();
    let shepherds = [
        Shepherd::start(&[("a", database(0)?), ("b", database(1)?), ("c", database(2)?)])?,
        Shepherd::start(&[
            ("a", database(0)?),
            ("b", database(3)?),
            ("c", "sqlite://c.db".into()),
        ])?,
    ];
    let mut urls = vec![database(0)?];
    for shepherd in &shepherds {
        urls.push(format!("postgres://app:bench@{}/app", shepherd.settled()?.listen));
    }
    urls.iter().try_for_each(|url| pgbench(url, &["-i", "-s", SCALE]).map(drop))?;

    println!(
        "scale {SCALE}, {CLIENTS} clients, median of {ROUNDS} runs of {SECONDS} s; transactions a second (ratio)"
    );
    println!("{:10}{:>10}{:>22}{:>22}", "protocol", "alone", "three PostgreSQL", "three vendors");
    for protocol in ["simple", "extended", "prepared"] {
        let mut rates: [Vec<f64>; 3] = Default::default();
        for _ in 0..ROUNDS {
            for (url, rates) in urls.iter().zip(&mut rates) {
                shepherds.iter().try_for_each(|shepherd| shepherd.settled().map(drop))?;
                let report = pgbench(url, &["-c", CLIENTS, "-T", SECONDS, "-M", protocol])?;
                ensure!(number_after(&report, "failed transactions:")? == 0.0, "{report}");
                rates.push(number_after(&report, "tps =")?);
            }
        }
        let [alone, same, mixed] =
            rates.map(|mut rates| *rates.select_nth_unstable_by(ROUNDS / 2, f64::total_cmp).1);
        let compared = |rate: f64| format!("{rate:.0} ({:.2})", rate / alone);
        println!("{protocol:10}{alone:>10.0}{:>22}{:>22}", compared(same), compared(mixed));
    }
    println!(
        "{:20}{:>22}{:>22}",
        "peak memory, MiB",
        shepherds[0].peak_mib()?,
        shepherds[1].peak_mib()?
    );
    Ok(())
}
