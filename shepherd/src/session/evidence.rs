//! A session's part in findings.
//!
//! While hunting, each statement waits for every replica, and if they differ, for that to be looked
//! into. Its locks are still held then, and its transaction has committed nothing.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use hrdb_protocol::{Hearing, Kind, Policy};
use hrdb_translators::specimen::spelled;
use hrdb_translators::{Dialect, Execution, Result, Source, Task, code};

use super::{Invocation, Session, Settings};
use crate::findings::{Exhibit, Trail};

/// How long an application waits for the data to be compared. After that, it may get in the way.
const CLIENT_PATIENCE: Duration = Duration::from_secs(2);
const HUNT_PATIENCE: Duration = Duration::from_secs(300);
/// A hunt stops reading a table back once it has found it larger.
const MAX_READ_BACK_ROWS: u64 = 10_000;

/// What a session of `hrdb hunt` has.
#[derive(Default)]
pub(crate) struct Hunting {
    pub(crate) tip: Option<crate::findings::Tip>,
    /// What its last statement may have changed.
    written: BTreeSet<String>,
    too_large: BTreeSet<String>,
    /// The table that is being read back.
    checks: Option<String>,
}

pub(crate) fn read_back(table: &str, dialect: Dialect) -> String {
    format!("SELECT * FROM {}", spelled(table, dialect))
}

impl<S: Settings> Session<S> {
    pub(super) fn hearing(&self) -> Hearing {
        let is_hunting = self.cluster.config.policy == Policy::Hunt || self.hunting.tip.is_some();
        if is_hunting { Hearing::Everyone } else { Hearing::Quorum }
    }

    pub(super) fn exhibit(
        &mut self,
        execution: &mut Execution,
        kind: Kind,
    ) -> Option<Arc<Exhibit>> {
        (kind != Kind::Unverified).then_some(())?;
        let (cluster, hearing) = (self.cluster.clone(), self.hearing());
        let progress = &self.transaction().progress;
        let catalog = progress.catalog.clone().unwrap_or_else(|| cluster.catalog().0);
        let (wording, trail) = (execution.wording.take(), progress.trail.clone());
        let written = (hearing == Hearing::Everyone && kind == Kind::Write).then(|| {
            execution.written_tables(&catalog).unwrap_or_else(|| {
                let catalog =
                    execution.next_catalog.as_ref().map_or(catalog.clone(), |it| it.settled(true));
                let source = Source::whole(execution.task.text(), cluster.config.dialect).ok();
                let named = source.and_then(|source| catalog.tables_behind(&source, false));
                named.unwrap_or_else(|| catalog.relation_names())
            })
        });
        let mut exhibit = cluster.findings.exhibit(wording, catalog, progress.has_writes)?;
        (exhibit.trail, exhibit.written) = (trail, written.unwrap_or_default());
        (exhibit.tip, exhibit.checks) = (self.hunting.tip.clone(), self.hunting.checks.clone());
        Some(Arc::new(exhibit))
    }

    /// Every replica has answered. `write` is the task, if it wrote and succeeded.
    pub(super) async fn follow_up(&mut self, exhibit: Arc<Exhibit>, write: Option<&Arc<Task>>) {
        let cluster = self.cluster.clone();
        if exhibit.is_disputed() {
            let patience = if exhibit.tip.is_some() { HUNT_PATIENCE } else { CLIENT_PATIENCE };
            cluster.findings.settled(patience).await;
        }
        // MariaDB has yet to run DDL.
        if write.is_none_or(|task| !task.displaces_readers()) {
            exhibit.drop_answers();
        }
        if write.is_none() && exhibit.checks.is_none() {
            return;
        }
        let mut trail =
            write.map_or_else(|| Trail::clone(&exhibit.trail), |task| exhibit.extend(task));
        trail.strayed = trail.strayed.or(exhibit.is_disputed().then(|| exhibit.clone()));
        let strayed = trail.strayed.as_ref().and_then(|it| it.finding.get().cloned());
        let progress = &mut self.transaction().progress;
        progress.trail = Arc::new(trail);
        let (Some(task), mut store) = (write, cluster.findings.store.lock()) else { return };
        if store.has_divergence() {
            let read = exhibit.tables(task, true, cluster.config.dialect);
            let cause = strayed.or_else(|| store.cause(read.as_ref()));
            cause.into_iter().for_each(|cause| store.spread(&cause, &exhibit.written));
            if let Some(catalog) = progress.catalog.as_ref().map(|catalog| catalog.settled(true)) {
                store.clear(|table| !table.contains('.') && !catalog.has_relation(table));
            }
        }
        if exhibit.tip.is_some() {
            self.hunting.written.clone_from(&exhibit.written);
        }
    }

    /// Equal counts do not show that a write has stored equal values, so a hunt looks.
    pub(super) async fn read_back(&mut self, source: &Source) -> Result<()> {
        let written = std::mem::take(&mut self.hunting.written);
        let computes = || ["select", "update", "delete"].iter().any(|word| source.mentions(word));
        if written.is_empty() || source.is_ddl() || !computes() {
            return Ok(());
        }
        let dialect = self.cluster.config.dialect;
        for table in &written - &self.hunting.too_large {
            if self.transaction().progress.trail.strayed.is_some() {
                break;
            }
            let source = &Source::whole(&read_back(&table, dialect), dialect)?;
            self.hunting.checks = Some(table.clone());
            let read =
                Box::pin(self.run(Invocation { is_alone: false, ..Invocation::of(source) })).await;
            self.hunting.checks = None;
            match read {
                Ok(read) if read.results.count <= MAX_READ_BACK_ROWS => {}
                Err(error) if error.code != code::NOT_SUPPORTED => return Err(error),
                _ => drop(self.hunting.too_large.insert(table)),
            }
        }
        Ok(())
    }
}
