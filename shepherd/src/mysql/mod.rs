//! A MySQL client's connection. Each statement commits by itself unless a transaction is open, and
//! an error undoes only its own statement.

mod commands;
mod inquiries;
mod login;
pub(crate) mod player;
mod prepared;
mod raw_bytes;
pub(crate) mod rehearsal;
mod renewals;
mod statements;
mod system_variables;
mod variables;

use std::collections::HashMap;

use hrdb_drivers::{Results, cells};
use hrdb_translators::{Dialect, Field, MysqlForm, Source, SqlError, code, fail, mysql};
use hrdb_wire::mysql::{Charset, Client, Command, Encoding, Status};
use hrdb_wire::{Hangup, Peer};

pub(crate) use self::login::Host;
use self::prepared::Prepared;
use self::variables::Variables;
use crate::listener::check_database;
use crate::session::{Completion, Session, Stop, attended};

type Result<T, E = Stop> = std::result::Result<T, E>;

struct Connection<'a> {
    host: &'a Host,
    session: Session<Variables>,
    client: &'a mut Client,
    /// The variables as they were at login.
    defaults: Variables,
    multi_statements: bool,
    /// Those of the last statement, for SHOW WARNINGS.
    warnings: Vec<SqlError>,
    statements: HashMap<u32, Prepared>,
    statements_prepared: u32,
    /// Those of PREPARE.
    named: HashMap<String, Source>,
}

impl<'a> Connection<'a> {
    fn new(
        host: &'a Host,
        session: Session<Variables>,
        client: &'a mut Client,
        multi_statements: bool,
    ) -> Self {
        Self {
            host,
            defaults: session.settings.clone(),
            session,
            client,
            multi_statements,
            warnings: Vec::new(),
            statements: HashMap::new(),
            statements_prepared: 0,
            named: HashMap::new(),
        }
    }

    async fn serve(mut self) -> Result<(), Hangup> {
        self.ok();
        loop {
            self.session.patiently(self.client.flush()).await?;
            let handled = match self.session.next_request(self.client.receive()).await? {
                Ok(Command::Quit) => return Ok(()),
                Ok(command) => self.command(command).await,
                Err(error) => Err(error.into()),
            };
            match handled {
                Ok(()) => {}
                Err(Stop::Hangup(hangup)) => return Err(hangup),
                Err(Stop::Error(mut error)) => {
                    self.client.replies.error(&error);
                    error.fields.clear();
                    self.warnings = vec![error.detail("Error")];
                }
            }
        }
    }

    async fn command(&mut self, command: Command) -> Result<()> {
        match command {
            Command::Query(sql) => self.query(&sql).await?,
            Command::Prepare(sql) => self.prepare(&sql).await?,
            Command::Execute { id, rest } => self.execute(id, rest).await?,
            Command::Fetch { id, rows } => self.fetch(id, rows).await?,
            Command::LongData(piece) => piece
                .into_iter()
                .for_each(|(id, parameter, data)| self.add_long_data(id, parameter, &data)),
            Command::Close(id) => drop(id.and_then(|id| self.statements.remove(&id))),
            Command::ResetStatement(id) => self.reset_statement(id)?,
            Command::FieldList { table } => {
                let source = Source::split(
                    &format!("SELECT * FROM {}", mysql::quote_name(&table)),
                    Dialect::Mysql,
                )?
                .remove(0);
                let (fields, status) = (self.describe(&source).await?, self.status());
                self.client.replies.field_list(
                    &self.session.cluster.config.database,
                    &fields,
                    status,
                );
            }
            Command::InitDb(database) => {
                check_database(&self.session.cluster, &database).map(|()| self.ok())?
            }
            Command::Ping | Command::Quit => self.ok(),
            Command::Statistics => self
                .client
                .replies
                .text(&format!("Uptime: {}", self.session.cluster.uptime().as_secs())),
            Command::SetMultiStatements(allowed) => {
                self.multi_statements = allowed;
                self.client.replies.end_of_rows(self.status());
            }
            Command::ResetConnection => {
                let fresh = Session::new(self.session.cluster.clone(), self.defaults.clone());
                let old = std::mem::replace(&mut self.session, fresh);
                (self.session.cancel, self.session.visitor) = (old.cancel, old.visitor);
                self.named.clear();
                self.client.replies.charset = self.defaults.charset();
                self.statements.clear();
                self.warnings.clear();
                self.ok();
            }
        }
        Ok(())
    }

    fn ok(&mut self) {
        self.client.replies.ok(0, 0, "", Status { warnings: 0, ..self.status() });
    }

    fn status(&self) -> Status {
        let block = self.session.transaction.as_ref().filter(|transaction| transaction.explicit);
        Status { flags: 0, warnings: self.warnings.len() as u16 }
            .with(Status::AUTOCOMMIT, self.session.settings.autocommit())
            .with(Status::IN_TRANSACTION, block.is_some())
            .with(
                Status::READ_ONLY,
                block.is_some_and(|transaction| transaction.progress.read_only),
            )
    }

    fn split(&self, sql: &[u8]) -> Result<Vec<Source>, SqlError> {
        let charset = self.client.replies.charset;
        let sources = Source::split(
            &charset.decode(&raw_bytes::respell(sql, charset == Charset::Utf8))?,
            Dialect::Mysql,
        )?;
        if sql.iter().all(|byte| byte.is_ascii_whitespace() || *byte == b';') {
            return Err(SqlError::new(code::SYNTAX, "Query was empty").numbered(1065, "42000"));
        }
        Ok(sources)
    }

    async fn query(&mut self, sql: &[u8]) -> Result<()> {
        let sources = self.split(sql)?;
        if sources.len() > 1 && !self.multi_statements
            || sources.iter().any(|source| source.placeholders() > 0)
        {
            fail!(
                SYNTAX,
                "You have an error in your SQL syntax: a placeholder, or a second statement, is not allowed here"
            );
        }
        if sources.is_empty() {
            self.ok();
        }
        for (index, source) in sources.iter().enumerate() {
            let completion = self.run(source, &[]).await?;
            self.send(&completion, Encoding::Text, index + 1 < sources.len()).await?;
        }
        Ok(())
    }

    /// The columns that it would give.
    async fn describe(&mut self, source: &Source) -> Result<Vec<Field>> {
        let before = self.session.transaction().progress.clone();
        let described = attended(self.client, self.session.describe(source, &[])).await;
        Ok(self.conclude(described, before).await?.fields.unwrap_or_default())
    }

    async fn send(
        &mut self,
        completion: &Completion,
        encoding: Encoding,
        more_follow: bool,
    ) -> Result<()> {
        let results = &completion.results;
        for set in &results.earlier {
            let fields =
                set.description.as_ref().and_then(|description| description.fields.as_deref());
            self.send_set(
                fields.unwrap_or_default(),
                set,
                encoding,
                self.status().with(Status::MORE_RESULTS, true),
            )
            .await?;
        }
        let status = self.status().with(Status::MORE_RESULTS, more_follow);
        match &completion.fields {
            Some(fields) => self.send_set(fields, results, encoding, status).await?,
            None => self.client.replies.ok(results.count, results.insert_id, &results.info, status),
        }
        Ok(self.session.flush_if_full(self.client).await?)
    }

    async fn send_set(
        &mut self,
        fields: &[Field],
        results: &Results,
        encoding: Encoding,
        status: Status,
    ) -> Result<(), Hangup> {
        self.client.replies.columns(&self.session.cluster.config.database, fields, status);
        self.send_rows(fields, results, encoding, &mut 0, u64::MAX).await?;
        self.client.replies.end_of_rows(status);
        Ok(())
    }

    /// Sends at most so many rows, from `offset` on.
    async fn send_rows(
        &mut self,
        fields: &[Field],
        results: &Results,
        encoding: Encoding,
        offset: &mut usize,
        most: u64,
    ) -> Result<(), Hangup> {
        let forms: Vec<MysqlForm> = fields.iter().map(Field::mysql).collect();
        for _ in 0..most {
            let Some((row, next)) = results.row_at(*offset) else { break };
            self.client.replies.row(&cells(row), &forms, encoding);
            *offset = next;
            self.session.flush_if_full(self.client).await?;
        }
        Ok(())
    }
}
