//! What a client's connection does with the cluster, whichever protocol it speaks.
//!
//! Outside a transaction block, statements make an implicit transaction, whose answers are voted on
//! before they are sent. Inside one, answers are tentative until the end.

mod counters;
mod evidence;
mod gate;
mod metadata;
mod planning;
pub(crate) mod rehearsal;
mod routing;
pub(crate) mod sight;
mod spooling;
mod stages;
mod statement;
mod topics;
mod transaction;
mod waiting;

use std::sync::Arc;
use std::time::Duration;

use hrdb_drivers::Results;
use hrdb_protocol::{Mode, ReplicaId};
use hrdb_translators::{
    Argument, Environment, Field, Format, Hand, Level, Source, SqlError, code, fail,
};
use hrdb_wire::Hangup;
use tokio::sync::{Notify, OwnedRwLockWriteGuard};

use self::evidence::Hunting;
pub(crate) use self::evidence::read_back;
pub(crate) use self::transaction::Progress;
use self::transaction::Transaction;
pub(crate) use self::waiting::attended;
use crate::cluster::Cluster;
use crate::roster::Visitor;

pub(crate) struct Session<S> {
    pub(crate) cluster: Arc<Cluster>,
    pub(crate) settings: S,
    pub(crate) transaction: Option<Transaction<S>>,
    /// What the client has yet to be warned of.
    pub(crate) warnings: Vec<SqlError>,
    /// Ends the statement that is waiting.
    pub(crate) cancel: Arc<Notify>,
    /// Object ids differ between replicas, so one answers all of a connection's catalog queries.
    catalog_replica: Option<ReplicaId>,
    pub(crate) hand: Hand,
    /// From LOCK TABLES to UNLOCK TABLES.
    pub(crate) closed_gate: Option<OwnedRwLockWriteGuard<()>>,
    /// The present statement says NOWAIT.
    will_not_wait: bool,
    pub(crate) hunting: Hunting,
    /// `None` if it is the shepherd's own.
    pub(crate) visitor: Option<Arc<Visitor>>,
}

/// Zero is for none.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Timeouts {
    pub(crate) statement: Duration,
    pub(crate) lock: Duration,
    /// Within a transaction.
    pub(crate) idle: Duration,
}

/// A connection's settings, as far as they reach beyond its protocol. They are cheap to copy.
pub(crate) trait Settings: Clone + Send + Sync {
    fn environment(&self) -> &Environment;
    fn timeouts(&self) -> Timeouts;
    fn user(&self) -> &str;
    fn is_read_only_user(&self) -> bool;
    fn read_only_by_default(&self) -> bool;
    fn level_by_default(&self) -> Level;
    /// Goes back to earlier ones, in a dialect whose settings are part of a transaction.
    fn restore(&mut self, _earlier: &Self) {}
    /// The SQL for a variable that goes to the replicas with a statement, which may change it.
    fn carried(&self, _name: &str) -> String {
        "NULL".into()
    }
    fn carry_back(
        &mut self,
        _name: &str,
        _value: Option<&[u8]>,
        _field: &Field,
    ) -> Result<(), SqlError> {
        Ok(())
    }
}

/// Why a client's message was not carried out.
pub(crate) enum Stop {
    Error(SqlError),
    Hangup(Hangup),
}

impl From<SqlError> for Stop {
    fn from(error: SqlError) -> Self {
        Self::Error(error)
    }
}

impl From<Hangup> for Stop {
    fn from(hangup: Hangup) -> Self {
        Self::Hangup(hangup)
    }
}

/// A statement to run.
#[derive(Clone, Copy)]
pub(crate) struct Invocation<'s> {
    pub(crate) source: &'s Source,
    /// No other statement is to share its implicit transaction.
    pub(crate) is_alone: bool,
    /// It must not read from a snapshot.
    pub(crate) needs_latest: bool,
    /// It locks the whole database instead of what it touches.
    pub(crate) locks: Option<Mode>,
    /// What PostgreSQL's extended protocol adds.
    pub(crate) declared: &'s [u32],
    pub(crate) arguments: &'s [Argument],
    pub(crate) formats: &'s [Format],
}

impl<'s> Invocation<'s> {
    pub(crate) fn of(source: &'s Source) -> Self {
        Self {
            source,
            is_alone: true,
            needs_latest: false,
            locks: None,
            declared: &[],
            arguments: &[],
            formats: &[],
        }
    }
}

/// What a statement gave.
#[derive(Default)]
pub(crate) struct Completion {
    pub(crate) tag: String,
    /// `None` if it returns no rows.
    pub(crate) fields: Option<Vec<Field>>,
    pub(crate) results: Results,
    /// The first AUTO_INCREMENT key that it generated and stored.
    pub(crate) generated_key: Option<u64>,
}

impl Completion {
    pub(crate) fn tagged(tag: impl Into<String>) -> Self {
        Self { tag: tag.into(), ..Self::default() }
    }

    /// Rows of the shepherd's own.
    pub(crate) fn table<const N: usize>(
        fields: [Field; N],
        rows: impl IntoIterator<Item = [String; N]>,
    ) -> Self {
        let mut results = Results::default();
        rows.into_iter()
            .for_each(|row| results.push_cells(row.iter().map(|cell| Some(cell.as_bytes()))));
        Self { fields: Some(fields.into()), results, ..Self::default() }
    }
}

impl<S: Settings> Session<S> {
    pub(crate) fn new(cluster: Arc<Cluster>, settings: S) -> Self {
        Self {
            cluster,
            settings,
            transaction: None,
            warnings: Vec::new(),
            cancel: Arc::default(),
            catalog_replica: None,
            hand: Hand::default(),
            closed_gate: None,
            will_not_wait: false,
            hunting: Hunting::default(),
            visitor: None,
        }
    }

    /// Whether a connection that has so many prepared statements may have another.
    pub(crate) fn check_prepared(&self, count: usize) -> Result<(), SqlError> {
        let limit = self.cluster.current().limits.prepared_statements;
        if count >= limit {
            fail!(
                LIMIT_EXCEEDED,
                "the connection has as many prepared statements as limits.prepared_statements ({limit})"
            );
        }
        Ok(())
    }

    pub(crate) fn warn(&mut self, code: &'static str, message: impl Into<String>) {
        self.warnings.push(SqlError::new(code, message));
    }
}

pub(crate) fn limit_exceeded(what: &str, key: &str, limit: usize) -> SqlError {
    SqlError::new(code::LIMIT_EXCEEDED, format!("{what} larger than limits.{key} ({limit})"))
}
