//! Gathering what a new finding shows, and what its reduction starts from.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use hrdb_drivers::{Results, Work, cells};
use hrdb_protocol::ReplicaId;
use hrdb_translators::specimen::{Slice, Specimen};
use hrdb_translators::{Catalog, Dialect, Field, Moment, Sent, Task};

use super::contrast::{contrast, cut, readable_row};
use super::dispute::{Dispute, Statement};
use super::exhibit::filled;
use super::{Finding, Testimony};
use crate::cluster::{Cluster, admission};
use crate::repair::{Inspection, Sink};

pub(super) const MAX_SQL_BYTES: usize = 16 << 10;
const MAX_LINE_BYTES: usize = 512;
/// Of a plan's lines, and of a statement's values and steps.
const MAX_LINES: usize = 64;
/// A longer answer is not fetched again to find the rows that differ.
const MAX_FETCHED_ROWS: u64 = 1_000_000;
pub(super) const MAX_CASE_BYTES: usize = 16 << 20;
const EXPLAIN_TIME: Duration = Duration::from_secs(5);

/// What a reduction starts from.
pub(crate) struct Case {
    pub(crate) specimen: Specimen,
    pub(crate) moment: Moment,
}

pub(super) fn few(texts: Vec<String>) -> Vec<String> {
    texts.into_iter().take(MAX_LINES).map(|text| cut(text, MAX_LINE_BYTES)).collect()
}

/// Fills in what each replica was given and what it answered.
pub(super) async fn testify(
    cluster: &Arc<Cluster>,
    (dispute, task): (&Dispute, &Arc<Task>),
    inspection: Option<&mut Inspection>,
    finding: &mut Finding,
) {
    let (config, (_, subject)) = (&cluster.config, dispute.subject(task));
    for (replica, answer) in config.replica_ids().zip(dispute.camps(config)) {
        let count = dispute.answer(replica).map(|sample| sample.count.as_ref());
        let brief =
            |Sent { sql, values }| Sent { sql: cut(sql, MAX_SQL_BYTES), values: few(values) };
        let runs = subject.sent_to(config.target(replica), config.dialect).into_iter();
        finding.replicas.push(Testimony {
            name: config.name(replica).into(),
            version: cluster.version(replica),
            runs: runs.take(MAX_LINES).map(brief).collect(),
            plan: plan(cluster, replica, subject, !finding.writes).await.unwrap_or_default(),
            answer,
            count: count.and_then(Result::ok).copied(),
            error: count
                .and_then(Result::err)
                .map(|it| cut(format!("{}: {}", it.code, it.message), MAX_LINE_BYTES)),
            ..Testimony::default()
        });
    }
    let own =
        dispute.exhibit.wording.as_ref().and_then(|it| it.description.as_ref()?.fields.as_ref());
    let said = || dispute.answers.iter().find_map(|(_, sample)| sample.fields.as_ref());
    let fields: &[Field] = own.or_else(said).map_or(&[], Vec::as_slice);
    finding.columns = fields.iter().map(|field| cut(field.name.clone(), MAX_LINE_BYTES)).collect();

    let answers = Vec::from_iter(dispute.answers.iter().filter(|(_, sample)| sample.count.is_ok()));
    let fetched;
    let rows: Vec<Vec<&[u8]>> = if answers.iter().all(|(_, sample)| sample.is_whole()) {
        answers.iter().map(|(_, sample)| sample.rows().collect()).collect()
    } else if let Some(all) = fetch(dispute, task, inspection).await {
        fetched = all;
        fetched.iter().map(|results| results.rows().collect()).collect()
    } else {
        return;
    };
    let (contrasts, order_differed) = contrast(&rows);
    finding.order_differed = order_differed && task.output.ordered;
    for ((replica, _), contrast) in answers.into_iter().zip(contrasts) {
        let (own, is_shown) =
            (&mut finding.replicas[replica.0], order_differed == finding.order_differed);
        let rows = contrast.rows.iter().filter(|_| is_shown);
        own.rows = rows.map(|row| readable_row(row, task, fields)).collect();
        own.more_rows = Some(if is_shown { contrast.more } else { 0 });
    }
}

/// Runs a read again, on each replica whose answer was too long to keep.
async fn fetch(
    dispute: &Dispute,
    task: &Arc<Task>,
    inspection: Option<&mut Inspection>,
) -> Option<Vec<Results>> {
    let inspection = inspection.filter(|_| !dispute.writes && !dispute.exhibit.follows_writes)?;
    let mut all = Vec::new();
    for (replica, sample) in &dispute.answers {
        if let Ok(count) = sample.count {
            (count <= MAX_FETCHED_ROWS).then_some(())?;
            let results = inspection.run(*replica, task).await?;
            all.push(Some(results).filter(|results| results.count <= MAX_FETCHED_ROWS)?);
        }
    }
    Some(all)
}

async fn plan(
    cluster: &Cluster,
    replica: ReplicaId,
    task: &Task,
    is_read: bool,
) -> Option<Vec<String>> {
    let engine = cluster.config.replicas[replica.0].address.engine();
    let task = task.explaining(cluster.config.target(replica), engine, is_read)?;
    let work = Work { tasks: vec![task.into()], wants_answer: true, ..Work::default() };
    let ask = async { cluster.connect(replica).await?.connection.run(work).await };
    let results =
        admission::within(EXPLAIN_TIME, admission::contained(ask)).await.ok()?.answer?.ok()?;
    let line = |row: &[u8]| {
        let texts =
            cells(row).into_iter().map(|cell| String::from_utf8_lossy(cell.unwrap_or(b"NULL")));
        Vec::from_iter(texts).join(" | ")
    };
    Some(few(results.rows().take(MAX_LINES).map(line).collect()))
}

pub(super) async fn capture(
    (dispute, task): (&Dispute, &Task),
    dialect: Dialect,
    inspection: Option<&mut Inspection>,
) -> Result<Case> {
    let exhibit = &*dispute.exhibit;
    ensure!(!exhibit.trail.is_cut_short, "its transaction had too many writes");
    let earlier = exhibit.trail.writes.iter().map(|(wording, task)| (wording, &**task));
    // The catalog has what DDL has done.
    let earlier = earlier.filter(|(_, task)| task.call.as_ref().is_none_or(|call| !call.is_ddl));
    let statements = earlier.chain([(&exhibit.wording, task)]).map(|(wording, task)| {
        let Statement { sql, parameters } = Statement::new(wording.as_ref(), task, dialect);
        filled(&sql, &parameters, dialect)
    });
    let statements = statements.collect::<Result<_, _>>()?;
    let inspection = inspection.context("its tables could not be read")?;
    let specimen = specimen(&exhibit.catalog, dialect, statements, inspection).await?;
    Ok(Case { specimen, moment: task.moment.clone() })
}

/// The same, from a finding on record and the data as it is now.
pub(crate) async fn case_for(cluster: &Arc<Cluster>, finding: &Finding) -> Result<Case> {
    let dialect = cluster.config.dialect;
    ensure!(!finding.redacted, "its values have been redacted");
    let mut texts = finding.parameters.iter().chain([&finding.sql]);
    ensure!(!texts.any(|text| text.ends_with('…')), "it was too long to keep whole");
    let check = finding.rows_of.iter().map(|table| crate::session::read_back(table, dialect));
    let statements = [filled(&finding.sql, &finding.parameters, dialect)?].into_iter().chain(check);
    let ((catalog, _), mut inspection) = (
        cluster.settled_catalog().await?,
        Inspection::open(cluster, Some(&Default::default())).await?,
    );
    let specimen = specimen(&catalog, dialect, statements.collect(), &mut inspection).await?;
    let now = Moment::micros(std::time::SystemTime::now());
    Ok(Case { specimen, moment: Moment { transaction: now, statement: now, ..Moment::default() } })
}

async fn specimen(
    catalog: &Catalog,
    dialect: Dialect,
    statements: Vec<String>,
    inspection: &mut Inspection,
) -> Result<Specimen> {
    let mut specimen = Specimen::new(catalog, dialect, statements)
        .map_err(|error| anyhow::anyhow!(error.message))?;
    let mut bytes = 0;
    for slice in &mut specimen.tables {
        let copy =
            inspection.scan(&slice.name, Copy { slice: slice.clone(), dialect, bytes }).await?;
        (*slice, bytes) = (copy.slice, copy.bytes);
        if bytes > MAX_CASE_BYTES {
            bail!("its tables are too large to copy");
        }
    }
    Ok(specimen)
}

struct Copy {
    slice: Slice,
    dialect: Dialect,
    bytes: usize,
}

impl Sink for Copy {
    fn take(&mut self, row: &[u8]) {
        let cells = cells(row);
        self.bytes += row.len() + cells.len() * size_of::<String>();
        if self.bytes <= MAX_CASE_BYTES {
            self.slice.push(&cells, self.dialect);
        }
    }
}
