//! A client's transaction, and how it ends.

use std::sync::Arc;
use std::time::SystemTime;

use hrdb_drivers::Answer;
use hrdb_protocol::{Abort, ReplicaSet, TxnId};
use hrdb_translators::{Catalog, Deferrals, Level, Moment, Result, SqlError, code, fail};
use tokio::sync::OwnedRwLockReadGuard;
use tokio::time::Instant;

use super::spooling::Storage;
use super::{Session, Settings};
use crate::cluster::{Cluster, Reply, Request};
use crate::findings::Trail;

const MAX_SAVEPOINTS: usize = 10_000;

pub(crate) struct Transaction<S> {
    cluster: Arc<Cluster>,
    /// `None` once the coordinator has ended it.
    id: Option<TxnId>,
    /// The coordinator has heard of it, so it may hold locks.
    has_started: bool,
    /// Through the gate that LOCK TABLES closes.
    pub(super) pass: Option<OwnedRwLockReadGuard<()>>,
    /// It was opened by BEGIN.
    pub(crate) explicit: bool,
    /// Only a rollback is accepted.
    pub(crate) failed: bool,
    pub(crate) began: i64,
    pub(super) deadline: Instant,
    pub(super) storage: Storage,
    pub(crate) progress: Progress<S>,
    /// The settings to go back to.
    settings_before: S,
    savepoints: Vec<Savepoint<S>>,
}

/// What a savepoint remembers.
#[derive(Clone)]
pub(crate) struct Progress<S> {
    pub(crate) statements: usize,
    pub(crate) has_writes: bool,
    /// It has locked all of it for writing.
    pub(crate) has_database: bool,
    pub(crate) read_only: bool,
    /// As it was asked for.
    pub(crate) level: Level,
    /// Its own schema, after DDL.
    pub(crate) catalog: Option<Arc<Catalog>>,
    /// Who has been able to run all of its writes.
    pub(crate) voters: ReplicaSet,
    pub(crate) may_have_deferred_constraints: bool,
    pub(crate) deferrals: Arc<Deferrals>,
    pub(crate) trail: Arc<Trail>,
    /// The settings, but for SET LOCAL.
    pub(crate) lasting_settings: S,
}

struct Savepoint<S> {
    name: String,
    progress: Progress<S>,
    settings: S,
}

impl<S> Transaction<S> {
    /// Whether the coordinator still has it. If not, every request fails.
    pub(crate) fn is_alive(&self) -> bool {
        self.id.is_some()
    }

    /// Takes back the statements since `progress`. Their locks stay held.
    pub(crate) async fn go_back_to(&mut self, progress: Progress<S>) -> Result<()> {
        self.request(Request::Undo { keep: progress.statements }).await?;
        self.progress = progress;
        Ok(())
    }

    /// An error means that the transaction is over.
    pub(crate) async fn request(&mut self, request: Request) -> Result<Reply> {
        let Some(id) = self.id else {
            fail!(SERIALIZATION_FAILURE, "the whole transaction has been rolled back: run it again")
        };
        let was_started = std::mem::replace(&mut self.has_started, true);
        let is_commit = matches!(request, Request::Commit);
        let is_last = is_commit || matches!(request, Request::Rollback);
        let (asked, reply) = (Instant::now(), self.cluster.request(id, request).await);
        let (metrics, seconds) = (&self.cluster.metrics, asked.elapsed().as_secs_f64());
        match &reply {
            Reply::Answer(_) => metrics.statement_seconds.observe(seconds),
            Reply::Aborted(reason) => metrics.count_abort(reason),
            Reply::Done if is_commit && was_started => {
                metrics.commits.inc();
                metrics.commit_seconds.observe(seconds);
            }
            Reply::Done | Reply::Stale => {}
        }
        if is_last || matches!(reply, Reply::Aborted(_)) {
            (self.id, self.pass) = (None, None);
        }
        match reply {
            Reply::Aborted(reason) => Err(self.explain(reason)),
            reply => Ok(reply),
        }
    }

    pub(super) fn id(&self) -> Option<TxnId> {
        self.id
    }

    pub(super) fn has_started(&self) -> bool {
        self.has_started
    }

    /// Lets go of its locks. It must have asked for nothing but descriptions.
    pub(super) fn start_over(&mut self) {
        self.abandon();
        (self.id, self.has_started) = (Some(self.cluster.new_transaction()), false);
        self.progress.statements = 0;
    }

    pub(super) fn abandon(&mut self) {
        if let Some(id) = self.id.take() {
            self.cluster.abandon(id);
        }
    }

    /// A wrong answer may be why the client gave up, so it is told of one. Nothing else matters.
    async fn roll_back(&mut self) -> Result<()> {
        if self.id.is_none() {
            return Ok(());
        }
        self.request(Request::Rollback)
            .await
            .err()
            .filter(|error| error.code == code::SERIALIZATION_FAILURE)
            .map_or(Ok(()), Err)
    }

    /// No savepoint brings back a transaction whose time is up.
    pub(super) fn end_if_overdue(&mut self) -> Result<()> {
        if Instant::now() < self.deadline {
            return Ok(());
        }
        self.abandon();
        Err(self.overdue())
    }

    pub(super) fn overdue(&self) -> SqlError {
        let limit = self.cluster.config.timeouts.transaction.as_secs();
        SqlError::new(
            code::LIMIT_EXCEEDED,
            format!("the transaction has lasted past timeouts.transaction_seconds ({limit})"),
        )
    }

    fn explain(&self, reason: Abort<Answer>) -> SqlError {
        let config = &self.cluster.config;
        let (quorum, all) = (config.quorum(), config.replicas.len());
        match reason {
            Abort::WrongAnswer => SqlError::new(code::SERIALIZATION_FAILURE, "an answer that this transaction was given has been outvoted")
                .hint("Nothing was committed. Run the transaction again."),
            Abort::Conflict => SqlError::new(code::SERIALIZATION_FAILURE, "could not serialize access due to concurrent update")
                .hint("Nothing was committed. Run the transaction again."),
            Abort::SnapshotTooOld => {
                SqlError::new(code::LIMIT_EXCEEDED, format!("the snapshot is older than timeouts.snapshot_seconds ({})", config.timeouts.snapshot.as_secs()))
            }
            Abort::Deadlock => SqlError::new(code::DEADLOCK, "deadlock detected").hint("Run the transaction again."),
            Abort::LockTimeout => {
                SqlError::new(code::LOCK_TIMEOUT, format!("waited for a lock past timeouts.lock_seconds ({})", config.timeouts.lock.as_secs()))
            }
            Abort::TooManyLocks => SqlError::new(code::LIMIT_EXCEEDED, format!("the transaction needs more locks than limits.locks ({})", config.limits.locks)),
            Abort::NoMajority => {
                tracing::error!("no {quorum} replicas agreed on an answer");
                SqlError::new(code::DATA_CORRUPTED, format!("the replicas disagree: no {quorum} of those that can run this gave the same answer"))
            }
            Abort::Declined(Err(error)) => error,
            Abort::Unavailable | Abort::Declined(Ok(_)) => {
                SqlError::new(code::UNAVAILABLE, format!("too few replicas that can run this are in service: it takes {quorum} of the {all}"))
                    .hint("hrdb status shows which are down, and why.")
            }
        }
    }

    fn find_savepoint(&self, name: &str) -> Result<usize> {
        match self.savepoints.iter().rposition(|savepoint| savepoint.name == name) {
            Some(index) => Ok(index),
            None => fail!(UNDEFINED_SAVEPOINT, "savepoint \"{name}\" does not exist"),
        }
    }
}

impl<S> Drop for Transaction<S> {
    fn drop(&mut self) {
        self.abandon();
    }
}

impl<S: Settings> Session<S> {
    /// The open transaction, or a new implicit one.
    pub(crate) fn transaction(&mut self) -> &mut Transaction<S> {
        self.transaction.get_or_insert_with(|| Transaction {
            cluster: self.cluster.clone(),
            id: Some(self.cluster.new_transaction()),
            has_started: false,
            pass: None,
            explicit: false,
            failed: false,
            began: Moment::micros(SystemTime::now()),
            deadline: Instant::now() + self.cluster.config.timeouts.transaction,
            storage: Storage::default(),
            progress: Progress {
                statements: 0,
                has_writes: false,
                has_database: false,
                read_only: self.settings.read_only_by_default(),
                level: self.settings.level_by_default(),
                catalog: None,
                voters: self.cluster.config.replica_ids().collect(),
                may_have_deferred_constraints: false,
                deferrals: Arc::default(),
                trail: Arc::default(),
                lasting_settings: self.settings.clone(),
            },
            settings_before: self.settings.clone(),
            savepoints: Vec::new(),
        })
    }

    pub(crate) fn in_block(&self) -> bool {
        self.transaction.as_ref().is_some_and(|transaction| transaction.explicit)
    }

    pub(super) fn has_nothing_to_commit(&self) -> bool {
        self.transaction
            .as_ref()
            .is_none_or(|transaction| !transaction.explicit && !transaction.progress.has_writes)
    }

    pub(crate) async fn end_implicit(&mut self) -> Result<()> {
        if self.in_block() { Ok(()) } else { self.commit().await }
    }

    /// After an error it is still open, to be rolled back.
    pub(crate) async fn commit(&mut self) -> Result<()> {
        let Some(transaction) = &mut self.transaction else { return Ok(()) };
        transaction.explicit = false;
        // A commit that has been decided must not fail.
        if self.cluster.planner.translates() {
            Box::pin(self.settle_deferrals(true)).await?;
        } else if transaction.progress.may_have_deferred_constraints {
            Box::pin(self.check_deferred()).await?;
        }
        let transaction = self.transaction();
        if transaction.progress.has_writes {
            transaction.storage.sync().await?;
        }
        transaction.request(Request::Commit).await?;
        let lasting = self.transaction().progress.lasting_settings.clone();
        self.settings.restore(&lasting);
        self.transaction = None;
        Ok(())
    }

    /// Has replicas of the client's vendor check what they would at COMMIT.
    async fn check_deferred(&mut self) -> Result<()> {
        let has_database = self.transaction().progress.has_database;
        let ((catalog, now), moment) = (self.catalog().await?, self.moment());
        let check =
            self.cluster.planner.check_deferred(has_database, self.context(&catalog), moment)?;
        self.execute(check, now).await.map(drop)
    }

    pub(crate) async fn roll_back(&mut self) -> Result<()> {
        let Some(mut transaction) = self.transaction.take() else { return Ok(()) };
        self.settings.restore(&transaction.settings_before);
        transaction.roll_back().await
    }

    /// Unless a savepoint could bring it back, its locks go at once.
    pub(crate) async fn fail_transaction(&mut self) -> Result<()> {
        let Some(transaction) =
            self.transaction.as_mut().filter(|transaction| transaction.explicit)
        else {
            return self.roll_back().await;
        };
        transaction.failed = true;
        let settings = transaction
            .savepoints
            .last()
            .map_or(&transaction.settings_before, |savepoint| &savepoint.settings);
        self.settings.restore(settings);
        if transaction.savepoints.is_empty() { transaction.roll_back().await } else { Ok(()) }
    }

    fn block(&mut self, command: &str) -> Result<&mut Transaction<S>> {
        match &mut self.transaction {
            Some(transaction) if transaction.explicit => Ok(transaction),
            _ => fail!(NO_TRANSACTION, "{command} can only be used in transaction blocks"),
        }
    }

    pub(crate) fn savepoint(&mut self, name: &str) -> Result<()> {
        let settings = self.settings.clone();
        let transaction = self.block("SAVEPOINT")?;
        if transaction.savepoints.len() >= MAX_SAVEPOINTS {
            fail!(
                LIMIT_EXCEEDED,
                "a transaction may have at most {MAX_SAVEPOINTS} savepoints at a time"
            );
        }
        transaction.savepoints.push(Savepoint {
            name: name.into(),
            progress: transaction.progress.clone(),
            settings,
        });
        Ok(())
    }

    pub(crate) fn release(&mut self, name: &str) -> Result<()> {
        let transaction = self.block("RELEASE SAVEPOINT")?;
        transaction.savepoints.truncate(transaction.find_savepoint(name)?);
        Ok(())
    }

    pub(crate) async fn roll_back_to(&mut self, name: &str) -> Result<()> {
        let transaction = self.block("ROLLBACK TO SAVEPOINT")?;
        let index = transaction.find_savepoint(name)?;
        transaction.savepoints.truncate(index + 1);
        transaction.go_back_to(transaction.savepoints[index].progress.clone()).await?;
        transaction.failed = false;
        let settings = transaction.savepoints[index].settings.clone();
        self.settings.restore(&settings);
        Ok(())
    }
}
