//! `verify` and `repair`, on a running cluster.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use hrdb_protocol::{Barrier, ReplicaId};
use hrdb_translators::transfer::Sheet;
use hrdb_translators::{Catalog, Task};
use tokio::time::{Instant, sleep};

use super::{
    Absence, BY_DDL, Comparison, Disturbed, Finding, Mending, Meter, Outcome, Reader, Repaired,
    Verified, rebuild,
};
use crate::cluster::{Cluster, Custody, Snapshot, Snapshots};

const ATTEMPTS: u32 = 12;
/// Each further pause is longer by as much.
const PAUSE: Duration = Duration::from_millis(100);
/// How often all start over for the sake of a replica that was too slow to open its snapshot.
const SECOND_CHANCES: u32 = 3;
/// A repaired replica is waited for as long as it gains on the others at least this often.
const CATCH_UP_PATIENCE: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Mode {
    DryRun,
    /// It stays in service while it is first compared, and is taken out only if it differs.
    IfDamaged,
    AtOnce,
}

/// Open snapshots, whose schemas have been compared.
pub(super) struct Sitting {
    pub(super) comparison: Comparison,
    pub(super) sheets: Vec<Sheet>,
    barrier: Barrier,
    catalog: Arc<Catalog>,
}

/// Makes attempts until one is not disturbed.
pub(super) async fn persist<T, F: Future<Output = Result<T>>>(
    cluster: &Cluster,
    mut attempt: impl FnMut() -> F,
) -> Result<T> {
    let mut failures = 0;
    loop {
        let upheaval = cluster.upheaval();
        let result = tokio::select! {
            biased;
            () = upheaval => Err(BY_DDL.into()),
            result = attempt() => result,
        };
        failures += 1;
        match result {
            Err(error) if error.is::<Disturbed>() && failures < ATTEMPTS => {
                sleep(failures * PAUSE).await
            }
            result => return result,
        }
    }
}

impl Sitting {
    /// A `patient` has no vote. With `custody` it is taken out of service; without, it is read as it is.
    pub(super) async fn open(
        cluster: &Arc<Cluster>,
        patient: Option<ReplicaId>,
        custody: Option<&mut Custody>,
        meter: &Arc<Meter>,
    ) -> Result<Self> {
        let (config, summoned) = (&cluster.config, patient.filter(|_| custody.is_some()));
        let mut snapshots = cluster.snapshots(summoned).await?;
        for _ in 0..SECOND_CHANCES {
            if snapshots.all.iter().any(|(_, snapshot)| matches!(snapshot, Snapshot::Missed)) {
                snapshots = cluster.snapshots(summoned).await?;
            }
        }
        let Snapshots { barrier, catalog, all } = snapshots;
        let (mut readers, mut absences) = (Vec::new(), Vec::new());
        for (replica, snapshot) in all {
            let reason = match snapshot {
                Snapshot::Open(connection) => {
                    readers.push(Reader::new(config, replica, connection, meter)?);
                    continue;
                }
                Snapshot::Missed => "it is too slow to open a snapshot".into(),
                Snapshot::Absent(reason) => reason,
            };
            absences.push(Absence { replica: config.name(replica).into(), reason });
        }
        if let Some(custody) = custody {
            custody.secure().await?;
        }
        if let Some(patient) =
            patient.filter(|patient| readers.iter().all(|it| it.replica != *patient))
        {
            absences.retain(|absence| absence.replica != config.name(patient));
            readers.push(Reader::new(
                config,
                patient,
                cluster.connect(patient).await?.connection,
                meter,
            )?);
        }
        let mut comparison = Comparison::new(readers, patient, config.quorum());
        comparison.absences = absences;
        comparison.check_attendance()?;
        let sheets = comparison.schema(config, &catalog).await?;
        Ok(Self { comparison, sheets, barrier, catalog })
    }

    async fn compare(&mut self, meter: &Meter) -> Result<Vec<Finding>> {
        let mut findings = Vec::new();
        for sheet in &self.sheets {
            meter.at("comparing", &sheet.name, (findings.len(), self.sheets.len()));
            findings.push(self.comparison.table(sheet).await?);
        }
        self.comparison.check_snapshots().await.map(|()| findings)
    }

    /// Makes suspects of the replicas that have been shown wrong.
    pub(super) fn convict(&self, cluster: &Arc<Cluster>) {
        for difference in &self.comparison.differences {
            let (replica, table) = (difference.replica.as_deref(), &difference.table);
            tracing::warn!(replica, table, "the data differs");
        }
        self.comparison.damaged.iter().for_each(|replica| cluster.convict(replica));
    }

    fn report(&self, cluster: &Cluster, patient: ReplicaId, if_damaged: Outcome) -> Repaired {
        let (comparison, name) = (&self.comparison, cluster.config.name(patient));
        let mut differences = comparison.differences.clone();
        differences.retain(|it| comparison.is_undecided || it.replica.as_deref() == Some(name));
        Repaired {
            replica: name.into(),
            outcome: match comparison.damaged.contains(patient) {
                _ if comparison.is_undecided => Outcome::NoMajority,
                true => if_damaged,
                false => Outcome::Sound,
            },
            barrier: self.barrier.0,
            differences,
            rebuilt: comparison.misshapen.contains(patient) && !comparison.is_undecided,
            rows_written: 0,
            saved: None,
            stale: Vec::new(),
        }
    }
}

pub(crate) async fn verify(cluster: &Arc<Cluster>) -> Result<Verified> {
    let turn = cluster.workshop.enter("verify").await;
    let (sitting, findings) = examine(cluster, None, &turn.meter).await?;
    sitting.convict(cluster);
    let Comparison { differences, absences, .. } = sitting.comparison;
    Ok(Verified {
        ok: differences.is_empty() && absences.is_empty(),
        barrier: sitting.barrier.0,
        tables: findings.len(),
        rows: findings.iter().map(Finding::rows).sum(),
        differences,
        not_compared: absences,
    })
}

async fn examine(
    cluster: &Arc<Cluster>,
    patient: Option<ReplicaId>,
    meter: &Arc<Meter>,
) -> Result<(Sitting, Vec<Finding>)> {
    persist(cluster, || async {
        let mut sitting = Sitting::open(cluster, patient, None, meter).await?;
        let findings = sitting.compare(meter).await?;
        Ok((sitting, findings))
    })
    .await
}

/// Returns once the replica is back in service, or is plainly not getting there.
pub(crate) async fn repair(
    cluster: &Arc<Cluster>,
    patient: ReplicaId,
    mode: Mode,
) -> Result<Repaired> {
    let turn = cluster.workshop.enter("repair").await;
    let (name, charges) = (cluster.config.name(patient), cluster.charges(patient));
    cluster.config.site(patient)?;
    cluster.connect(patient).await.with_context(|| format!("cannot reach {name}"))?;
    let others = cluster.in_service().iter().filter(|replica| *replica != patient).count();
    if mode == Mode::DryRun {
        let (sitting, _) = examine(cluster, Some(patient), &turn.meter).await?;
        return Ok(sitting.report(cluster, patient, Outcome::WouldRepair));
    }
    // Without f+1 others in service, clients cannot spare it.
    if mode == Mode::IfDamaged
        || others < cluster.config.quorum() && cluster.in_service().contains(patient)
    {
        let (sitting, _) = examine(cluster, None, &turn.meter).await?;
        sitting.convict(cluster);
        let report = sitting.report(cluster, patient, Outcome::WouldRepair);
        let is_compared = sitting.comparison.readers.contains_key(&patient);
        match report.outcome {
            Outcome::Sound if is_compared => cluster.acquit(patient, charges),
            Outcome::NoMajority => {}
            _ if others < cluster.config.quorum() => bail!("too few other replicas are in service"),
            _ => {
                drop(sitting);
                return operate(cluster, patient, &turn.meter).await;
            }
        }
        return Ok(report);
    }
    operate(cluster, patient, &turn.meter).await
}

async fn operate(
    cluster: &Arc<Cluster>,
    patient: ReplicaId,
    meter: &Arc<Meter>,
) -> Result<Repaired> {
    // A scrub's snapshot would be in the way.
    cluster.displace_snapshots();
    let earlier = parking_lot::Mutex::new(None);
    let report = persist(cluster, || attempt(cluster, patient, meter, &earlier)).await?;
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
        sleep(PAUSE / 10).await;
    }
    Ok(report)
}

/// `earlier` has the report of the first attempt that changed anything.
async fn attempt(
    cluster: &Arc<Cluster>,
    patient: ReplicaId,
    meter: &Arc<Meter>,
    earlier: &parking_lot::Mutex<Option<Repaired>>,
) -> Result<Repaired> {
    let (config, mut custody) = (&cluster.config, Custody::new(cluster, patient));
    let mut sitting = Sitting::open(cluster, Some(patient), Some(&mut custody), meter).await?;
    let findings = custody.guard(sitting.compare(meter)).await?;
    let (mut report, charges) =
        (sitting.report(cluster, patient, Outcome::Repaired), cluster.charges(patient));
    if report.outcome == Outcome::NoMajority {
        return Ok(report);
    }
    let Sitting { mut comparison, barrier, catalog, .. } = sitting;
    comparison
        .damaged
        .iter()
        .filter(|other| *other != patient)
        .for_each(|other| cluster.convict(other));
    let reader = comparison.readers.remove(&patient).context("it has gone")?;
    let mut mending = Mending::new(&mut comparison, reader, meter);
    report.saved = custody.guard(mending.save(&config.data_dir, &findings)).await?;
    custody.begin_changes().await?;
    let is_rebuilt = report.rebuilt;
    let mut report = {
        let mut earlier = earlier.lock();
        let first = earlier.get_or_insert(report);
        Repaired { barrier: barrier.0, rebuilt: first.rebuilt || is_rebuilt, ..first.clone() }
    };
    let mend = async {
        if is_rebuilt {
            rebuild(config, patient, (&cluster.planner, &catalog), definitions(cluster, barrier))
                .await?;
        }
        mending.mend(&findings, is_rebuilt).await
    };
    (report.stale, report.rows_written) = (custody.guard(mend).await?, mending.rows_written);
    custody.finish(barrier).await?;
    match report.outcome {
        _ if !report.stale.is_empty() => cluster.convict(patient),
        Outcome::Sound => cluster.acquit(patient, charges),
        _ => cluster.discharge(patient),
    }
    if report.outcome == Outcome::Repaired {
        tracing::warn!(replica = report.replica, rows = report.rows_written, rebuilt = report.rebuilt, saved = ?report.saved, "repaired");
    }
    Ok(report)
}

/// All the DDL before this barrier.
fn definitions(cluster: &Cluster, end: Barrier) -> impl Iterator<Item = Result<Task>> {
    let read = |from: Barrier| cluster.log.definitions_from(from).transpose();
    let all = std::iter::successors(read(Barrier(0)), move |last| {
        read(last.as_ref().ok()?.barrier.next())
    });
    let before =
        all.take_while(move |found| !found.as_ref().is_ok_and(|found| found.barrier >= end));
    before.flat_map(|found| match found {
        Ok(found) => Vec::from_iter(found.tasks.into_iter().map(Ok)),
        Err(error) => vec![Err(error.into())],
    })
}
