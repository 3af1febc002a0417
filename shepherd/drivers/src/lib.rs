//! One connection interface over every engine.
//!
//! A driver runs a batch of tasks in as few round trips as it can, brings each result to its
//! canonical form, and classifies each error once: as an answer, which is voted on, or as a
//! [`Failure`], which says nothing about the data. Nothing that a replica sends is trusted.

mod address;
mod answer;
mod deferred;
mod fence;
mod ledger;
mod mariadb;
mod odbc;
pub mod pem;
mod postgres;
mod rows;
mod sample;
mod socket;
mod sqlite;
mod tls;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use async_trait::async_trait;
use hrdb_protocol::{Barrier, Outcome};
use hrdb_translators::{Dialect, SqlError, Target, Task, code};

pub use address::Address;
pub use answer::{Answer, Results, cells, outcome_of_rows};
pub use fence::Fence;
pub use ledger::{Ledger, Marks, Survey};
pub use sample::Sample;

#[async_trait]
pub trait Connection: Send {
    /// Stops at the first task that fails. A transaction stays open until it commits or is
    /// rolled back, whatever the result.
    async fn run(&mut self, work: Work) -> Result<Ran, Failure>;

    /// Opens a transaction whose reads see what has been committed by now, and take no locks.
    async fn open_snapshot(&mut self) -> Result<(), Failure>;

    /// Does nothing if no transaction is open.
    async fn rollback(&mut self) -> Result<(), Failure>;

    /// Runs the shepherd's own SQL by itself, and returns its rows as text.
    async fn query(&mut self, sql: &str) -> Result<Vec<Vec<String>>, Failure>;

    /// Runs statements in one transaction. On return it, and all before it, would survive a crash.
    async fn commit_durably(&mut self, statements: &[String]) -> Result<(), Failure>;

    async fn survey(&mut self) -> Result<Survey, Failure>;

    fn canceller(&self) -> Box<dyn Cancel>;
}

#[async_trait]
pub trait Cancel: Send + Sync {
    /// Interrupts the statement that its connection is running, which then is
    /// [`Failure::Declined`]. Between two statements it may have no effect.
    async fn cancel(&self) -> Result<(), Failure>;

    /// If it makes a connection of its own, that is to have this address's password and certificates.
    fn renew(&mut self, _: &Address) {}
}

#[derive(Clone, Debug, Default)]
pub struct Work {
    /// Open a transaction first.
    pub begin: bool,
    pub tasks: Vec<Arc<Task>>,
    /// Keep the last task's rows. Of the others, only digests are made.
    pub wants_answer: bool,
    /// The tasks are different clients', so each has an answer and a sample of its own.
    pub is_shared: bool,
    /// Record this barrier in the log table, and commit.
    pub commit: Option<Barrier>,
    /// So many of the next barriers are recorded with it.
    pub riders: u64,
    /// It is one of several pieces of the commit at this barrier, which has DDL in it.
    pub piece_with_ddl: Option<Barrier>,
    /// Takes every row instead, however many there are.
    pub tap: Option<Tap>,
}

/// Is given rows in their canonical form. It holds up the connection for as long as it likes.
#[derive(Clone)]
pub struct Tap(pub Arc<TakeRow>);

type TakeRow = dyn Fn(&[u8]) + Send + Sync;

impl std::fmt::Debug for Tap {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Tap")
    }
}

impl Work {
    /// Those that it records.
    fn barriers(&self) -> impl Iterator<Item = u64> {
        self.commit.into_iter().flat_map(|Barrier(first)| first..=first + self.riders)
    }

    /// How long it waits for one of the engine's own locks.
    ///
    /// An engine may lock more than the shepherd does. Waiting there would only delay the rollback
    /// that clears the way, so only the primary waits, and only when its locks are the ones that count.
    fn lock_wait(&self, target: Target, settings: &Settings) -> Duration {
        match settings.native_locks.filter(|_| self.wants_answer) {
            Some(wait) => wait,
            None if self.tasks.iter().any(|task| task.commits_on(target)) => UNOPPOSED_LOCK_WAIT,
            None => Duration::ZERO,
        }
    }
}

#[derive(Debug, Default)]
pub struct Ran {
    pub outcomes: Vec<Outcome>,
    /// The last task's, if it was wanted or is an error.
    pub answer: Option<Answer>,
    /// Those before it, if the work is shared.
    pub earlier: Vec<Answer>,
    /// For the first tasks, if [`Settings::sample_bytes`] allows any.
    pub samples: Vec<Sample>,
    /// An earlier attempt had begun so many tasks and could not be rolled back. Their outcomes
    /// here mean nothing.
    pub resumed: usize,
}

impl Ran {
    pub fn has_failed(&self) -> bool {
        self.outcomes.last().is_some_and(|outcome| outcome.failed)
    }

    /// What each task of shared work would have given alone, unless one has failed.
    pub fn split(self) -> impl Iterator<Item = Self> {
        let (answers, mut samples) =
            (self.earlier.into_iter().chain(self.answer), self.samples.into_iter());
        self.outcomes.into_iter().zip(answers).map(move |(outcome, answer)| Self {
            outcomes: vec![outcome],
            answer: Some(answer),
            samples: Vec::from_iter(samples.next()),
            ..Self::default()
        })
    }
}

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("it gave up waiting for a lock")]
    Blocked,
    /// It could not finish, for lack of memory, say.
    #[error("{0}")]
    Declined(SqlError),
    /// The connection is of no more use, and whether it committed is not known.
    #[error("{0}")]
    Lost(String),
}

impl Failure {
    fn lost(cause: impl ToString) -> Self {
        Self::Lost(cause.to_string())
    }

    /// The shepherd's own part of a batch has failed.
    fn unrecorded(error: &SqlError) -> Self {
        Self::Lost(format!("it could not record a commit: {error}"))
    }

    fn misrouted() -> Self {
        Self::lost("it was given a statement that was not translated for its engine")
    }
}

/// What every connection of a cluster shares.
#[derive(Clone, Default)]
pub struct Settings {
    /// See [`answer`] for what it keys.
    pub digest_key: [u8; 32],
    pub result_bytes: usize,
    /// How much of a batch's rows to keep as samples.
    pub sample_bytes: usize,
    /// Is set when a result passes that size, so that the caller can cancel it.
    pub overflow: Arc<AtomicBool>,
    /// Where large results are kept, if not in memory.
    pub spool: Option<Arc<std::path::Path>>,
    pub dialect: Dialect,
    /// What clients call the database.
    pub database: Arc<str>,
    /// The engine's own locks give the isolation, and the primary waits this long for one.
    pub native_locks: Option<Duration>,
}

impl Settings {
    pub fn result_too_large(&self) -> SqlError {
        let limit = self.result_bytes;
        SqlError::new(
            code::LIMIT_EXCEEDED,
            format!("the result is larger than limits.result_bytes ({limit})"),
        )
    }
}

/// Why a statement did not succeed.
enum Stop {
    Answer(SqlError),
    Failure(Failure),
}

impl From<Failure> for Stop {
    fn from(failure: Failure) -> Self {
        Self::Failure(failure)
    }
}

impl Stop {
    /// For the shepherd's own SQL, which has no error as its answer.
    fn into_failure(self) -> Failure {
        match self {
            Self::Answer(error) => Failure::Declined(error),
            Self::Failure(failure) => failure,
        }
    }
}

/// The rows of one of the shepherd's own queries.
#[derive(Default)]
struct OwnRows {
    rows: Vec<Vec<String>>,
    bytes: usize,
}

impl OwnRows {
    const MAX_BYTES: usize = 128 << 20;

    fn push(&mut self, row: Vec<String>) -> Result<(), Failure> {
        let cells = row.iter().map(|cell| size_of::<String>() + cell.len());
        self.bytes += size_of::<Vec<String>>() + cells.sum::<usize>();
        if self.bytes > Self::MAX_BYTES {
            return Err(Failure::lost("its answer to a bookkeeping query has no end"));
        }
        self.rows.push(row);
        Ok(())
    }
}

/// The most statements that one connection keeps prepared.
const MAX_PREPARED: usize = 200;
/// For DDL and bookkeeping, which no client's transaction is in the way of. The engine's background
/// work, or a connection that it has yet to clear away, can still hold a lock for a moment.
const UNOPPOSED_LOCK_WAIT: Duration = Duration::from_secs(10);
