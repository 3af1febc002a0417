//! One client's connection, from its login on.
//!
//! Outside BEGIN, a query string or the messages up to a Sync make one implicit transaction, whose
//! answers are voted on before they are sent. Inside, answers are tentative until the end.

mod commands;
mod copy;
mod extended;
mod routing;
mod settings;
mod statement;
mod transaction;

use std::collections::HashMap;
use std::sync::Arc;

use hrdb_drivers::Results;
use hrdb_protocol::ReplicaId;
use hrdb_translators::{Argument, Command, Field, Format, Source, SqlError, code};
use hrdb_wire::postgres::{Client, Hangup, Message, Severity, Status};
use tokio::sync::Notify;

use self::extended::{Portal, Prepared};
pub(crate) use self::settings::Settings;
use self::transaction::Transaction;
use crate::cluster::Cluster;

pub(crate) struct Session<'a> {
    cluster: &'a Arc<Cluster>,
    client: &'a mut Client,
    cancel: Arc<Notify>,
    settings: Settings,
    /// The settings as they were at login, and as the client was last told of them.
    defaults: Settings,
    reported: Option<Settings>,
    transaction: Option<Transaction>,
    statements: HashMap<String, Arc<Prepared>>,
    portals: HashMap<String, Portal>,
    /// OIDs differ between replicas, so one answers all of a connection's catalog queries.
    catalog_replica: Option<ReplicaId>,
}

/// Why a message was not carried out.
enum Stop {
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

type Result<T, E = Stop> = std::result::Result<T, E>;

/// A statement to run, with what the extended protocol adds to it.
#[derive(Clone, Copy)]
struct Invocation<'s> {
    source: &'s Source,
    declared: &'s [u32],
    arguments: &'s [Argument],
    formats: &'s [Format],
}

/// What a statement gave.
#[derive(Default)]
struct Completion {
    tag: String,
    /// `None` if it returns no rows.
    fields: Option<Vec<Field>>,
    results: Results,
}

impl Completion {
    fn tagged(tag: impl Into<String>) -> Self {
        Self { tag: tag.into(), ..Self::default() }
    }
}

impl<'a> Session<'a> {
    pub(crate) fn new(
        cluster: &'a Arc<Cluster>,
        client: &'a mut Client,
        settings: Settings,
        cancel: Arc<Notify>,
    ) -> Self {
        Self {
            cluster,
            client,
            cancel,
            defaults: settings.clone(),
            settings,
            reported: None,
            transaction: None,
            statements: HashMap::new(),
            portals: HashMap::new(),
            catalog_replica: None,
        }
    }

    pub(crate) async fn serve(mut self) -> Result<(), Hangup> {
        self.ready().await?;
        // After an error in the extended protocol, messages are passed over until a Sync.
        let mut skipping = false;
        loop {
            match self.receive().await? {
                Ok(Message::Terminate) => return Ok(()),
                Ok(Message::Sync) => {
                    let committed = self.end_implicit().await;
                    self.report(committed).await?;
                    skipping = false;
                    self.ready().await?;
                }
                _ if skipping => {}
                Ok(Message::Query(sql)) => {
                    let ran = self.query(sql).await;
                    self.report(ran).await?;
                    self.ready().await?;
                }
                message => {
                    let handled = self.extended(message).await;
                    skipping = handled.is_err();
                    self.report(handled).await?;
                    if skipping { self.flush().await? } else { self.flush_if_full().await? }
                }
            }
        }
    }

    /// A transaction that waits for its client holds locks, so the wait is bounded.
    async fn bounded<T>(
        &mut self,
        wait: impl AsyncFnOnce(&mut Client) -> Result<T, Hangup>,
    ) -> Result<T, Hangup> {
        if self.transaction.is_none() {
            return wait(self.client).await;
        }
        let limit = self.cluster.config.timeouts.idle_in_transaction;
        tokio::time::timeout(limit, wait(self.client)).await.map_err(|_| {
            SqlError::new(
                code::IDLE_IN_TRANSACTION,
                format!(
                    "the transaction was idle past timeouts.idle_in_transaction_seconds ({})",
                    limit.as_secs()
                ),
            )
        })?
    }

    async fn receive(&mut self) -> Result<Result<Message, SqlError>, Hangup> {
        self.bounded(Client::receive).await
    }

    async fn flush(&mut self) -> Result<(), Hangup> {
        self.bounded(Client::flush).await
    }

    async fn flush_if_full(&mut self) -> Result<(), Hangup> {
        if self.client.replies.is_full() { self.flush().await } else { Ok(()) }
    }

    async fn ready(&mut self) -> Result<(), Hangup> {
        for (name, value) in self.settings.changes(self.reported.as_ref()) {
            self.client.replies.parameter_status(name, value);
        }
        self.reported = Some(self.settings.clone());
        self.client
            .replies
            .ready(self.transaction.as_ref().map_or(Status::Idle, Transaction::status));
        self.flush().await
    }

    /// An error fails the transaction, and is sent to the client.
    async fn report(&mut self, result: Result<()>) -> Result<(), Hangup> {
        match result {
            Ok(()) => {}
            Err(Stop::Hangup(hangup)) => return Err(hangup),
            Err(Stop::Error(error)) => {
                let error = self.fail_transaction().await.err().unwrap_or(error);
                self.client.replies.report(Severity::Error, &error);
            }
        }
        Ok(())
    }

    fn warn(&mut self, code: &'static str, message: impl Into<String>) {
        self.client.replies.report(Severity::Warning, &SqlError::new(code, message));
    }

    /// The simple protocol: a string of any number of statements.
    async fn query(&mut self, sql: Result<String, SqlError>) -> Result<()> {
        self.statements.remove("");
        let sources = Source::split(&sql?)?;
        if sources.is_empty() {
            self.client.replies.empty_query();
            return self.end_implicit().await;
        }
        for (index, source) in sources.iter().enumerate() {
            let invocation = Invocation { source, declared: &[], arguments: &[], formats: &[] };
            let completion = self.run(&Command::of(source)?, invocation).await?;
            if index + 1 == sources.len() {
                self.end_implicit().await?;
            }
            if let Some(fields) = &completion.fields {
                self.client.replies.row_description(Some(fields), &[]);
            }
            self.send_rows(&completion.results, &mut 0, u64::MAX).await?;
            self.client.replies.complete(&completion.tag);
            self.flush_if_full().await?;
        }
        Ok(())
    }

    /// Sends rows from `offset` on, and returns how many.
    async fn send_rows(
        &mut self,
        results: &Results,
        offset: &mut usize,
        most: u64,
    ) -> Result<u64, Hangup> {
        let mut sent = 0;
        while sent < most
            && let Some((row, next)) = results.row_at(*offset)
        {
            self.client.replies.row(row);
            (*offset, sent) = (next, sent + 1);
            self.flush_if_full().await?;
        }
        Ok(sent)
    }
}

fn limit_exceeded(what: &str, key: &str, limit: usize) -> SqlError {
    SqlError::new(code::LIMIT_EXCEEDED, format!("{what} larger than limits.{key} ({limit})"))
}
