//! A comparison on a running cluster: its snapshots, and starting over when DDL gets in the way.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use hrdb_drivers::Ledger;
use hrdb_protocol::{Barrier, ReplicaId};
use hrdb_translators::Catalog;
use hrdb_translators::transfer::Sheet;
use hrdb_wal::Definitions;
use tokio::time::sleep;

use super::{Absence, BY_DDL, Comparison, Disturbed, Finding, Meter, Outcome, Reader, Repaired};
use crate::cluster::admission;
use crate::cluster::{Cluster, Custody, Snapshot, Snapshots};

const ATTEMPTS: u32 = 12;
/// Each further pause is longer by as much.
const PAUSE: Duration = Duration::from_millis(100);
/// How often all start over for the sake of a replica that was too slow to open its snapshot.
const SECOND_CHANCES: u32 = 3;

/// Open snapshots, whose schemas have been compared.
pub(super) struct Sitting {
    pub(super) comparison: Comparison,
    pub(super) sheets: Vec<Sheet>,
    pub(super) barrier: Barrier,
    pub(super) catalog: Arc<Catalog>,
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
    /// With `custody`, the `patient` is taken out of service. Without, it is read as it is.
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
        let mut own = None;
        if let Some(patient) =
            patient.filter(|patient| readers.iter().all(|it| it.replica != *patient))
        {
            absences.retain(|absence| absence.replica != config.name(patient));
            let mut ledger = cluster.connect(patient).await?;
            own = Some(standing(cluster, &mut ledger, barrier).await?);
            readers.push(Reader::new(config, patient, ledger.connection, meter)?);
        }
        let mut comparison = Comparison::new(readers, patient, config.majority());
        comparison.is_patient_behind = own.as_ref().is_some_and(|own| own.is_behind);
        comparison.absences = absences;
        comparison.check_attendance()?;
        let sheets = comparison.schema(config, &catalog).await?;
        if let Some(patient) = patient.filter(|patient| !comparison.misshapen.contains(*patient))
            && own.is_some_and(|own| own.lacks_ddl)
        {
            comparison.condemn(patient, "", "it has missed DDL".into());
        }
        Ok(Self { comparison, sheets, barrier, catalog })
    }

    pub(super) async fn compare(&mut self, meter: &Meter) -> Result<Vec<Finding>> {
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

    pub(super) fn report(
        &self,
        cluster: &Cluster,
        patient: ReplicaId,
        if_damaged: Outcome,
    ) -> Repaired {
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

/// How far a replica that is out of service has got.
struct Standing {
    is_behind: bool,
    /// Rows can be copied, but not all that DDL does shows in a comparison.
    lacks_ddl: bool,
}

async fn standing(cluster: &Cluster, ledger: &mut Ledger, barrier: Barrier) -> Result<Standing> {
    let (_, marks) = admission::inspect(&cluster.config, ledger).await?;
    let (floor, committed) = match &marks {
        Some(marks) => (
            marks.floor,
            admission::within(cluster.config.timeouts.replica, ledger.committed()).await?,
        ),
        None => Default::default(),
    };
    let is_applied = |found: &Definitions| committed.contains(&found.barrier);
    let lacking =
        definitions(cluster, floor..barrier).find(|it| !it.as_ref().is_ok_and(is_applied));
    let lacks_ddl = lacking.transpose()?.is_some();
    Ok(Standing { is_behind: marks.is_none_or(|marks| marks.commits != barrier.0), lacks_ddl })
}

/// The commits among these that had DDL, in order. An error is the last item.
pub(super) fn definitions(
    cluster: &Cluster,
    Range { start, end }: Range<Barrier>,
) -> impl Iterator<Item = Result<Definitions>> {
    let read = |from: Barrier| cluster.log.definitions_from(from).map_err(Into::into).transpose();
    let all =
        std::iter::successors(read(start), move |last| read(last.as_ref().ok()?.barrier.next()));
    all.take_while(move |found| !found.as_ref().is_ok_and(|found| found.barrier >= end))
}
