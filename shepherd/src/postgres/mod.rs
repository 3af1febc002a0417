//! A PostgreSQL client's connection. A query string, or the messages up to a Sync, make one
//! implicit transaction, and an error fails the whole of its transaction.

mod commands;
mod copy;
mod cursors;
mod encoding;
mod extended;
mod known_settings;
mod login;
pub(crate) mod player;
pub(crate) mod rehearsal;
mod setting_values;
mod settings;

use std::collections::HashMap;
use std::sync::Arc;

use hrdb_drivers::Results;
use hrdb_translators::{Command, Dialect, Source, SqlError};
use hrdb_wire::postgres::{Client, Message, Severity, Status};
use hrdb_wire::{Hangup, Peer};

use self::cursors::Cursor;
use self::extended::{Portal, Prepared};
pub(crate) use self::login::Host;
use self::settings::Settings;
use crate::session::{Invocation, Session, Stop};

type Result<T, E = Stop> = std::result::Result<T, E>;

struct Connection<'a> {
    session: Session<Settings>,
    client: &'a mut Client,
    /// The settings as they were at login, and as the client was last told of them.
    defaults: Settings,
    reported: Option<Settings>,
    statements: HashMap<String, Arc<Prepared>>,
    portals: HashMap<String, Portal>,
    cursors: HashMap<String, Cursor>,
}

impl<'a> Connection<'a> {
    fn new(session: Session<Settings>, client: &'a mut Client) -> Self {
        Self {
            defaults: session.settings.clone(),
            session,
            client,
            reported: None,
            statements: HashMap::new(),
            portals: HashMap::new(),
            cursors: HashMap::new(),
        }
    }

    async fn serve(mut self) -> Result<(), Hangup> {
        self.ready().await?;
        // After an error in the extended protocol, messages are passed over until a Sync.
        let mut skipping = false;
        loop {
            match self.receive().await? {
                Ok(Message::Terminate) => return Ok(()),
                Ok(Message::Sync) => {
                    let committed = self.session.end_implicit().await;
                    self.report(committed.map_err(Stop::from)).await?;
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
                    if skipping {
                        self.flush().await?
                    } else {
                        self.session.flush_if_full(self.client).await?
                    }
                }
            }
        }
    }

    async fn receive(&mut self) -> Result<Result<Message, SqlError>, Hangup> {
        self.session.next_request(self.client.receive()).await
    }

    async fn flush(&mut self) -> Result<(), Hangup> {
        self.session.patiently(self.client.flush()).await
    }

    async fn ready(&mut self) -> Result<(), Hangup> {
        self.follow_encoding();
        for (name, value) in self.session.settings.changes(self.reported.as_ref()) {
            self.client.replies.parameter_status(name, value);
        }
        self.reported = Some(self.session.settings.clone());
        self.client.replies.ready(match &self.session.transaction {
            None => Status::Idle,
            Some(transaction) if transaction.failed => Status::Failed,
            Some(_) => Status::InTransaction,
        });
        self.flush().await
    }

    /// An error fails the transaction, and is sent to the client.
    async fn report(&mut self, result: Result<()>) -> Result<(), Hangup> {
        let succeeded = result.is_ok();
        match result {
            Ok(()) => {}
            Err(Stop::Hangup(hangup)) => return Err(hangup),
            Err(Stop::Error(error)) => {
                self.session.warnings.clear();
                let error = self.session.fail_transaction().await.err().unwrap_or(error);
                self.client.replies.report(Severity::Error, &error);
            }
        }
        if self.session.transaction.is_none() {
            self.portals.clear();
            self.settle_cursors(succeeded);
        }
        Ok(())
    }

    /// The simple protocol: a string of any number of statements.
    async fn query(&mut self, sql: Result<String, SqlError>) -> Result<()> {
        self.statements.remove("");
        let sources = Source::split(&sql?, Dialect::Postgres)?;
        if sources.is_empty() {
            self.client.replies.empty_query();
            return Ok(self.session.end_implicit().await?);
        }
        for (index, source) in sources.iter().enumerate() {
            let command = Command::of(source)?;
            let cursor = if let Command::Fetch { name, .. } = &command {
                self.cursors.get(name)
            } else {
                None
            };
            let formats = &Vec::from_iter(cursor.map(|cursor| cursor.format));
            let invocation =
                Invocation { is_alone: sources.len() == 1, formats, ..Invocation::of(source) };
            let completion = self.run(&command, invocation).await?;
            if index + 1 == sources.len() {
                self.session.end_implicit().await?;
            }
            if let Some(fields) = &completion.fields {
                self.client.replies.row_description(Some(fields), formats);
            }
            self.send_rows(&completion.results, &mut 0, u64::MAX).await?;
            self.client.replies.complete(&completion.tag);
            self.session.flush_if_full(self.client).await?;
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
            self.session.flush_if_full(self.client).await?;
        }
        Ok(sent)
    }
}
