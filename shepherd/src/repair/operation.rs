//! The repair itself, from taking a replica out of service until it is back.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use hrdb_protocol::{Barrier, ReplicaId};
use hrdb_translators::Task;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::sitting::{Sitting, definitions, persist};
use super::{Disturbed, Mending, Meter, Outcome, Repaired, rebuild};
use crate::cluster::{Cluster, Custody};

/// A repaired replica is waited for as long as it gains on the others at least this often.
const CATCH_UP_PATIENCE: Duration = Duration::from_secs(30);
const POLL: Duration = Duration::from_millis(10);

struct Operation<'o> {
    cluster: &'o Arc<Cluster>,
    patient: ReplicaId,
    meter: &'o Arc<Meter>,
    /// Why it is to be built anew, whatever is found.
    condemned: Mutex<Option<String>>,
    /// The report of the first attempt that changed anything.
    first: Mutex<Option<Repaired>>,
}

pub(super) async fn operate(
    cluster: &Arc<Cluster>,
    patient: ReplicaId,
    condemned: Option<&str>,
    meter: &Arc<Meter>,
) -> Result<Repaired> {
    // A scrub's snapshot would be in the way.
    cluster.displace_snapshots();
    let condemned = Mutex::new(condemned.map(Into::into));
    let operation = Operation { cluster, patient, meter, condemned, first: Mutex::default() };
    let report = persist(cluster, || operation.attempt()).await?;
    let (mut least_lag, mut gained) = (u64::MAX, Instant::now());
    while !cluster.in_service().contains(patient) && gained.elapsed() < CATCH_UP_PATIENCE {
        let status = cluster.status().replicas.swap_remove(patient.0);
        if let Some(error) = status.error {
            ensure!(
                report.outcome == Outcome::NoMajority,
                "its data is right, but it is down: {error}"
            );
            break;
        } else if status.lag < least_lag {
            (least_lag, gained) = (status.lag, Instant::now());
        }
        sleep(POLL).await;
    }
    Ok(report)
}

impl Operation<'_> {
    async fn attempt(&self) -> Result<Repaired> {
        let Self { cluster, patient, meter, .. } = *self;
        let (config, mut custody) = (&*cluster.current(), Custody::new(cluster, patient));
        let mut sitting = Sitting::open(cluster, Some(patient), Some(&mut custody), meter).await?;
        if let Some(reason) = self.condemned.lock().clone() {
            sitting.comparison.condemn(patient, "", reason);
        }
        let findings = custody.guard(sitting.compare(meter)).await?;
        let (mut report, charges) =
            (sitting.report(cluster, patient, Outcome::Repaired), cluster.charges(patient));
        if report.outcome == Outcome::NoMajority {
            return Ok(report);
        }
        let Sitting { mut comparison, barrier, catalog, .. } = sitting;
        let others = comparison.damaged.iter().filter(|other| *other != patient);
        others.for_each(|other| cluster.convict(other));
        let reader = comparison.readers.remove(&patient).context("it has gone")?;
        let mut mending = Mending::new(&mut comparison, reader, meter);
        report.saved = custody.guard(mending.save(&config.data_dir, &findings)).await?;

        let is_rebuilt = report.rebuilt;
        custody.begin_changes(is_rebuilt).await?;
        let mut report = self.first.lock().get_or_insert(report).clone();
        (report.barrier, report.rebuilt) = (barrier.0, is_rebuilt);
        let mend = async {
            if is_rebuilt {
                rebuild(
                    config,
                    patient,
                    (&cluster.planner, &catalog),
                    ddl_before(cluster, barrier),
                )
                .await?;
            }
            mending.mend(&findings, is_rebuilt).await
        };
        report.stale =
            custody.guard(mend).await.map_err(|error| self.escalate(error, is_rebuilt))?;
        report.rows_written = mending.rows_written;
        custody.finish(barrier).await?;

        match report.outcome {
            _ if !report.stale.is_empty() => cluster.convict(patient),
            Outcome::Sound => cluster.acquit(patient, charges),
            _ => cluster.discharge(patient),
        }
        if let Repaired {
            outcome: Outcome::Repaired, replica, rows_written, rebuilt, saved, ..
        } = &report
        {
            tracing::warn!(replica, rows_written, rebuilt, ?saved, "repaired");
        }
        Ok(report)
    }

    /// A replica that will not take the right rows has something wrong that was not seen.
    fn escalate(&self, error: anyhow::Error, is_rebuilt: bool) -> anyhow::Error {
        if is_rebuilt || error.is::<Disturbed>() {
            return error;
        }
        *self.condemned.lock() = Some(format!("it cannot be mended in place: {error:#}"));
        Disturbed("it cannot be mended in place").into()
    }
}

/// All the DDL before this barrier.
fn ddl_before(cluster: &Cluster, end: Barrier) -> impl Iterator<Item = Result<Task>> {
    definitions(cluster, Barrier(0)..end).flat_map(|found| match found {
        Ok(found) => Vec::from_iter(found.tasks.into_iter().map(Ok)),
        Err(error) => vec![Err(error)],
    })
}
