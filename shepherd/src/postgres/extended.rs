//! The extended protocol: prepared statements and portals.
//!
//! They live in the shepherd alone. A statement is planned afresh for each use, which the plan
//! cache makes cheap, so it follows every change of schema and of primary.

use std::sync::{Arc, OnceLock};

use hrdb_translators::{
    Argument, Command, Description, Dialect, Field, Format, PostgresForm, Source, SqlError, code,
    fail,
};
use hrdb_wire::postgres::{Bind, Message, Target};

use super::{Connection, Result};
use crate::session::{Completion, Invocation, attended, limit_exceeded};

const MAX_PORTALS: usize = 1000;
const FIRST_USER_OID: u32 = PostgresForm::FIRST_USER_OID;

pub(super) struct Prepared {
    /// `None` for an empty string.
    statement: Option<(Source, Command)>,
    /// One for each parameter. Zero is for the server to decide.
    parameter_types: Vec<u32>,
    /// The same, as PREPARE named them.
    type_names: Vec<String>,
    /// What the client has been told, and may rely on from then on.
    description: OnceLock<Description>,
}

pub(super) struct Portal {
    prepared: Arc<Prepared>,
    arguments: Vec<Argument>,
    formats: Vec<Format>,
    /// Once it has run: its result, and how far the client has read.
    result: Option<(Completion, usize)>,
}

impl Prepared {
    fn bytes(&self) -> usize {
        self.statement.as_ref().map_or(0, |(source, _)| source.bytes())
            + size_of_val(&self.parameter_types[..])
    }
}

impl Portal {
    fn bytes(&self) -> usize {
        let arguments = self.arguments.iter().map(|argument| {
            size_of::<Argument>() + argument.value.as_ref().map_or(0, |value| value.len())
        });
        self.prepared.bytes()
            + arguments.sum::<usize>()
            + self.result.as_ref().map_or(0, |(completion, _)| completion.results.bytes())
    }
}

impl Connection<'_> {
    pub(super) async fn extended(&mut self, message: Result<Message, SqlError>) -> Result<()> {
        match message? {
            Message::Parse { name, sql, parameter_types } => {
                let mut sources = Source::split(&sql, Dialect::Postgres)?;
                if sources.len() > 1 {
                    fail!(SYNTAX, "cannot insert multiple commands into a prepared statement");
                }
                self.parse(name, sources.pop(), parameter_types, Vec::new()).await?;
                self.client.replies.parse_complete();
            }
            Message::Bind(bind) => {
                let bind = self.decode_arguments(bind).await?;
                self.bind(bind)?
            }
            Message::Describe(Target::Statement(name)) => {
                let description = self.description(&*self.prepared(&name)?).await?;
                self.client.replies.parameter_description(&description.parameters);
                self.client.replies.row_description(description.fields.as_deref(), &[]);
            }
            Message::Describe(Target::Portal(name))
                if let Some(cursor) = self.cursors.get(&name) =>
            {
                self.client.replies.row_description(Some(&cursor.fields), &[cursor.format]);
            }
            Message::Describe(Target::Portal(name)) => {
                let portal = self.take_portal(&name)?;
                let description = self.description(&portal.prepared).await?;
                self.client.replies.row_description(description.fields.as_deref(), &portal.formats);
                self.portals.insert(name, portal);
            }
            Message::Execute { portal, max_rows } => self.execute_portal(portal, max_rows).await?,
            Message::Close(target) => {
                match target {
                    Target::Statement(name) => drop(self.statements.remove(&name)),
                    Target::Portal(name) => {
                        drop((self.portals.remove(&name), self.cursors.remove(&name)))
                    }
                }
                self.client.replies.close_complete();
            }
            Message::Flush => self.flush().await?,
            // The rest of the data of a COPY that has failed.
            _ => {}
        }
        Ok(())
    }

    async fn parse(
        &mut self,
        name: String,
        source: Option<Source>,
        mut parameter_types: Vec<u32>,
        type_names: Vec<String>,
    ) -> Result<()> {
        if name.is_empty() {
            self.statements.remove("");
        } else if self.statements.contains_key(&name) {
            fail!(DUPLICATE_STATEMENT, "prepared statement \"{name}\" already exists");
        }
        let statement = source
            .map(|source| Command::of(&source).map(|command| (source, command)))
            .transpose()?;
        if let Some((source, command)) = &statement {
            self.check_not_failed(command)?;
            // What PREPARE declares is known only by name, so that is planned when it is used.
            if let Some(source) = command.planned(source).filter(|_| type_names.is_empty()) {
                let (plan, _) =
                    attended(self.client, self.session.plan(source, &parameter_types)).await?;
                parameter_types.resize(plan.parameters(), 0);
            }
        }
        let prepared =
            Prepared { statement, parameter_types, type_names, description: OnceLock::new() };
        if !name.is_empty() {
            self.session.check_prepared(self.statements.len())?;
            let held = self.statements.iter().map(|(name, prepared)| name.len() + prepared.bytes());
            self.check_room(
                "prepared statements",
                held.chain([name.len() + prepared.bytes()]),
                usize::MAX,
            )?;
        }
        self.statements.insert(name, Arc::new(prepared));
        Ok(())
    }

    pub(super) async fn prepare_by_sql(
        &mut self,
        name: &str,
        types: &[String],
        statement: &Source,
    ) -> Result<()> {
        if !statement.starts_with(&[
            "select", "with", "values", "table", "(", "insert", "update", "delete", "merge",
        ]) {
            fail!(SYNTAX, "only a query or a write can be prepared");
        }
        self.parse(name.into(), Some(statement.clone()), Vec::new(), types.into()).await
    }

    /// What EXECUTE runs.
    pub(super) fn filled_in(&self, name: &str, arguments: &[String]) -> Result<Source, SqlError> {
        let prepared = self.prepared(name)?;
        let Some((source, _)) = prepared.statement.as_ref().filter(|(source, _)| {
            source.parameter_count().max(prepared.type_names.len()) == arguments.len()
        }) else {
            fail!(SYNTAX, "wrong number of parameters for prepared statement \"{name}\"")
        };
        let typed = |(index, argument): (usize, &String)| match prepared.type_names.get(index) {
            Some(ty) => format!("(CAST({argument} AS {ty}))"),
            None => format!("({argument})"),
        };
        source.filled(&Vec::from_iter(arguments.iter().enumerate().map(typed)))
    }

    fn bind(
        &mut self,
        Bind { portal: name, statement, arguments, result_formats }: Bind,
    ) -> Result<(), SqlError> {
        let prepared = self.prepared(&statement)?;
        prepared.statement.iter().try_for_each(|(_, command)| self.check_not_failed(command))?;
        let (given, needed) = (arguments.len(), prepared.parameter_types.len());
        if given != needed {
            fail!(
                PROTOCOL_VIOLATION,
                "bind message supplies {given} parameters, but prepared statement \"{statement}\" requires {needed}"
            );
        }
        if !name.is_empty() && self.portals.contains_key(&name) {
            fail!(DUPLICATE_PORTAL, "portal \"{name}\" already exists");
        }
        self.keep_portal(
            name,
            Portal { prepared, arguments, formats: result_formats, result: None },
        )?;
        self.client.replies.bind_complete();
        Ok(())
    }

    pub(super) async fn description(&mut self, prepared: &Prepared) -> Result<Description> {
        if let Some(description) = prepared.description.get() {
            return Ok(description.clone());
        }
        let parameters = prepared.parameter_types.clone();
        let description = match &prepared.statement {
            Some((source, command)) if let Some(planned) = command.planned(source) => {
                self.check_not_failed(command)?;
                let inner =
                    attended(self.client, self.session.describe(planned, &parameters)).await?;
                let fields = match command {
                    Command::Configure(configure) => {
                        self.columns_of(&configure.finished(&[])?).await?
                    }
                    Command::Declare { .. } => None,
                    _ => inner.fields,
                };
                Description { fields, ..inner }
            }
            Some((_, Command::Show(name))) => {
                Description { parameters, fields: self.show(name).await?.fields }
            }
            Some((_, Command::ShowHrdb(topic))) => {
                Description { parameters, fields: self.session.show_hrdb(*topic)?.fields }
            }
            Some((_, Command::Execute { name, arguments })) => Description {
                parameters,
                fields: self.columns_of(&self.filled_in(name, arguments)?).await?,
            },
            // The name may stand for another cursor next time.
            Some((_, Command::Fetch { name, only_moves: false, .. })) => {
                return Ok(Description {
                    parameters,
                    fields: self.cursors.get(name).map(|cursor| cursor.fields.clone()),
                });
            }
            _ => Description { parameters, fields: None },
        };
        self.client.replies.encoding.check_names(description.fields.as_deref())?;
        Ok(prepared.description.get_or_init(|| description).clone())
    }

    async fn columns_of(&mut self, source: &Source) -> Result<Option<Vec<Field>>> {
        Ok(attended(self.client, self.session.describe(source, &[])).await?.fields)
    }

    async fn execute_portal(&mut self, name: String, max_rows: u32) -> Result<()> {
        let mut portal = self.take_portal(&name)?;
        let Some((source, command)) = &portal.prepared.statement else {
            self.client.replies.empty_query();
            return Ok(self.keep_portal(name, portal)?);
        };
        self.check_not_failed(command)?;
        let is_resumed = portal.result.is_some();
        let (completion, mut offset) = match portal.result.take() {
            Some((Completion { fields: None, .. }, _)) => {
                fail!(BAD_STATE, "portal \"{name}\" cannot be run")
            }
            Some(result) => result,
            None => {
                let told = portal.prepared.description.get();
                let declared =
                    portal.prepared.parameter_types.iter().enumerate().map(|(index, declared)| {
                        // A parameter keeps the type that the client was told, unless its OID is one replica's own.
                        let told = told.and_then(|told| told.parameters.get(index));
                        *told.filter(|oid| **oid < FIRST_USER_OID).unwrap_or(declared)
                    });
                let declared: Vec<u32> = declared.collect();
                let invocation = Invocation {
                    // A later statement of the batch could find its snapshot out of date.
                    needs_latest: !self.session.in_block() && !self.client.is_about_to_sync(),
                    declared: &declared,
                    arguments: &portal.arguments,
                    formats: &portal.formats,
                    ..Invocation::of(source)
                };
                let completion = self.run(command, invocation).await?;
                told.map_or(Ok(()), |told| check_unchanged(told, &completion))?;
                (completion, 0)
            }
        };
        let most = if max_rows == 0 { u64::MAX } else { max_rows.into() };
        let sent = self.send_rows(&completion.results, &mut offset, most).await?;
        match completion.tag.rsplit_once(' ') {
            _ if sent == most => self.client.replies.portal_suspended(),
            Some(("SELECT", _)) if is_resumed => {
                self.client.replies.complete(&format!("SELECT {sent}"))
            }
            _ => self.client.replies.complete(&completion.tag),
        }
        let results = if sent == most { completion.results } else { Default::default() };
        portal.result = Some((Completion { results, ..completion }, offset));
        Ok(self.keep_portal(name, portal)?)
    }

    pub(super) fn prepared(&self, name: &str) -> Result<Arc<Prepared>, SqlError> {
        let missing = || {
            SqlError::new(
                code::UNDEFINED_STATEMENT,
                format!("prepared statement \"{name}\" does not exist"),
            )
        };
        self.statements.get(name).cloned().ok_or_else(missing)
    }

    fn take_portal(&mut self, name: &str) -> Result<Portal, SqlError> {
        self.portals.remove(name).ok_or_else(|| {
            SqlError::new(code::UNDEFINED_PORTAL, format!("portal \"{name}\" does not exist"))
        })
    }

    /// It lasts until its transaction ends.
    fn keep_portal(&mut self, name: String, portal: Portal) -> Result<(), SqlError> {
        if !name.is_empty() {
            let held = self
                .portals
                .iter()
                .chain([(&name, &portal)])
                .map(|(name, portal)| name.len() + portal.bytes());
            self.check_room("portals", held, MAX_PORTALS)?;
        }
        self.session.transaction();
        self.portals.insert(name, portal);
        Ok(())
    }

    pub(super) fn check_room(
        &self,
        what: &str,
        sizes: impl Iterator<Item = usize>,
        most: usize,
    ) -> Result<(), SqlError> {
        let (count, bytes) = sizes.fold((0, 0), |(count, bytes), size| (count + 1, bytes + size));
        let limit = self.session.cluster.current().limits.connection_bytes;
        if count > most {
            fail!(LIMIT_EXCEEDED, "a connection may have at most {most} {what}");
        }
        if bytes > limit {
            Err(limit_exceeded(&format!("the connection's {what} are"), "connection_bytes", limit))
        } else {
            Ok(())
        }
    }
}

/// A client that was told other columns would misread the rows.
fn check_unchanged(told: &Description, completion: &Completion) -> Result<(), SqlError> {
    let types = |fields: &Option<Vec<Field>>| {
        Vec::from_iter(
            fields.iter().flatten().map(|field| field.postgres().oid.min(FIRST_USER_OID)),
        )
    };
    if types(&told.fields) == types(&completion.fields) {
        return Ok(());
    }
    let mut error = SqlError::new(code::NOT_SUPPORTED, "cached plan must not change result type");
    // Drivers know it by this routine's name, and prepare the statement again.
    error.fields.push((b'R', "RevalidateCachedQuery".into()));
    Err(error)
}
