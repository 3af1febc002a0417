//! `verify` and `repair`, on a running cluster.

use std::sync::Arc;

use anyhow::{Context, Result, bail};
use hrdb_protocol::ReplicaId;

use super::operation::operate;
use super::sitting::{Sitting, persist};
use super::{Comparison, Finding, Meter, Outcome, Repaired, Verified};
use crate::cluster::Cluster;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    DryRun,
    /// It stays in service while it is first compared, and is taken out only if it differs.
    IfDamaged,
    /// The same, but it is then built anew: mending it in place has not helped.
    IfRelapsed,
    AtOnce,
    /// Whatever is found.
    Rebuild,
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
    let condemned = match mode {
        Mode::IfRelapsed => Some("it keeps going wrong"),
        Mode::Rebuild => Some("a rebuild was asked for"),
        _ => None,
    };
    // Without f+1 others in service, clients cannot spare it.
    if matches!(mode, Mode::IfDamaged | Mode::IfRelapsed)
        || others < cluster.config.majority() && cluster.in_service().contains(patient)
    {
        let (sitting, _) = examine(cluster, None, &turn.meter).await?;
        sitting.convict(cluster);
        let report = sitting.report(cluster, patient, Outcome::WouldRepair);
        let is_compared = sitting.comparison.readers.contains_key(&patient);
        match report.outcome {
            Outcome::Sound if is_compared && mode != Mode::Rebuild => {
                cluster.acquit(patient, charges)
            }
            Outcome::NoMajority => {}
            _ if others < cluster.config.majority() => {
                bail!("too few other replicas are in service")
            }
            _ => {
                drop(sitting);
                return operate(cluster, patient, condemned, &turn.meter).await;
            }
        }
        return Ok(report);
    }
    operate(cluster, patient, condemned, &turn.meter).await
}
