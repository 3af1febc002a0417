//! The statements that the shepherd serves itself, beyond those that begin and end transactions.

use std::collections::hash_map::Entry;

use hrdb_drivers::cells;
use hrdb_translators::mysql::{self, Assigned, Command, Variable};
use hrdb_translators::{Dialect, Field, Source, SqlError, Type, code, fail};

use super::variables::as_text_and_sql;
use super::{Connection, Result, inquiries};
use crate::session::{Completion, Settings as _, attended};

impl Connection<'_> {
    pub(super) async fn serve_command(&mut self, command: Command) -> Result<Completion> {
        match command {
            Command::Set(assignments) => self.set(&assignments).await?,
            Command::SetFor(assignments, statement) => {
                let before = self.session.settings.clone();
                self.set(&assignments).await?;
                let ran = self.run_inner(&statement, &[]).await;
                self.session.settings.restore_variables(&before);
                return ran;
            }
            Command::SelectInto(select, variables) => {
                return self.select_into(&select, &variables).await;
            }
            Command::Do(select) => drop(self.run_planned(&select).await?),
            Command::Prepare { name, text } => {
                self.named.remove(&name);
                self.check_another_statement()?;
                let source = self.statement_from(&text).await?;
                self.check_room(source.bytes() + name.len() + size_of::<Entry<String, Source>>())?;
                self.result_columns(&source).await?;
                self.named.insert(name, source);
            }
            Command::Execute { name, arguments } => {
                let source = match name {
                    Ok(name) => {
                        self.named.get(&name).cloned().ok_or_else(|| unknown_statement(&name))?
                    }
                    Err(text) => self.statement_from(&text).await?,
                };
                if source.placeholders() != arguments.len() {
                    return Err(SqlError::new(code::SYNTAX, "Incorrect arguments to EXECUTE")
                        .numbered(1210, "HY000")
                        .into());
                }
                let mut literals = Vec::new();
                for argument in &arguments {
                    literals.push(self.evaluate(argument).await?.1);
                }
                return self.run_inner(&source, &literals).await;
            }
            Command::Deallocate(name) => {
                drop(self.named.remove(&name).ok_or_else(|| unknown_statement(&name))?)
            }
            Command::LockTables(probe) => {
                self.end(true).await?;
                self.run_planned(&probe).await?;
                self.end(true).await?;
                attended(self.client, self.session.close_gate()).await?;
            }
            Command::UnlockTables if self.session.closed_gate.is_some() => {
                let committed = self.end(true).await;
                self.session.closed_gate = None;
                committed?;
            }
            Command::Kill { connection, only_query } => {
                self.host.kill(connection, self.session.settings.user(), only_query)?
            }
            Command::Maintenance { verb, tables } => {
                self.end(true).await?;
                return self.maintain(&verb, &tables).await;
            }
            Command::NextOfSequence(name) => {
                let cluster = &self.session.cluster;
                let Some(next) =
                    cluster.planner.counters.peek(&cluster.settled_catalog().await?.0, &name)
                else {
                    fail!(UNDEFINED_TABLE, "Sequence '{name}' doesn't exist")
                };
                return Ok(Completion::table(
                    [Field::new("next_not_cached_value", Type::Int8)],
                    [[next.to_string()]],
                ));
            }
            Command::ShowHrdb(topic) => return Ok(self.session.show_hrdb(topic)?),
            Command::ShowDatabases => {
                return Ok(inquiries::databases(&self.session.cluster.config.database));
            }
            control => self.control(control).await?,
        }
        Ok(Completion::default())
    }

    /// A statement inside another, which must not have a further one inside.
    async fn run_inner(&mut self, source: &Source, literals: &[String]) -> Result<Completion> {
        if source.starts_with(&["execute", "prepare", "set statement"]) {
            fail!(SYNTAX, "This command is not supported inside another");
        }
        Box::pin(self.run(source, literals)).await
    }

    /// The one value of a SELECT: as text, and as SQL.
    async fn evaluate(&mut self, select: &Source) -> Result<(Option<String>, String)> {
        let select = self.fill_in(select, None)?;
        if let Some(plain) = select.as_literal() {
            return Ok(plain);
        }
        let Completion { fields, results, .. } = self.run_planned(&select).await?;
        let cell = results.rows().next().and_then(|row| cells(row).pop()?);
        Ok(as_text_and_sql(cell, fields.iter().flatten().next()))
    }

    async fn statement_from(&mut self, select: &Source) -> Result<Source> {
        let text = self.evaluate(select).await?.0.unwrap_or_default();
        match <[Source; 1]>::try_from(Source::split(&text, Dialect::Mysql)?) {
            Ok([source]) => Ok(source),
            Err(_) => fail!(SYNTAX, "exactly one statement can be prepared"),
        }
    }

    /// All values are worked out before any is assigned, and none is unless all can be.
    pub(super) async fn set(&mut self, assignments: &[(Variable, Assigned)]) -> Result<()> {
        let mut changed = self.session.settings.clone();
        for (variable, assigned) in assignments {
            let (text, literal) = match assigned {
                Assigned::Default => {
                    (self.defaults.system(variable).map(Into::into), "NULL".into())
                }
                Assigned::Plain(text) => (Some(text.clone()), mysql::quote(text)),
                Assigned::Computed(select) => self.evaluate(select).await?,
            };
            changed.set(variable, text.as_deref(), literal)?;
        }
        if changed.autocommit() && !self.session.settings.autocommit() {
            self.end(true).await?;
        }
        self.client.replies.charset = changed.charset();
        self.session.settings.restore_variables(&changed);
        Ok(())
    }

    async fn select_into(&mut self, select: &Source, variables: &[Variable]) -> Result<Completion> {
        let select = self.fill_in(select, None)?;
        let Completion { fields, results, .. } = self.run_planned(&select).await?;
        let (fields, mut done) = (fields.unwrap_or_default(), Completion::default());
        let mistake = |number: u16, state: &'static str, message: &str| {
            SqlError::new(code::CARDINALITY, message).numbered(number, state)
        };
        match results.count {
            _ if fields.len() != variables.len() => {
                return Err(mistake(
                    1222,
                    "21000",
                    "The used SELECT statements have a different number of columns",
                )
                .into());
            }
            0 => self.warnings.push(mistake(
                1329,
                "02000",
                "No data - zero rows fetched, selected, or processed",
            )),
            1 => done.results.count = 1,
            _ => return Err(mistake(1172, "42000", "Result consisted of more than one row").into()),
        }
        for ((cell, field), variable) in results.rows().flat_map(cells).zip(&fields).zip(variables)
        {
            let (text, literal) = as_text_and_sql(cell, Some(field));
            self.session.settings.set(variable, text.as_deref(), literal)?;
        }
        Ok(done)
    }

    /// Rebuilding a table would hold up its replica, so OPTIMIZE only analyzes too.
    async fn maintain(&mut self, verb: &str, tables: &[String]) -> Result<Completion> {
        if self.session.settings.is_read_only_user() {
            fail!(NO_PRIVILEGE, "a read-only user cannot run {}", verb.to_uppercase());
        }
        let names = Vec::from_iter(tables.iter().map(|table| mysql::quote_name(table))).join(", ");
        self.describe(&Source::whole(&format!("SELECT 1 FROM {names}"), Dialect::Mysql)?).await?;
        let cluster = &self.session.cluster;
        cluster.maintain(&format!("ANALYZE TABLE {names}")).await?;
        let row = |table: &String| {
            [
                format!("{}.{table}", cluster.config.database),
                verb.into(),
                "status".into(),
                "OK".into(),
            ]
        };
        Ok(Completion::table(
            ["Table", "Op", "Msg_type", "Msg_text"].map(|name| Field::new(name, Type::Text)),
            tables.iter().map(row),
        ))
    }
}

pub(super) fn unknown_statement(name: &str) -> SqlError {
    SqlError::new(code::UNDEFINED_STATEMENT, format!("Unknown prepared statement handler ({name})"))
}
