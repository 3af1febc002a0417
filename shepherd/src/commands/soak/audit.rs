//! After the run: repairs the liars, and reads back every list, through the shepherd and from each
//! replica itself.

use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use hrdb_drivers::Failure;

use super::connection::Connection;
use super::history::{self, Rounds};
use super::report::Report;
use super::rig::{Rig, name};
use super::schema::{self, Positions, SWITCHES};
use super::witness::Witness;
use super::{Broken, checker};

pub(super) async fn run(
    rig: &mut Rig,
    witness: &Arc<Witness>,
    history: &Path,
    positions: Positions,
    report: &mut Report,
) -> Result<()> {
    rig.recovered(0).await?;
    rig.repair_liars()?;
    rig.daemon.note("checking the history");
    rig.recovered(0).await?;
    let mut replicas = Vec::new();
    for replica in 0..rig.hosts.len() {
        replicas.push((name(replica), rig.connect(replica).await?));
    }
    let unreadable = |name: &str, failure| Broken(format!("{name} cannot be read: {failure}"));

    let (mut shepherd, mut rounds) = (Connection::new(witness), Rounds::open(history)?);
    let mut rows_in_all = 0;
    while let Some(round) = rounds.read()? {
        let keys = history::keys(round[0].number);
        let sql = schema::read(&keys);
        let rows = shepherd.insist(&sql, |_| false).await??;
        let lists = schema::lists(keys.clone(), &rows);
        checker::check(&round, &lists, rig.daemon.config.isolation)
            .into_iter()
            .for_each(|anomaly| witness.find(anomaly));
        for (name, replica) in &mut replicas {
            let rows = replica.query(&sql).await.map_err(|failure| unreadable(name, failure))?;
            let own = schema::lists(keys.clone(), &rows);
            if let Some((key, list)) = own.iter().find(|(key, list)| lists[key] != **list) {
                let agreed = &lists[key];
                witness.find(format_args!("{name} has {list:?} for key {key}, not {agreed:?}"));
            }
        }
        rows_in_all += rows.len();
        report.checked += round.len();
    }

    for (name, replica) in &mut replicas {
        let count = replica.query(schema::COUNT).await.map_err(|it| unreadable(name, it))?;
        let count = count.concat().concat();
        if count != rows_in_all.to_string() {
            witness.find(format_args!("{name} has {count} rows, not {rows_in_all}"));
        }
        for (switch, expected) in SWITCHES.iter().zip(positions) {
            let is_on = match replica.query(switch.probe).await {
                Ok(_) => true,
                Err(Failure::Declined(_)) => false,
                Err(failure) => return Err(unreadable(name, failure).into()),
            };
            if is_on != expected {
                witness.find(format_args!("{name} has another schema, for {}", switch.probe));
            }
        }
    }
    // These reads were voted on too.
    rig.recovered(0).await.map(drop)
}
