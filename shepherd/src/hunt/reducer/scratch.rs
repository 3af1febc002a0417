//! Scratch tables on each replica, and trying a specimen on them.
//!
//! They bypass the coordinator and the log, and no name but a scratch table's is ever planned. On
//! PostgreSQL they are temporary, and for SQLite they are in memory. A trial is rolled back.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use hrdb_drivers::{Address, Failure, Sample, Settings};
use hrdb_protocol::{Digest, ReplicaSet};
use hrdb_translators::specimen::{SCRATCH_PREFIX, Sandbox, Specimen};
use hrdb_translators::{Environment, Execution, Moment, SqlError, Target, Task};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use super::desk::Desk;
use crate::cluster::Cluster;
use crate::cluster::admission::within;
use crate::hunt::RETURN_TIME;

/// An edit can make a query endless. A trial may take this long, or longer if the first one did.
const TRIAL_TIME: Duration = Duration::from_secs(1);
const FIRST_TRIAL_TIME: Duration = Duration::from_secs(30);
const RETRY_PAUSE: Duration = Duration::from_millis(200);
const SAMPLE_BYTES: usize = 64 << 10;

/// Why a specimen could not be tried. The next may be.
pub(super) type Tried<T> = std::result::Result<T, SqlError>;
/// For each replica, the first that gave the same answer, and the code if that is an error.
pub(super) type Split = Vec<(usize, Option<Cow<'static, str>>)>;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Form {
    /// As in a script.
    Literals,
    /// As the shepherd sends them.
    Parameters,
}

pub(super) struct Scratch {
    pub(super) cluster: Arc<Cluster>,
    pub(super) desks: Vec<Desk>,
    pub(super) form: Form,
    pub(super) analyzes: bool,
    /// With no tables.
    pub(super) blank: Sandbox,
    /// What the tables hold now.
    loaded: Option<(Specimen, Sandbox)>,
    /// How many scratch names may be in use.
    names: usize,
    patience: Option<Duration>,
}

/// For each desk, what brings its tables up to date, and what it is to run.
struct Compiled {
    set_up: Vec<Vec<String>>,
    work: Vec<Vec<Arc<Task>>>,
    sandbox: Sandbox,
}

/// One for each desk.
pub(super) struct Answers(pub(super) Vec<Sample>);

impl Answers {
    pub(super) fn split(&self) -> Split {
        let first = |own: Digest| self.0.iter().take_while(|other| other.digest != own).count();
        self.0
            .iter()
            .map(|own| (first(own.digest), own.count.as_ref().err().map(|it| it.code.clone())))
            .collect()
    }

    pub(super) fn differ(&self) -> bool {
        self.0.iter().any(|own| own.digest != self.0[0].digest)
    }
}

impl Scratch {
    pub(super) async fn open(cluster: &Arc<Cluster>, moment: Moment) -> Result<Self> {
        let config = &cluster.config;
        let settings = Settings {
            sample_bytes: SAMPLE_BYTES,
            overflow: Arc::default(),
            ..cluster.settings.clone()
        };
        let (mut desks, current) = (Vec::new(), cluster.current());
        for (replica, own) in config.replica_ids().zip(&current.replicas) {
            let (target, engine, memory) =
                (config.target(replica), own.address.engine(), Address::Sqlite(":memory:".into()));
            let (address, handling) = match (target, engine.handling()) {
                (Target::BareSqlite, _) | (_, None) => continue,
                (Target::Sqlite, Some(handling)) => (&memory, handling),
                (_, Some(handling)) => (&own.address, handling),
            };
            let connection = within(config.timeouts.replica, address.connect(&settings)).await;
            let connection = connection.with_context(|| format!("cannot reach {}", own.name))?;
            let mut desk = Desk { replica, target, engine, handling, connection };
            desk.prepare(config.timeouts.replica)
                .await
                .with_context(|| format!("{} has no place for scratch tables", own.name))?;
            desks.push(desk);
        }
        ensure!(desks.len() > 1, "Db2, and SQLite behind ODBC, have no scratch tables");
        let environment = Environment { zone: moment.zone.clone(), ..Environment::default() };
        Ok(Self {
            cluster: cluster.clone(),
            desks,
            form: Form::Literals,
            analyzes: false,
            blank: cluster.planner.sandbox(config.dialect, environment, moment),
            loaded: None,
            names: 0,
            patience: None,
        })
    }

    /// Begins anew with these replicas, once the one that was lost is back.
    pub(super) async fn reopen(&mut self, replicas: ReplicaSet, moment: &Moment) -> Result<()> {
        self.desks.clear();
        let deadline = Instant::now() + RETURN_TIME;
        let fresh = loop {
            match Self::open(&self.cluster, moment.clone()).await {
                Err(_) if Instant::now() < deadline => sleep(RETRY_PAUSE).await,
                opened => break opened?,
            }
        };
        (self.desks, self.loaded, self.names) = (fresh.desks, None, 0);
        self.desks.retain(|desk| replicas.contains(desk.replica));
        Ok(())
    }

    pub(super) async fn close(mut self) {
        // The next reduction drops what is left.
        drop(self.clear().await);
    }

    pub(super) async fn clear(&mut self) -> Result<()> {
        let tables = self.loaded.take().map_or(self.names, |(specimen, _)| specimen.tables.len());
        let names = std::mem::take(&mut self.names);
        let drops = Vec::from_iter((0..names).rev().map(|at| drop_statement(at, at >= tables)));
        Ok(self.on_each(|desk| desk.run_all(drops.clone())).await?.map(drop)?)
    }

    /// An error means that a replica is lost.
    pub(super) async fn trial(&mut self, specimen: &Specimen) -> Result<Tried<Answers>> {
        tokio::task::yield_now().await;
        let Compiled { set_up, work, sandbox } = match self.compile(specimen) {
            Ok(compiled) => compiled,
            Err(error) => return Ok(Err(error)),
        };
        if set_up.iter().any(|statements| !statements.is_empty()) {
            if self.loaded.as_ref().is_none_or(|(loaded, _)| !loaded.has_schema_of(specimen)) {
                self.clear().await?;
            }
            (self.loaded, self.names) =
                (Some((specimen.clone(), sandbox)), specimen.relations().count());
            let mut set_up = set_up.into_iter();
            if let Err(error) =
                self.on_each(|desk| desk.run_all(set_up.next().unwrap_or_default())).await?
            {
                return self.clear().await.map(|()| Err(error));
            }
        }
        let (mut work, began, limit) =
            (work.into_iter(), Instant::now(), self.patience.unwrap_or(FIRST_TRIAL_TIME));
        let answers =
            self.on_each(|desk| desk.try_out(work.next().unwrap_or_default(), limit)).await?;
        self.patience.get_or_insert(TRIAL_TIME + 4 * began.elapsed());
        Ok(answers.map(Answers))
    }

    fn compile(&self, specimen: &Specimen) -> Tried<Compiled> {
        let kept = self.loaded.as_ref().filter(|(loaded, _)| loaded.has_schema_of(specimen));
        let is_stale =
            |at: &usize| kept.is_none_or(|(loaded, _)| loaded.tables[*at] != specimen.tables[*at]);
        let stale = Vec::from_iter((0..specimen.tables.len()).filter(is_stale));
        let plan = |sandbox: &mut Sandbox, statements: Vec<String>| {
            statements
                .iter()
                .map(|sql| sandbox.plan(&specimen.on_scratch(sql)?))
                .collect::<Tried<Vec<_>>>()
        };
        let (mut sandbox, mut definitions, mut views) =
            (self.blank.clone(), Vec::new(), Vec::new());
        match kept.filter(|_| stale.is_empty()) {
            Some((_, current)) => sandbox = current.clone(),
            None => {
                for at in 0..specimen.tables.len() {
                    definitions.push(plan(&mut sandbox, specimen.definition(at))?);
                }
                views = plan(&mut sandbox, specimen.view_definitions())?;
            }
        }
        let statements = plan(&mut sandbox, specimen.statements.clone())?;
        let inserts = stale
            .iter()
            .map(|at| plan(&mut sandbox, specimen.inserts(*at)))
            .collect::<Tried<Vec<_>>>()?;

        let set_up = |desk: &Desk| {
            let text = |all: &[Execution]| self.texts(desk, all, Form::Literals);
            let stale_views =
                (specimen.tables.len()..).take(if kept.is_some() { views.len() } else { 0 });
            let mut all = Vec::from_iter(stale_views.map(|at| drop_statement(at, true)));
            all.reverse();
            for (at, rows) in stale.iter().zip(&inserts) {
                all.extend(kept.map(|_| drop_statement(*at, false)));
                all.extend([text(&definitions[*at])?, text(rows)?].concat());
                all.extend(
                    self.analyzes
                        .then(|| format!("{} {SCRATCH_PREFIX}{at}", desk.handling.analyze)),
                );
            }
            Ok([all, text(&views)?].concat())
        };
        let work = |desk: &Desk| {
            statements.iter().map(|it| self.task(desk, it, self.form).map(Arc::new)).collect()
        };
        Ok(Compiled {
            set_up: self.desks.iter().map(set_up).collect::<Tried<_>>()?,
            work: self.desks.iter().map(work).collect::<Tried<_>>()?,
            sandbox,
        })
    }

    fn task(&self, desk: &Desk, execution: &Execution, form: Form) -> Tried<Task> {
        execution.obstacle(desk.target).cloned().map_or(Ok(()), Err)?;
        match form {
            Form::Literals => execution.task.inlined(desk.target, self.cluster.config.dialect),
            Form::Parameters => Ok(execution.task.clone()),
        }
    }

    /// As the desk's own client would be given them.
    pub(super) fn texts(
        &self,
        desk: &Desk,
        executions: &[Execution],
        form: Form,
    ) -> Tried<Vec<String>> {
        let dialect = self.cluster.config.dialect;
        let texts = executions
            .iter()
            .map(|it| self.task(desk, it, form)?.as_script(desk.target, desk.engine, dialect));
        Ok(texts.collect::<Tried<Vec<_>>>()?.concat())
    }

    /// Has all desks work at once.
    async fn on_each<T: Send + 'static, F>(
        &mut self,
        mut work: impl FnMut(Desk) -> F,
    ) -> Result<Tried<Vec<T>>>
    where
        F: Future<Output = (Desk, Result<T, Failure>)> + Send + 'static,
    {
        let mut done = JoinSet::from_iter(self.desks.drain(..).map(&mut work)).join_all().await;
        done.sort_by_key(|(desk, _)| desk.replica);
        let (mut values, mut lost) = (Vec::new(), Ok(()));
        for (desk, result) in done {
            match result {
                Ok(value) => values.push(Ok(value)),
                Err(Failure::Declined(error)) => values.push(Err(error)),
                Err(failure) => {
                    lost = Err(failure)
                        .context(format!("{} failed", self.cluster.config.name(desk.replica)));
                    continue;
                }
            }
            self.desks.push(desk);
        }
        lost.map(|()| values.into_iter().collect())
    }
}

fn drop_statement(index: usize, is_view: bool) -> String {
    format!("DROP {} IF EXISTS {SCRATCH_PREFIX}{index}", if is_view { "VIEW" } else { "TABLE" })
}
