//! DDL that cannot be rolled back, and so must not run before its transaction is decided.
//!
//! Where f+1 other replicas vote on it, MariaDB is given it only with the commit. Otherwise it is
//! an *intent*: every replica accepts it unseen, runs it with the commit, and MariaDB records how
//! that went, for a vote afterwards. Either way it runs in steps, and `hrdb_progress` says how far
//! it has got, so that a replay can take it up after a crash.

use std::sync::Arc;

use async_trait::async_trait;
use hrdb_protocol::Barrier;
use hrdb_translators::{Engine, SqlError, Target, Task, code};

use crate::answer::{empty_success, outcome_of};
use crate::{Cancel, Connection, Failure, Ran, Results, Survey, Work, ledger};

/// Changes whenever DDL has an effect that a second run of it would trip over.
const FINGERPRINT: &str = "SELECT CONCAT_WS(' ',
    (SELECT SUM(CRC32(CONCAT_WS(',', table_name, column_name, ordinal_position, column_type, is_nullable))) FROM information_schema.columns WHERE table_schema = DATABASE() AND LEFT(table_name, 13) <> 'hrdb_scratch_'),
    (SELECT SUM(CRC32(CONCAT_WS(',', table_name, index_name, column_name))) FROM information_schema.statistics WHERE table_schema = DATABASE() AND LEFT(table_name, 13) <> 'hrdb_scratch_'),
    (SELECT SUM(CRC32(CONCAT_WS(',', table_name, constraint_name))) FROM information_schema.table_constraints WHERE table_schema = DATABASE() AND LEFT(table_name, 13) <> 'hrdb_scratch_'),
    (SELECT SUM(CRC32(CONCAT_WS(',', table_name, partition_name))) FROM information_schema.partitions WHERE table_schema = DATABASE() AND LEFT(table_name, 13) <> 'hrdb_scratch_'),
    (SELECT SUM(CRC32(trigger_name)) FROM information_schema.triggers WHERE trigger_schema = DATABASE()),
    (SELECT SUM(CRC32(routine_name)) FROM information_schema.routines WHERE routine_schema = DATABASE()))";

/// Held while a commit is run in steps.
const LOCK: &str = "MD5(CONCAT('hrdb ', DATABASE()))";

/// A connection, with all of the above.
pub(crate) struct Deferring {
    inner: Box<dyn Connection>,
    engine: Engine,
    target: Target,
    /// An intent that has been accepted, and awaits its commit.
    accepted: Option<Arc<Task>>,
    /// A commit whose next piece is to come.
    unfinished: Option<Progress>,
}

/// Where a commit with DDL has got to.
struct Progress {
    barrier: u64,
    /// The steps before this one are there for good.
    done: usize,
    /// The schema as it was before step `done`, if that may have run.
    fingerprint: String,
    position: usize,
    in_transaction: bool,
}

impl Deferring {
    pub(crate) fn new(inner: Box<dyn Connection>, engine: Engine, target: Target) -> Self {
        Self { inner, engine, target, accepted: None, unfinished: None }
    }

    /// Whether it commits by itself here.
    fn is_irrevocable(&self, task: &Task) -> bool {
        task.commits_on(self.target) && !self.engine.has_transactional_ddl()
    }

    async fn accept(&mut self, mut work: Work) -> Result<Ran, Failure> {
        let intent = work
            .tasks
            .pop()
            .filter(|task| task.intent.is_some())
            .ok_or_else(|| Failure::lost("it was given DDL that is not decided yet"))?;
        let mut ran = self.inner.run(Work { wants_answer: false, ..work }).await?;
        if !ran.has_failed() {
            self.accepted = Some(intent);
            ran.outcomes.push(empty_success());
            ran.answer = Some(Ok(Results::default()));
        }
        Ok(ran)
    }

    /// An engine that can roll an intent back just leaves out one that fails.
    async fn commit_or_skip(
        &mut self,
        tasks: Vec<Arc<Task>>,
        barrier: Barrier,
    ) -> Result<Ran, Failure> {
        let work = Work { begin: true, tasks, commit: Some(barrier), ..Work::default() };
        if self.inner.run(work.clone()).await?.has_failed() {
            self.inner.rollback().await?;
            self.inner.run(Work { tasks: Vec::new(), ..work }).await?;
        }
        Ok(Ran { outcomes: vec![empty_success()], ..Ran::default() })
    }

    async fn commit_in_steps(
        &mut self,
        tasks: &[Arc<Task>],
        barrier: Barrier,
        is_last: bool,
    ) -> Result<Ran, Failure> {
        let mut progress = match self.unfinished.take() {
            Some(progress) => progress,
            None => self.progress(barrier).await?,
        };
        let mut all = Ran::default();
        for (index, task) in tasks.iter().enumerate() {
            all.resumed = if progress.position < progress.done { index + 1 } else { all.resumed };
            let ran = self.run_task(task, &mut progress).await?;
            if let Some(id) = task.intent {
                let error = ran.answer.as_ref().and_then(|answer| answer.as_ref().err());
                for sql in ledger::record_outcome(id, barrier, error) {
                    self.inner.query(&sql).await?;
                }
            } else if ran.has_failed() {
                all.outcomes.extend(ran.outcomes);
                return Ok(Ran { answer: ran.answer, ..all });
            }
            // How many rows DDL has touched is each engine's own affair.
            let is_ddl = task.intent.is_some() || self.is_irrevocable(task);
            all.outcomes.push(
                ran.outcomes.first().copied().filter(|_| !is_ddl).unwrap_or_else(empty_success),
            );
        }
        if !is_last {
            self.unfinished = Some(progress);
            return Ok(all);
        }
        self.inner
            .run(Work { begin: !progress.in_transaction, commit: Some(barrier), ..Work::default() })
            .await?;
        self.inner.query("DELETE FROM hrdb_progress").await?;
        Ok(all)
    }

    /// Waits for any earlier attempt to end.
    async fn progress(&mut self, Barrier(barrier): Barrier) -> Result<Progress, Failure> {
        let locked = self.inner.query(&format!("SELECT GET_LOCK({LOCK}, 60)")).await?;
        if locked != [["1"]]
            || !self
                .inner
                .query(&format!("SELECT 1 FROM hrdb_log WHERE barrier = {barrier}"))
                .await?
                .is_empty()
        {
            return Err(Failure::lost("an earlier attempt at this commit got there first"));
        }
        let mut row = self
            .inner
            .query(&format!(
                "SELECT steps, fingerprint FROM hrdb_progress WHERE barrier = {barrier}"
            ))
            .await?
            .concat();
        let (fingerprint, done) = (
            row.pop().unwrap_or_default(),
            row.pop().and_then(|steps| steps.parse().ok()).unwrap_or(0),
        );
        Ok(Progress { barrier, done, fingerprint, position: 0, in_transaction: false })
    }

    /// Returns what its last step gave, or the first that failed.
    async fn run_task(
        &mut self,
        task: &Arc<Task>,
        progress: &mut Progress,
    ) -> Result<Ran, Failure> {
        let steps = match task.script(self.target) {
            Some(script) if self.is_irrevocable(task) => {
                script.iter().map(|step| Arc::new(task.only(self.target, step))).collect()
            }
            _ => vec![task.clone()],
        };
        let mut last = Ran::default();
        for step in steps {
            if progress.position >= progress.done && !last.has_failed() {
                last = match self.run_step(step, progress).await {
                    Err(Failure::Declined(error))
                        if task.intent.is_some() && error.code == code::NOT_SUPPORTED =>
                    {
                        Ran::failure(error)
                    }
                    ran => ran?,
                };
            }
            progress.position += 1;
        }
        Ok(last)
    }

    async fn run_step(&mut self, step: Arc<Task>, progress: &mut Progress) -> Result<Ran, Failure> {
        let mut work = Work { tasks: vec![step.clone()], ..Work::default() };
        if !self.is_irrevocable(&step) {
            work.begin = !std::mem::replace(&mut progress.in_transaction, true);
            return self.inner.run(work).await;
        }
        // Our own DDL can be run twice. A client's cannot, so we look whether it has been.
        let fingerprint = if self.target == Target::Native {
            self.inner.query(FINGERPRINT).await?.concat().concat()
        } else {
            String::new()
        };
        let has_run = progress.position == progress.done
            && !progress.fingerprint.is_empty()
            && progress.fingerprint != fingerprint;
        let reached = |steps: usize, fingerprint: &str| {
            let digits = fingerprint.replace(|c: char| !c.is_ascii_digit(), " ");
            format!("REPLACE INTO hrdb_progress VALUES ({}, {steps}, '{digits}')", progress.barrier)
        };
        let mut ran = Ran::default();
        if !has_run {
            self.inner.query(&reached(progress.position, &fingerprint)).await?;
            self.inner.query("COMMIT").await?;
            ran = self.inner.run(work).await?;
        }
        if !ran.has_failed() {
            self.inner.query(&reached(progress.position + 1, "")).await?;
        }
        progress.in_transaction = false;
        Ok(ran)
    }
}

impl Ran {
    fn failure(error: SqlError) -> Self {
        Self { outcomes: vec![outcome_of(&error)], answer: Some(Err(error)), ..Self::default() }
    }
}

#[async_trait]
impl Connection for Deferring {
    async fn run(&mut self, work: Work) -> Result<Ran, Failure> {
        let piece_of = work.piece_with_ddl.filter(|_| !self.engine.has_transactional_ddl());
        if self.accepted.is_none()
            && piece_of.is_none()
            && !work.tasks.iter().any(|task| task.intent.is_some() || self.is_irrevocable(task))
        {
            return self.inner.run(work).await;
        }
        let Some(barrier) = work.commit.or(piece_of) else { return self.accept(work).await };
        if self.unfinished.is_none() {
            // Nothing but reads can have come before it.
            self.inner.rollback().await?;
        }
        let tasks: Vec<Arc<Task>> =
            self.accepted.take().into_iter().chain(work.tasks.iter().cloned()).collect();
        let mut ran = if self.engine.has_transactional_ddl() {
            self.commit_or_skip(tasks, barrier).await?
        } else {
            let ran = self.commit_in_steps(&tasks, barrier, work.commit.is_some()).await;
            if self.unfinished.is_none() {
                self.inner.query(&format!("DO RELEASE_LOCK({LOCK})")).await?;
            }
            // Part of it may be there for good, so only a replay can take it up again.
            ran.map_err(|failure| {
                if matches!(failure, Failure::Blocked) {
                    Failure::lost("its DDL waited too long for a lock")
                } else {
                    failure
                }
            })?
        };
        // An intent that was accepted earlier has had its outcome.
        ran.outcomes.truncate(work.tasks.len());
        Ok(ran)
    }

    async fn open_snapshot(&mut self) -> Result<(), Failure> {
        self.inner.open_snapshot().await
    }

    async fn rollback(&mut self) -> Result<(), Failure> {
        self.accepted = None;
        self.inner.rollback().await
    }

    async fn query(&mut self, sql: &str) -> Result<Vec<Vec<String>>, Failure> {
        self.inner.query(sql).await
    }

    async fn commit_durably(&mut self, statements: &[String]) -> Result<(), Failure> {
        self.inner.commit_durably(statements).await
    }

    async fn survey(&mut self) -> Result<Survey, Failure> {
        self.inner.survey().await
    }

    fn canceller(&self) -> Box<dyn Cancel> {
        self.inner.canceller()
    }
}
