//! Repairs that nobody has asked for, and the scrub that finds damage which nobody reads.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use hrdb_protocol::{Policy, ReplicaId};
use hrdb_translators::transfer::TableName;
use parking_lot::Mutex;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use super::sitting::{Sitting, persist};
use super::{Meter, Mode, Outcome, repair};
use crate::cluster::{Cluster, Condition};

const POLL: Duration = Duration::from_millis(100);
/// The pause after a replica's treatment doubles while it keeps needing another.
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(3600);
/// The longest pause after one that failed within a second, as it does while a replica is down.
const LONGEST_RETRY: Duration = Duration::from_secs(10);
/// A third repair within this time is a rebuild.
const RELAPSE_TIME: Duration = Duration::from_secs(3600);
/// How long a repair waits for the damage to be put on record first.
const EVIDENCE_TIME: Duration = Duration::from_secs(10);
const FIRST_SCRUB_AFTER: Duration = Duration::from_secs(60);
/// A scrub takes new snapshots between two tables once its own are this old.
const SITTING_TIME: Duration = Duration::from_secs(10);

pub(crate) async fn watch_over(cluster: Arc<Cluster>) {
    let settings = &cluster.config.repair;
    if !settings.auto || cluster.config.policy == Policy::Hunt || cluster.config.replicas.len() == 1
    {
        return;
    }
    let mut tasks =
        JoinSet::from_iter(cluster.config.replica_ids().map(|id| nurse(cluster.clone(), id)));
    if settings.scrub_rows_per_second > 0 {
        tasks.spawn(scrub(cluster.clone()));
    }
    tasks.join_all().await;
}

async fn nurse(cluster: Arc<Cluster>, patient: ReplicaId) {
    let (replica, mut pause, mut last_error) =
        (cluster.config.name(patient), FIRST_PAUSE, String::new());
    // The last two times that it was mended in place.
    let mut mended: [Option<Instant>; 2] = [None; 2];
    loop {
        let is_relapse = || mended[0].is_some_and(|then| then.elapsed() < RELAPSE_TIME);
        let rested = Instant::now();
        let mode = loop {
            match cluster.condition(patient) {
                Condition::Unremarkable => sleep(POLL).await,
                Condition::Suspect if is_relapse() => break Mode::IfRelapsed,
                Condition::Suspect => break Mode::IfDamaged,
                Condition::Stranded => break Mode::AtOnce,
            }
        };
        pause = if rested.elapsed() > pause { FIRST_PAUSE } else { LONGEST_PAUSE.min(pause * 2) };
        cluster.findings.settled(EVIDENCE_TIME).await;
        let began = Instant::now();
        match repair(&cluster, patient, mode).await {
            Ok(report) if report.outcome == Outcome::Sound => {
                tracing::warn!(
                    replica,
                    "its data is right: a wrong answer came from its engine, or from an index that hrdb repair --rebuild would mend"
                );
            }
            Ok(report) if report.outcome == Outcome::NoMajority => {
                tracing::error!(
                    replica,
                    "it cannot be repaired for want of a majority: see hrdb verify"
                );
            }
            Ok(report) if report.rebuilt => mended = [None; 2],
            Ok(_) => mended = [mended[1], Some(Instant::now())],
            Err(error) => {
                if std::mem::replace(&mut last_error, format!("{error:#}")) != last_error {
                    tracing::error!(replica, cause = ?last_error, "it cannot be repaired yet");
                }
                if began.elapsed() < FIRST_PAUSE {
                    pause = pause.min(LONGEST_RETRY);
                }
            }
        }
        sleep(pause).await;
    }
}

async fn scrub(cluster: Arc<Cluster>) {
    let settings = &cluster.config.repair;
    let meter =
        Meter::new("scrub", Some(settings.scrub_rows_per_second * cluster.config.replicas.len()));
    sleep(settings.scrub_interval.min(FIRST_SCRUB_AFTER)).await;
    loop {
        let last = Mutex::new(None);
        loop {
            match persist(&cluster, || scrub_some(&cluster, &last, &meter)).await {
                Ok(true) => continue,
                Ok(false) => tracing::info!("the scrub has been through all tables"),
                Err(error) => {
                    tracing::warn!(cause = ?format!("{error:#}"), "the scrub has stopped early")
                }
            }
            break;
        }
        sleep(settings.scrub_interval).await;
    }
}

/// Compares some of the tables that come after the `last`. Returns whether any are left.
async fn scrub_some(
    cluster: &Arc<Cluster>,
    last: &Mutex<Option<TableName>>,
    meter: &Arc<Meter>,
) -> Result<bool> {
    let (mut sitting, began) = (Sitting::open(cluster, None, None, meter).await?, Instant::now());
    let mut sheets = std::mem::take(&mut sitting.sheets);
    sheets.retain(|sheet| Some(&sheet.name) > last.lock().as_ref());
    let mut sheets = sheets.into_iter();
    for sheet in &mut sheets {
        let known = sitting.comparison.differences.len();
        sitting.comparison.table(&sheet).await?;
        *last.lock() = Some(sheet.name);
        if began.elapsed() > SITTING_TIME || sitting.comparison.differences.len() > known {
            break;
        }
    }
    sitting.comparison.check_snapshots().await?;
    sitting.convict(cluster);
    Ok(sheets.len() > 0)
}
