//! A look at a few tables, for a finding. It blames nobody.

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use hrdb_drivers::{Results, Work};
use hrdb_protocol::ReplicaId;
use hrdb_translators::Task;

use super::sitting::{Sitting, persist};
use super::{Difference, Meter, Sink};
use crate::cluster::Cluster;
use crate::cluster::admission::contained;

/// Snapshots that have been compared, and are still open.
pub(crate) struct Inspection(Sitting);

impl Inspection {
    /// `None` stands for all tables.
    pub(crate) async fn open(
        cluster: &Arc<Cluster>,
        tables: Option<&BTreeSet<String>>,
    ) -> Result<Self> {
        let is_wanted = |table: &String| tables.is_none_or(|all| all.contains(table));
        let meter = Meter::new("finding", None);
        persist(cluster, || async {
            let mut sitting = Sitting::open(cluster, None, None, &meter).await?;
            for sheet in sitting.sheets.iter().filter(|sheet| is_wanted(&sheet.name.to_string())) {
                sitting.comparison.table(sheet).await?;
            }
            sitting.comparison.check_snapshots().await?;
            sitting.comparison.differences.retain(|difference| is_wanted(&difference.table));
            Ok(Self(sitting))
        })
        .await
    }

    pub(crate) fn differences(&self) -> Vec<Difference> {
        self.0.comparison.differences.clone()
    }

    /// Whether every replica has taken part.
    pub(crate) fn is_of_all(&self) -> bool {
        self.0.comparison.absences.is_empty()
    }

    /// Runs a read in a replica's snapshot.
    pub(crate) async fn run(&mut self, replica: ReplicaId, task: &Arc<Task>) -> Option<Results> {
        let connection = self.0.comparison.readers.get_mut(&replica)?.connection().ok()?;
        let work = Work { tasks: vec![task.clone()], wants_answer: true, ..Work::default() };
        contained(connection.run(work)).await.ok()?.answer?.ok()
    }

    /// Reads a table from any replica. One that is not committed yet has no rows.
    pub(crate) async fn scan<S: Sink>(&mut self, table: &str, sink: S) -> Result<S> {
        let Sitting { comparison, catalog, .. } = &mut self.0;
        let sheet = catalog.sheets().into_iter().find(|sheet| sheet.name.to_string() == table);
        let Some(sheet) = sheet else { return Ok(sink) };
        let reader = comparison.readers.values_mut().next().context("no replica can be read")?;
        let (sink, verdict) = reader.scan(&sheet, sink).await?;
        verdict.map(|()| sink).map_err(|error| anyhow!("{table} cannot be read: {error}"))
    }
}
