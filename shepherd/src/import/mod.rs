//! Starting a cluster from a database that exists.
//!
//! The source's schema is read as DDL and planned as a client's would be, which gives the catalog and
//! shows what is refused. Nothing is changed unless all of it, and every value, can be carried. The
//! other replicas are then built as a repair builds them, and compared. Only after that is the source
//! touched: it gets the bookkeeping, and the edits that pin its defaults and routines.
//!
//! The log says how far an import has got, so that it can be run again after a crash.

mod mariadb;
mod planning;
mod postgres;
mod premises;
mod values;

use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};
use hrdb_protocol::{Barrier, ReplicaId};
use hrdb_translators::{Catalog, Target};
use hrdb_wal::{ClusterState, Definitions, Import, Log, Record, Update};
use serde::Serialize;

use self::planning::Plan;
use self::premises::Premises;
use crate::cluster::{Cluster, admission, new_state, open_snapshot};
use crate::config::Config;
use crate::repair::{self, Comparison, Difference, Finding, Mending, Meter, Reader};
use crate::secrets;

/// The import counts as the first commit, so that no empty replica can be replayed to.
const AFTERWARDS: Barrier = Barrier(1);

#[derive(Default, Serialize)]
pub(crate) struct Imported {
    pub(crate) ok: bool,
    pub(crate) imported: bool,
    pub(crate) tables: usize,
    pub(crate) rows: u64,
    /// What cannot be carried.
    pub(crate) obstacles: Vec<Obstacle>,
    pub(crate) differences: Vec<Difference>,
}

#[derive(Serialize)]
pub(crate) struct Obstacle {
    pub(crate) object: String,
    pub(crate) reason: String,
}

struct Job<'j> {
    config: &'j Config,
    source: ReplicaId,
    log: Box<dyn Log>,
    state: ClusterState,
    meter: &'j Arc<Meter>,
}

pub(crate) async fn run(
    config: &Config,
    source: ReplicaId,
    is_dry_run: bool,
    meter: &Arc<Meter>,
) -> Result<Imported> {
    let (name, vendor) = (config.name(source), config.dialect.engine());
    ensure!(
        config.target(source) == Target::Native,
        "the source has to be a {vendor} with a url: the dialect says what its schema means"
    );
    secrets::create_directory(&config.data_dir)?;
    let log = Cluster::open_log(config).context("import runs while the shepherd is stopped")?;
    let contents = log.contents()?;
    let state = contents.state.unwrap_or_else(|| new_state(config));
    match &state.import {
        _ if state.dialect != config.dialect => {
            bail!("data_dir belongs to a cluster of the other dialect")
        }
        Some(import) if import.source != name => {
            bail!("an import from {} has not finished", import.source)
        }
        None if contents.records.end > Barrier(0) => {
            bail!(
                "data_dir belongs to a cluster that has data: hrdb repair fills its empty replicas"
            )
        }
        _ => {}
    }
    let mut premises = Premises::enter(config, source, &state, meter).await?;
    let mut job = Job { config, source, log, state, meter };
    let mut report = Imported::default();
    if !job.state.import.as_ref().is_some_and(|import| import.is_copied) {
        let ascii_case = premises.ascii_case;
        let (plan, mut comparison) = premises.guard(job.plan(ascii_case, &mut report)).await?;
        report.ok = report.obstacles.is_empty();
        if is_dry_run || !report.ok {
            return Ok(report);
        }
        job.save(Some(false), Update::default())?;
        premises.mark(config, &job.state, |replica| replica != source).await?;
        premises.guard(job.copy(&plan, &mut comparison)).await?;
        drop(comparison);
        premises.guard(job.compare(&plan.catalog, true, &mut report)).await?;
        if !report.ok {
            return Ok(report);
        }
        job.commit(plan)?;
    }
    ensure!(!is_dry_run, "an import has not finished: run it again without --dry-run");
    premises.mark(config, &job.state, |_| true).await?;
    premises.guard(job.edit_source()).await?;
    premises.start_at(AFTERWARDS).await?;
    job.save(None, Update { retracts_definition: true, ..Update::default() })?;
    report.imported = true;
    let (catalog, is_resumed) = (job.log.contents()?.catalog, !report.ok);
    premises.guard(job.compare(&catalog, is_resumed, &mut report)).await?;
    Ok(report)
}

impl Job<'_> {
    async fn connect(&self, replica: ReplicaId) -> Result<Box<dyn hrdb_drivers::Connection>> {
        let (address, settings) =
            (&self.config.replicas[replica.0].address, self.config.driver_settings());
        Ok(admission::connect(self.config, address, &settings).await?.connection)
    }

    async fn reader(&self, replica: ReplicaId) -> Result<Reader> {
        Reader::new(self.config, replica, self.connect(replica).await?, self.meter)
    }

    /// Returns the source in a snapshot, as a comparison in which it alone votes.
    async fn plan(
        &self,
        ascii_case: Option<bool>,
        report: &mut Imported,
    ) -> Result<(Plan, Comparison)> {
        let mut connection = self.connect(self.source).await?;
        open_snapshot(&mut *connection, self.config.site(self.source)?).await?;
        let mut reader = Reader::new(self.config, self.source, connection, self.meter)?;
        let plan =
            planning::plan(self.config, &mut reader, ascii_case, &mut report.obstacles).await?;
        report.tables = reader.inventory().await?.sheets(reader.site).len();
        if self.config.is_mixed() {
            report
                .obstacles
                .extend(values::check(self.config, &mut reader, &plan.catalog, self.meter).await?);
        }
        Ok((plan, Comparison::new(vec![reader], None, 1)))
    }

    async fn copy(&self, plan: &Plan, source: &mut Comparison) -> Result<()> {
        let findings = self.tally(source, &plan.catalog).await?;
        if let Some(difference) = source.differences.first() {
            bail!("the shepherd misreads {}: {}", difference.table, difference.problem);
        }
        for replica in self.config.replica_ids().filter(|replica| *replica != self.source) {
            let fill = async {
                let definitions = plan.definitions.iter().cloned().map(Ok);
                repair::rebuild(self.config, replica, (&plan.planner, &plan.catalog), definitions)
                    .await?;
                Mending::new(source, self.reader(replica).await?, self.meter)
                    .mend(&findings, true)
                    .await
            };
            fill.await.with_context(|| {
                format!("cannot copy to {}; the source is unchanged", self.config.name(replica))
            })?;
        }
        Ok(())
    }

    async fn tally(&self, comparison: &mut Comparison, catalog: &Catalog) -> Result<Vec<Finding>> {
        let (sheets, mut findings) = (comparison.schema(self.config, catalog).await?, Vec::new());
        for sheet in &sheets {
            self.meter.at("comparing", &sheet.name, (findings.len(), sheets.len()));
            findings.push(comparison.table(sheet).await?);
        }
        Ok(findings)
    }

    /// Reads all replicas afresh, which shows whether anyone has written to the source meanwhile.
    async fn compare(
        &self,
        catalog: &Catalog,
        with_rows: bool,
        report: &mut Imported,
    ) -> Result<()> {
        let mut readers = Vec::new();
        for replica in self.config.replica_ids() {
            readers.push(self.reader(replica).await?);
        }
        let mut comparison = Comparison::new(readers, None, self.config.majority());
        if with_rows {
            let findings = self.tally(&mut comparison, catalog).await?;
            (report.tables, report.rows) =
                (findings.len(), findings.iter().map(Finding::rows).sum());
        } else {
            comparison.schema(self.config, catalog).await?;
        }
        if let Some(absence) = comparison.absences.first() {
            bail!("cannot verify {}: {}", absence.replica, absence.reason);
        }
        // Until it has had its edits, the source's definitions are expected to differ.
        report.differences = comparison.into_differences(report.imported);
        report.ok = report.differences.is_empty();
        Ok(())
    }

    /// Puts the catalog in the log. The source's edits go there too, for as long as they are needed.
    fn commit(&mut self, plan: Plan) -> Result<()> {
        let record = Record { barrier: 0, follows: 0, writes: Vec::new() };
        self.log.write(&Update { records: vec![record], ..Update::default() })?;
        let definitions = [(Barrier(0), plan.definitions), (AFTERWARDS, plan.edits)];
        let update = Update {
            catalog: Some(plan.catalog),
            definitions: definitions.map(|(barrier, tasks)| Definitions { barrier, tasks }).into(),
            counters: plan.planner.counters.take_changes(),
            truncate_before: Some(AFTERWARDS),
            ..Update::default()
        };
        self.save(Some(true), update)
    }

    async fn edit_source(&self) -> Result<()> {
        let (mut connection, site) =
            (self.connect(self.source).await?, self.config.site(self.source)?);
        for task in self.log.definitions_from(AFTERWARDS)?.into_iter().flat_map(|edits| edits.tasks)
        {
            let task = Arc::new(task);
            if let Some(error) = repair::run_definition(&mut *connection, site, &task).await? {
                return Err(
                    anyhow!(error).context(format!("the source cannot run {}", task.text()))
                );
            }
        }
        Ok(())
    }

    /// `is_copied` is `None` once the import has finished.
    fn save(&mut self, is_copied: Option<bool>, update: Update) -> Result<()> {
        let source = self.config.name(self.source).to_owned();
        self.state.import = is_copied.map(|is_copied| Import { source, is_copied });
        Ok(self.log.write(&Update { state: Some(self.state.clone()), ..update })?)
    }
}
