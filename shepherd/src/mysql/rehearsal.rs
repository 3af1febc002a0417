//! A MySQL connection's part in a rehearsal: its variables, and the commands that it serves.
//!
//! A value that a replica would compute is not known, and NULL stands for it.

use std::collections::HashMap;

use hrdb_translators::mysql::{self, Assigned, Command, Reference, Variable};
use hrdb_translators::{Dialect, Result, Source, fail};
use hrdb_wire::mysql::Charset;

use super::commands::unknown_statement;
use super::renewals::MAX_RENEWAL_ROUNDS;
use super::{Variables, raw_bytes};
use crate::session::Settings as _;
use crate::session::rehearsal::{Account, Rehearsal, Understudy};

const COMPUTED: &str = "a replica computes the value, so what follows from it is not checked";

pub(crate) struct Connection<'a> {
    rehearsal: Rehearsal<'a>,
    variables: Variables,
    defaults: Variables,
    /// `None` if its text is computed.
    prepared: HashMap<String, Option<Source>>,
}

impl<'a> Understudy<'a> for Connection<'a> {
    fn rehearsal(&mut self) -> &mut Rehearsal<'a> {
        &mut self.rehearsal
    }

    fn explain(&mut self, sql: &[u8], _: &[u8]) -> Result<Account> {
        let (charset, mut account) = (self.variables.charset(), Account::default());
        let sql = raw_bytes::respell(sql, charset == Charset::Utf8);
        for source in Source::split(&charset.decode(&sql)?, Dialect::Mysql)? {
            account = self.run(&source)?;
        }
        Ok(account)
    }
}

impl<'a> Connection<'a> {
    pub(crate) fn new(rehearsal: Rehearsal<'a>) -> Self {
        let config = rehearsal.config;
        let variables = Variables::at_login(config, &config.users[0], 1, false, Charset::Utf8);
        Self { rehearsal, defaults: variables.clone(), variables, prepared: HashMap::new() }
    }

    fn run(&mut self, given: &Source) -> Result<Account> {
        if given.placeholders() == 0 {
            let source =
                if given.starts_with(&["set"]) { given.clone() } else { self.fill_in(given)? };
            return self.serve(&source);
        }
        // A parameter takes its type from its value, so each likely type is tried.
        let mut with =
            |otherwise: &str| self.run(&given.with_parameters(&given.stand_ins(otherwise))?);
        let mut account =
            with("NULL").or_else(|first| with("'1'").or_else(|_| with("1")).or(Err(first)))?;
        account.notes.push("examples stand for its parameters".into());
        Ok(account)
    }

    fn fill_in(&self, source: &Source) -> Result<Source> {
        let filled =
            source.substitute(&self.rehearsal.config.database, |reference| match reference {
                Reference::Function("database" | "schema") if source.asks_about_schemas() => None,
                known => self.variables.value_of(&known),
            })?;
        Ok(filled.unwrap_or_else(|| source.clone()))
    }

    fn serve(&mut self, source: &Source) -> Result<Account> {
        match Command::of(source)? {
            Command::Plan => return self.plan(source),
            Command::Do(query) | Command::LockTables(query) | Command::SelectInto(query, _) => {
                return self.plan(&self.fill_in(&query)?);
            }
            Command::Counted(query, _) => return self.plan(&query),
            Command::Set(assignments) => return self.set(&assignments),
            Command::SetFor(assignments, statement) => {
                let before = self.variables.clone();
                let account = self.set(&assignments).and_then(|_| self.run_inner(&statement));
                self.variables = before;
                return account;
            }
            Command::Prepare { name, text } => {
                let (statement, account) = self.statement_from(&text)?;
                self.prepared.insert(name, statement);
                return Ok(account);
            }
            Command::Execute { name, arguments } => return self.execute(name, &arguments),
            Command::Maintenance { .. } => return Ok(self.rehearsal.maintenance()),
            Command::Use(name) if name != self.rehearsal.config.database => {
                fail!(
                    UNDEFINED_DATABASE,
                    "the database is \"{}\", not \"{name}\"",
                    self.rehearsal.config.database
                )
            }
            // DDL commits by itself, so no transaction bears on what a statement is planned against.
            Command::Begin { .. }
            | Command::End { .. }
            | Command::Savepoint(_)
            | Command::Release(_)
            | Command::RollbackTo(_)
            | Command::SetTransaction { .. }
            | Command::Deallocate(_)
            | Command::UnlockTables
            | Command::Kill { .. }
            | Command::NextOfSequence(_)
            | Command::Use(_)
            | Command::ShowHrdb(_)
            | Command::ShowWarnings
            | Command::ShowDatabases => {}
        }
        Ok(Account::default())
    }

    fn plan(&mut self, source: &Source) -> Result<Account> {
        let lists_tables = source.starts_with(&["show tables", "show full tables"]);
        if lists_tables && self.rehearsal.config.references().is_empty() {
            return Ok(Account::default());
        }
        let account = self.rehearsal.run(source, self.variables.environment())?;
        for _ in 0..if source.is_ddl() { MAX_RENEWAL_ROUNDS } else { 0 } {
            for renewal in self.rehearsal.catalog.renewals() {
                // One that fails shows where it is used.
                let before = self.variables.clone();
                if self.set(&renewal.settings).is_ok() {
                    drop(self.rehearsal.run(&renewal.source, self.variables.environment()));
                }
                self.variables = before;
            }
        }
        Ok(account)
    }

    fn run_inner(&mut self, source: &Source) -> Result<Account> {
        if source.starts_with(&["execute", "prepare", "set statement"]) {
            fail!(SYNTAX, "this command cannot stand inside another");
        }
        self.run(source)
    }

    /// The one value of a SELECT, as text and as SQL. If that takes the replicas, `account` tells how.
    fn evaluate(
        &mut self,
        select: &Source,
        account: &mut Account,
    ) -> Result<Option<(Option<String>, String)>> {
        let select = self.fill_in(select)?;
        let value = select.as_literal();
        if value.is_none() {
            *account = self.plan(&select)?;
            account.notes.push(COMPUTED.into());
        }
        Ok(value)
    }

    fn set(&mut self, assignments: &[(Variable, Assigned)]) -> Result<Account> {
        let (mut changed, mut account) = (self.variables.clone(), Account::default());
        for (variable, assigned) in assignments {
            let value = match assigned {
                Assigned::Computed(select) => self.evaluate(select, &mut account)?,
                Assigned::Plain(text) => Some((Some(text.clone()), mysql::quote(text))),
                Assigned::Default => {
                    Some((self.defaults.system(variable).map(Into::into), "NULL".into()))
                }
            };
            match (value, variable) {
                (Some((text, sql)), _) => changed.set(variable, text.as_deref(), sql)?,
                (None, Variable::User(_)) => changed.set(variable, None, "NULL".into())?,
                (None, Variable::System(_)) => account.is_doubtful = true,
            }
        }
        self.variables = changed;
        Ok(account)
    }

    fn statement_from(&mut self, select: &Source) -> Result<(Option<Source>, Account)> {
        let mut account = Account::default();
        let text = self.evaluate(select, &mut account)?.and_then(|(text, _)| text);
        let statement = text.map(|text| Source::split(&text, Dialect::Mysql)).transpose()?;
        Ok((statement.and_then(|mut statements| statements.pop()), account))
    }

    fn execute(&mut self, name: Result<String, Source>, arguments: &[Source]) -> Result<Account> {
        let statement = match name {
            Ok(name) => self.prepared.get(&name).ok_or_else(|| unknown_statement(&name))?.clone(),
            Err(text) => self.statement_from(&text)?.0,
        };
        let Some(statement) = statement else {
            return Ok(
                Account::default().doubting("a replica computes its text, so it is not checked")
            );
        };
        let mut literals = Vec::new();
        for argument in arguments {
            let value = self.evaluate(argument, &mut Account::default())?;
            literals.push(value.map_or("NULL".into(), |(_, sql)| sql));
        }
        self.run_inner(&statement.with_parameters(&literals)?)
    }
}
