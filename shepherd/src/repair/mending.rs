//! Writing the right rows to a replica, with its triggers and cascades out of the way.
//!
//! Wrong rows are deleted by their keys before the right ones are inserted, so unique values that
//! have changed places are no obstacle. Any other table, and one that is still wrong after that, is
//! emptied and loaded anew. Rows go from one replica to the other through a short queue.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};
use hrdb_drivers::cells;
use hrdb_protocol::ReplicaId;
use hrdb_translators::transfer::{Sheet, Writes};
use tokio::sync::mpsc;

use super::comparison::Damage;
use super::reader::{Reader, Sink};
use super::salvage::Salvage;
use super::tally::{Hasher, Selection, Tally};
use super::{Comparison, Finding, Meter};
use crate::cluster::admission::contained;

const QUEUED_STATEMENTS: usize = 4;

pub(crate) struct Mending<'c> {
    comparison: &'c mut Comparison,
    patient: Reader,
    meter: &'c Meter,
    pub(crate) rows_written: u64,
}

/// Turns rows into statements.
struct Writing {
    rows: Selection,
    hasher: Hasher,
    writes: Writes,
    count: u64,
    output: Output,
    error: Option<anyhow::Error>,
}

enum Output {
    Kept(Vec<String>),
    Queued(mpsc::Sender<String>),
}

impl Output {
    fn push(&mut self, sql: String) {
        match self {
            Self::Kept(all) => all.push(sql),
            // If nobody takes it, the scan is about to be dropped.
            Self::Queued(queue) => drop(tokio::task::block_in_place(|| queue.blocking_send(sql))),
        }
    }
}

impl Sink for Writing {
    fn take(&mut self, row: &[u8]) {
        if self.error.is_none() && self.rows.has(row, self.hasher) {
            self.count += 1;
            match self.writes.push(&cells(row)) {
                Ok(ready) => ready.into_iter().for_each(|sql| self.output.push(sql)),
                Err(error) => self.error = Some(anyhow!("it cannot hold {}", error.message)),
            }
        }
    }
}

impl<'c> Mending<'c> {
    /// The patient's connection must not be in a snapshot.
    pub(crate) fn new(comparison: &'c mut Comparison, patient: Reader, meter: &'c Meter) -> Self {
        Self { comparison, patient, meter, rows_written: 0 }
    }

    /// Saves the patient's wrong rows, and all of any table that should not be as it is.
    pub(super) async fn save(
        &mut self,
        data_dir: &Path,
        findings: &[Finding],
    ) -> Result<Option<PathBuf>> {
        let (comparison, replica): (&Comparison, ReplicaId) =
            (self.comparison, self.patient.replica);
        let mut losses = Vec::new();
        for own in comparison.holdings[&replica].values() {
            let finding = findings.iter().find(|finding| finding.sheet.name == own.name);
            match finding.filter(|finding| comparison.can_read(replica, &finding.sheet)) {
                Some(Finding { sheet, damage, .. }) => {
                    losses
                        .extend(damage.iter().map(|damage| (sheet.clone(), damage.wrong.clone())));
                }
                None => losses.push((own.clone(), Selection::All)),
            }
        }
        losses.retain(|(_, rows)| !rows.is_empty());
        if losses.is_empty() {
            return Ok(None);
        }
        let mut salvage = Salvage::create(data_dir, &self.patient.name, &comparison.differences)?;
        let hasher = comparison.hasher;
        for (done, (sheet, rows)) in losses.iter().enumerate() {
            self.meter.at("saving", &sheet.name, (done, losses.len()));
            salvage = salvage.save(&mut self.patient, sheet, rows.clone(), hasher).await?;
        }
        salvage.finish().await.map(Some)
    }

    /// Mends the tables that are damaged, or all if it `is_empty`. Returns the derived tables that
    /// are still not right.
    pub(crate) async fn mend(
        &mut self,
        findings: &[Finding],
        is_empty: bool,
    ) -> Result<Vec<String>> {
        let needy = findings.iter().filter(|finding| is_empty || finding.damage.is_some());
        let (derived, mut tables): (Vec<&Finding>, Vec<&Finding>) =
            needy.partition(|it| it.sheet.is_derived);
        if !is_empty {
            // A damaged replica may fail at deleting a row, and yet manage to empty the table.
            match self.write(&tables, true).await {
                Ok(()) => tables = self.still_wrong(tables).await?,
                Err(error) => tracing::warn!("rows cannot be mended in place: {error:#}"),
            }
        }
        self.write(&tables, false).await?;
        if let Some(finding) = self.still_wrong(tables).await?.first() {
            bail!("table {} still differs after it has been loaded anew", finding.sheet.name);
        }
        // They may be computed from each other.
        let mut stale = derived;
        for _ in 0..stale.len() {
            for finding in &stale {
                drop(self.execute(&finding.sheet.clear(self.patient.site)).await);
            }
            stale = self.still_wrong(stale).await?;
        }
        Ok(stale.iter().map(|finding| finding.sheet.name.to_string()).collect())
    }

    async fn still_wrong<'f>(&mut self, findings: Vec<&'f Finding>) -> Result<Vec<&'f Finding>> {
        let (mut wrong, all) = (Vec::new(), findings.len());
        for (done, finding) in findings.into_iter().enumerate() {
            self.meter.at("comparing", &finding.sheet.name, (done, all));
            self.patient.expect_rows(finding.rows());
            let (tally, verdict) =
                self.patient.scan(&finding.sheet, Tally::new(self.comparison.hasher)).await?;
            let is_right =
                verdict.is_ok() && finding.truth.is_some_and(|(sum, _)| sum == tally.whole);
            wrong.extend((!is_right).then_some(finding));
        }
        Ok(wrong)
    }

    async fn write(&mut self, findings: &[&Finding], in_place: bool) -> Result<()> {
        if findings.is_empty() {
            return Ok(());
        }
        let manual = self.patient.site.manual;
        let (off, back) = self.rules().await?;
        let mut written = async {
            for sql in manual.patience.iter().chain(manual.begin) {
                self.execute(sql).await?;
            }
            for sql in &off {
                self.execute(sql).await?;
            }
            for (done, finding) in findings.iter().enumerate() {
                self.meter.at("copying", &finding.sheet.name, (done, findings.len()));
                self.table(finding, in_place)
                    .await
                    .with_context(|| format!("table {}", finding.sheet.name))?;
            }
            anyhow::Ok(())
        }
        .await;
        for sql in &back {
            if written.is_ok() || !manual.is_atomic {
                written = written.and(self.execute(sql).await);
            }
        }
        let ended = self.execute(if written.is_ok() { "COMMIT" } else { "ROLLBACK" }).await;
        written.and(ended)
    }

    /// What takes its triggers and constraints out of the way, and what brings them back.
    async fn rules(&mut self) -> Result<(Vec<String>, Vec<String>)> {
        let (mut off, mut back) = (Vec::new(), Vec::new());
        for rule in self.patient.ask(self.patient.site.manual.rules).await? {
            let mut parts = rule.into_iter();
            off.extend(parts.next());
            let statement = back.push_mut(parts.next().unwrap_or_default());
            for query in parts {
                statement.extend(self.patient.ask(&query).await?.concat().into_iter().nth(2));
            }
        }
        Ok((off, back))
    }

    async fn table(&mut self, finding: &Finding, in_place: bool) -> Result<()> {
        let (sheet, site) = (&finding.sheet, self.patient.site);
        let lacking = match &finding.damage {
            Some(Damage { wrong, lacking: Some(lacking) }) if in_place => {
                let deleting = self.writing(sheet.deletes(site), wrong, Output::Kept(Vec::new()));
                if let (_, Output::Kept(deletes)) =
                    convert(&mut self.patient, sheet, deleting).await?
                {
                    for sql in deletes {
                        self.execute(&sql).await?;
                    }
                }
                lacking
            }
            _ => self.execute(&sheet.clear(site)).await.map(|()| &Selection::All)?,
        };
        let (queue, mut statements) = mpsc::channel(QUEUED_STATEMENTS);
        let inserting = self.writing(sheet.inserts(site), lacking, Output::Queued(queue));
        let source = finding.truth.and_then(|(_, source)| self.comparison.readers.get_mut(&source));
        let source = source.context("the replica that it was to be copied from has gone")?;
        source.expect_rows(finding.rows());
        let read = async { Ok(convert(source, sheet, inserting).await?.0) };
        let write = async {
            while let Some(sql) = statements.recv().await {
                contained(self.patient.connection()?.query(&sql)).await?;
            }
            anyhow::Ok(())
        };
        self.rows_written += tokio::try_join!(read, write)?.0;
        Ok(())
    }

    fn writing(&self, writes: Writes, rows: &Selection, output: Output) -> Writing {
        Writing {
            rows: rows.clone(),
            hasher: self.comparison.hasher,
            writes,
            count: 0,
            output,
            error: None,
        }
    }

    /// It is not timed: checking a foreign key takes as long as it takes.
    async fn execute(&mut self, sql: &str) -> Result<()> {
        Ok(contained(self.patient.connection()?.query(sql)).await.map(drop)?)
    }
}

/// Returns how many rows were taken.
async fn convert(
    reader: &mut Reader,
    sheet: &Sheet,
    mut writing: Writing,
) -> Result<(u64, Output)> {
    if !writing.rows.is_empty() {
        let verdict;
        (writing, verdict) = reader.scan(sheet, writing).await?;
        verdict.map_err(|error| anyhow!("{} cannot read it: {error}", reader.name))?;
    }
    let Writing { mut writes, count, mut output, error, .. } = writing;
    error.map_or(Ok(()), Err)?;
    match (writes.finish(), &mut output) {
        (Some(sql), Output::Queued(queue)) => queue.send(sql).await?,
        (Some(sql), kept) => kept.push(sql),
        (None, _) => {}
    }
    Ok((count, output))
}
