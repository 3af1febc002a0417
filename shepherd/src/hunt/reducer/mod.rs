//! Making a disagreement as small as it will go.
//!
//! A copy of the statement's tables is put on [`scratch`] tables. Then rows, tables, columns, keys
//! and parts of statements are taken away, for as long as the same replicas still differ in the
//! same way. What is left goes through [`cross_examination`], and becomes a [`script`].

mod cross_examination;
mod desk;
mod scratch;
mod script;

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};
use hrdb_translators::Moment;
use hrdb_translators::specimen::Specimen;
use tokio::time::Instant;

use self::scratch::{Answers, Form, Scratch, Split};
use crate::cluster::Cluster;
use crate::findings::{Case, Reduction};

/// After this, what there is has to do.
const SHRINKING_TIME: Duration = Duration::from_secs(80);
/// The same, once replicas have been lost so often.
const MAX_CRASHES: usize = 3;
const FEW_ROWS: usize = 100;
/// Of a transaction's statements, only the last so many are shortened in one pass.
const MAX_SHORTENED: usize = 20;

/// Leaves the result, or why there is none, on the finding.
pub(super) async fn reduce(
    cluster: &Arc<Cluster>,
    id: &str,
    case: Case,
    is_called_off: &(dyn Fn() -> bool + Sync),
) {
    let _turn = cluster.lodge.scratch.lock().await;
    let reduced = async {
        let mut scratch = Scratch::open(cluster, case.moment.clone()).await?;
        let reduced = work_on(&mut scratch, case, is_called_off).await;
        scratch.close().await;
        reduced
    };
    let reduced = reduced.await;
    cluster.findings.store.lock().amend(id, |finding| match reduced {
        Ok(reduction) => (finding.reduction, finding.not_reduced) = (Some(reduction), None),
        Err(error) => finding.not_reduced = Some(format!("{error:#}")),
    });
    cluster.findings.save().await;
}

async fn work_on(
    scratch: &mut Scratch,
    Case { specimen, moment }: Case,
    is_called_off: &(dyn Fn() -> bool + Sync),
) -> Result<Reduction> {
    leave_out_abstainer(scratch, &specimen).await?;
    let (specimen, split) = reproduce(scratch, specimen).await?;
    let deadline = Instant::now() + SHRINKING_TIME;
    let is_over = &|| Instant::now() > deadline || is_called_off();
    let mut shrinker =
        Shrinker { scratch, moment, best: specimen, split, fatal: Vec::new(), is_over };
    shrinker.shrink().await?;
    let Shrinker { best, split, mut fatal, .. } = shrinker;

    // What came before must have no part in it.
    scratch.clear().await?;
    let answers = scratch.trial(&best).await?.ok().filter(|answers| answers.split() == split);
    let Some(answers) = answers else { bail!("it comes and goes on the same data") };
    let verdict = cross_examination::examine(scratch, &best, &answers).await?;
    let fatal_sql = fatal.pop().map_or(Vec::new(), |specimen| specimen.script());
    Ok(Reduction { fatal_sql, ..script::write(scratch, &best, &answers, verdict)? })
}

/// Goes on without a replica that cannot run it, if the others can.
async fn leave_out_abstainer(scratch: &mut Scratch, specimen: &Specimen) -> Result<()> {
    let Err(error) = scratch.trial(specimen).await? else { return Ok(()) };
    for index in (0..scratch.desks.len()).filter(|_| scratch.desks.len() > 2).collect::<Vec<_>>() {
        scratch.clear().await?;
        let desk = scratch.desks.remove(index);
        if scratch.trial(specimen).await?.is_ok() {
            return Ok(());
        }
        scratch.clear().await?;
        scratch.desks.insert(index, desk);
    }
    bail!("it cannot be tried on a copy: {}", error.message)
}

/// Finds a way to set the specimen up in which the replicas differ.
async fn reproduce(scratch: &mut Scratch, specimen: Specimen) -> Result<(Specimen, Split)> {
    let reversed = specimen.edit(|it| it.tables.iter_mut().for_each(|table| table.rows.reverse()));
    for (specimen, analyzes) in [(&specimen, false), (&specimen, true), (&reversed, false)] {
        scratch.analyzes = analyzes;
        scratch.clear().await?;
        for form in [Form::Literals, Form::Parameters] {
            scratch.form = form;
            if let Some(answers) = scratch.trial(specimen).await?.ok().filter(Answers::differ) {
                return Ok((specimen.clone(), answers.split()));
            }
        }
    }
    bail!(
        "the replicas agree on a copy of its tables: it may rest on a damaged index, statistics, a setting, a foreign key or a trigger"
    )
}

struct Shrinker<'s> {
    scratch: &'s mut Scratch,
    moment: Moment,
    best: Specimen,
    /// Who has to go on differing from whom.
    split: Split,
    /// What a replica was lost on. An edit can meet a bug that crashes it.
    fatal: Vec<Specimen>,
    is_over: &'s (dyn Fn() -> bool + Sync),
}

impl Shrinker<'_> {
    async fn shrink(&mut self) -> Result<()> {
        loop {
            let before = self.best.clone();
            self.attempt(self.best.trimmed()).await?;
            // Trying a statement costs less than loading a table, unless the tables are large.
            if self.best.tables.iter().any(|table| table.rows.len() > FEW_ROWS) {
                self.drop_rows().await?;
            }
            for index in (0..self.best.statements.len()).rev().take(MAX_SHORTENED) {
                self.shorten(index).await?;
            }
            self.attempt(self.best.trimmed()).await?;
            self.drop_rows().await?;
            self.simplify_schema().await?;
            if self.best == before {
                return Ok(());
            }
        }
    }

    /// Keeps it if the disagreement holds.
    async fn attempt(&mut self, candidate: Specimen) -> Result<bool> {
        if candidate == self.best || (self.is_over)() || self.fatal.len() >= MAX_CRASHES {
            return Ok(false);
        }
        let replicas = self.scratch.desks.iter().map(|desk| desk.replica).collect();
        let holds = match self.scratch.trial(&candidate).await {
            Ok(tried) => tried.is_ok_and(|it| it.split() == self.split),
            Err(loss) => {
                tracing::warn!("{loss:#}, which a reduction may have caused");
                self.scratch.reopen(replicas, &self.moment).await.map_err(|_| loss)?;
                self.fatal.push(candidate);
                return Ok(false);
            }
        };
        if holds {
            self.best = candidate;
        }
        Ok(holds)
    }

    /// Drops ever shorter runs: of each table's rows, and of the earlier statements.
    async fn drop_rows(&mut self) -> Result<()> {
        for table in (0..self.best.tables.len()).map(Some).chain([None]) {
            let count = |it: &Specimen| {
                table.map_or(it.statements.len() - 1, |at| it.tables[at].rows.len())
            };
            let mut length = count(&self.best);
            while length > 0 {
                let mut start = 0;
                while start < count(&self.best) && !(self.is_over)() {
                    let run = start..count(&self.best).min(start + length);
                    let without = self.best.edit(|it| match table {
                        Some(at) => drop(it.tables[at].rows.drain(run)),
                        None => drop(it.statements.drain(run)),
                    });
                    if !self.attempt(without).await? {
                        start += length;
                    }
                }
                length = if length > 1 { length.min(count(&self.best)).div_ceil(2) } else { 0 };
            }
        }
        Ok(())
    }

    async fn shorten(&mut self, index: usize) -> Result<()> {
        let (hasher, mut tried) = (RandomState::new(), HashSet::new());
        'shorter: loop {
            for text in self.best.shortenings(index)?.take_while(|_| !(self.is_over)()) {
                if tried.insert(hasher.hash_one(&text))
                    && self.attempt(self.best.edit(|it| it.statements[index] = text)).await?
                {
                    continue 'shorter;
                }
            }
            return Ok(());
        }
    }

    async fn simplify_schema(&mut self) -> Result<()> {
        let mut next = 0;
        while let Some(candidate) =
            self.best.simpler_schemas().into_iter().nth(next).filter(|_| !(self.is_over)())
        {
            next += usize::from(!self.attempt(candidate).await?);
        }
        Ok(())
    }
}
