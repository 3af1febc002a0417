//! The statements that the shepherd serves itself.

use hrdb_drivers::cells;
use hrdb_protocol::Mode;
use hrdb_translators::{
    Command, Configure, Dialect, Field, Format, Hand, Modes, Source, SqlError, Type, code, fail,
};
use hrdb_wire::postgres::Severity;

use super::{Connection, Result, settings};
use crate::session::sight::served;
use crate::session::{Completion, Invocation, Progress, Settings as _, attended};

impl Connection<'_> {
    pub(super) fn check_not_failed(&self, command: &Command) -> Result<(), SqlError> {
        let recovers = matches!(
            command,
            Command::Commit { .. } | Command::Rollback { .. } | Command::RollbackTo(_)
        );
        if !recovers
            && self.session.transaction.as_ref().is_some_and(|transaction| transaction.failed)
        {
            fail!(
                FAILED_TRANSACTION,
                "current transaction is aborted, commands ignored until end of transaction block"
            );
        }
        Ok(())
    }

    pub(super) async fn run(
        &mut self,
        command: &Command,
        invocation: Invocation<'_>,
    ) -> Result<Completion> {
        self.check_not_failed(command)?;
        let formats = invocation.formats;
        let mut completion = self.dispatch(command, invocation).await?;
        self.encode_results(&mut completion, formats)?;
        for warning in self.session.warnings.drain(..) {
            self.client.replies.report(Severity::Warning, &warning);
        }
        for notice in &mut completion.results.notices {
            let is_warning = notice.fields.pop_if(|(tag, _)| *tag == b'V').is_some();
            if self.session.settings.wants_to_hear(is_warning) {
                self.client
                    .replies
                    .report(if is_warning { Severity::Warning } else { Severity::Notice }, notice);
            }
        }
        Ok(completion)
    }

    async fn dispatch(
        &mut self,
        command: &Command,
        invocation: Invocation<'_>,
    ) -> Result<Completion> {
        let tag = match command {
            Command::Plan => return attended(self.client, self.session.run(invocation)).await,
            Command::CopyIn(copy) => return Box::pin(self.copy_in(copy)).await,
            Command::CopyOut(copy) => return self.copy_out(copy, invocation).await,
            Command::Show(name) => return self.show(name).await,
            Command::ShowHrdb(topic) => return Ok(self.session.show_hrdb(*topic)?),
            Command::Configure(configure) => return self.configure(configure, invocation).await,
            Command::Idle { tag } => return Ok(Completion::tagged(tag)),
            Command::Prepare { name, types, statement } => {
                self.prepare_by_sql(name, types, statement).await.map(|()| "PREPARE")?
            }
            Command::Execute { name, arguments } => {
                self.filled_in(name, arguments)?;
                let mut values = Vec::new();
                for argument in arguments {
                    values.push(self.evaluated(argument).await?);
                }
                let source = &self.filled_in(name, &values)?;
                return attended(
                    self.client,
                    self.session.run(Invocation { source, ..invocation }),
                )
                .await;
            }
            Command::Declare { name, is_held, is_binary, query } => {
                let format = if *is_binary { Format::Binary } else { Format::Text };
                self.declare(name, *is_held, format, query, invocation)
                    .await
                    .map(|()| "DECLARE CURSOR")?
            }
            Command::Fetch { name, direction, only_moves } => {
                return Ok(self.fetch(name, *direction, *only_moves, invocation.formats)?);
            }
            Command::Close(None) => {
                self.cursors.clear();
                "CLOSE CURSOR ALL"
            }
            Command::Close(Some(name)) => {
                self.cursor(name)?;
                self.cursors.remove(name);
                "CLOSE CURSOR"
            }
            Command::Lock { query, exclusive } => {
                self.lock(query, *exclusive).await.map(|()| "LOCK TABLE")?
            }
            Command::DiscardSequences => {
                self.session.hand = Hand::default();
                "DISCARD SEQUENCES"
            }
            Command::Begin { tag, modes } => {
                if std::mem::replace(&mut self.session.transaction().explicit, true) {
                    self.session
                        .warn(code::IN_TRANSACTION, "there is already a transaction in progress");
                }
                self.session.set_modes(*modes)?;
                tag
            }
            Command::Commit { chain } => self.end_block(true, *chain).await?,
            Command::Rollback { chain } => self.end_block(false, *chain).await?,
            Command::Savepoint(name) => self.session.savepoint(name).map(|()| "SAVEPOINT")?,
            Command::Release(name) => self.session.release(name).map(|()| "RELEASE")?,
            Command::RollbackTo(name) => {
                self.session.roll_back_to(name).await?;
                self.close_undone_cursors();
                "ROLLBACK"
            }
            Command::SetTransaction(modes) => self.session.set_modes(*modes).map(|()| "SET")?,
            Command::SetDefaults(modes) => {
                for (name, value) in settings::defaults_for(*modes) {
                    self.set(name, Some(value), false)?;
                }
                "SET"
            }
            Command::Set { name, value, local } => {
                self.set(name, value.as_deref(), *local).map(|_| "SET")?
            }
            Command::Reset(Some(name)) => self.set(name, None, false).map(|_| "RESET")?,
            Command::Reset(None) => {
                self.reset_all();
                "RESET"
            }
            Command::DiscardAll => {
                self.forbid_block("DISCARD ALL")?;
                self.reset_all();
                self.statements.clear();
                self.cursors.clear();
                self.session.hand = Hand::default();
                "DISCARD ALL"
            }
            Command::Deallocate(None) => {
                self.statements.clear();
                "DEALLOCATE ALL"
            }
            Command::Deallocate(Some(name)) => {
                self.prepared(name)?;
                self.statements.remove(name);
                "DEALLOCATE"
            }
            Command::Maintenance { tag, sql } => self.maintain(tag, sql).await.map(|()| *tag)?,
        };
        Ok(Completion::tagged(tag))
    }

    /// An argument of EXECUTE is written wherever its parameter stands, so one that draws has to be
    /// worked out first.
    async fn evaluated(&mut self, argument: &str) -> Result<String> {
        let select = Source::whole(&format!("SELECT {argument}"), Dialect::Postgres)?;
        if !select.may_draw(&self.session.catalog().await?.0) {
            return Ok(argument.into());
        }
        let evaluation = Invocation { is_alone: false, ..Invocation::of(&select) };
        let Completion { fields, results, .. } =
            attended(self.client, self.session.run(evaluation)).await?;
        let cell = results.rows().next().and_then(|row| cells(row).pop()?);
        let literal = cell.map_or("NULL".into(), |text| {
            format!("'{}'", String::from_utf8_lossy(text).replace('\'', "''"))
        });
        Ok(match fields.iter().flatten().next().map(|field| Type::from_oid(field.postgres().oid)) {
            None | Some(Type::Other | Type::Unknown | Type::Char(_)) => literal,
            Some(ty) => format!("CAST({literal} AS {ty})"),
        })
    }

    async fn end_block(&mut self, commit: bool, chain: bool) -> Result<&'static str> {
        if !self.session.in_block() {
            self.session.warn(code::NO_TRANSACTION, "there is no transaction in progress");
        }
        let chain = chain && self.session.in_block();
        let transaction = self.session.transaction();
        let Progress { read_only, level, .. } = transaction.progress;
        let commits = commit && !transaction.failed;
        if commits {
            self.session.commit().await?
        } else {
            self.session.roll_back().await?
        }
        self.settle_cursors(commits);
        if chain {
            self.session.transaction().explicit = true;
            self.session.set_modes(Modes { read_only: Some(read_only), level: Some(level) })?;
        }
        Ok(if commits { "COMMIT" } else { "ROLLBACK" })
    }

    /// Returns the value as it is kept.
    fn set(&mut self, name: &str, value: Option<&str>, local: bool) -> Result<String, SqlError> {
        if name == "transaction_read_only" {
            let read_only = Some(settings::truth(name, value.unwrap_or("off"))?);
            self.session.set_modes(Modes { read_only, level: None })?;
            return Ok(value.unwrap_or("off").into());
        } else if let ("transaction_isolation", Some(value)) = (name, value) {
            let level = settings::level(name, value)?;
            self.session.set_modes(Modes { read_only: None, level: Some(level) })?;
            return Ok(served(level, self.session.cluster.config.isolation).name().into());
        }
        let value =
            value.or(self.defaults.get(name).map(|(_, default)| default)).unwrap_or_default();
        // The transaction has to begin first, to remember the settings that it goes back to.
        let lasting = &mut self.session.transaction().progress.lasting_settings;
        if !local {
            lasting.set(name, value)?;
        }
        self.session.settings.set(name, value)
    }

    async fn configure(
        &mut self,
        configure: &Configure,
        invocation: Invocation<'_>,
    ) -> Result<Completion> {
        let evaluation = Invocation { source: &configure.arguments, formats: &[], ..invocation };
        let given = attended(self.client, self.session.run(evaluation)).await?.results;
        let texts = Vec::from_iter(
            given.rows().flat_map(cells).map(|cell| cell.map(String::from_utf8_lossy)),
        );
        let mut results = Vec::new();
        for [name, value, local] in texts.as_chunks().0 {
            results.push(self.set(
                &name.as_deref().unwrap_or_default().to_lowercase(),
                value.as_deref(),
                local.as_deref() == Some("t"),
            )?);
        }
        let source = &configure.finished(&results)?;
        attended(
            self.client,
            self.session.run(Invocation { formats: invocation.formats, ..Invocation::of(source) }),
        )
        .await
    }

    /// Every statement locks what it needs, so this only has to keep others from getting in first.
    /// Taking all tables at once is what keeps a dump from deadlocking.
    async fn lock(&mut self, query: &Source, exclusive: bool) -> Result<()> {
        if !self.session.in_block() {
            fail!(NO_TRANSACTION, "LOCK TABLE can only be used in transaction blocks");
        }
        let is_dump = self.session.transaction().progress.read_only;
        let locks = if is_dump { Some(Mode::Read) } else { exclusive.then_some(Mode::Write) };
        attended(
            self.client,
            self.session.run(Invocation { locks, needs_latest: !is_dump, ..Invocation::of(query) }),
        )
        .await
        .map(drop)
    }

    fn reset_all(&mut self) {
        self.session.transaction().progress.lasting_settings = self.defaults.clone();
        self.session.settings = self.defaults.clone();
    }

    /// A replica is asked for those that the shepherd does not hold.
    pub(super) async fn show(&mut self, name: &str) -> Result<Completion> {
        let Progress { read_only, level, .. } = self.session.transaction().progress;
        let held = match name {
            "transaction_read_only" => Some((name, if read_only { "on" } else { "off" })),
            "transaction_isolation" => {
                Some((name, served(level, self.session.cluster.config.isolation).name()))
            }
            _ => self.session.settings.get(name),
        };
        let completion = match held {
            Some((label, value)) => {
                Completion::table([Field::new(label, Type::Text)], [[value.into()]])
            }
            None if name.contains(['.', '\'', '"']) => {
                fail!(UNDEFINED_OBJECT, "unrecognized configuration parameter \"{name}\"")
            }
            None => {
                let sql = match name {
                    "all" => "SELECT name, setting, short_desc AS description FROM pg_catalog.pg_settings".into(),
                    _ => format!("SELECT current_setting('{name}') AS \"{name}\""),
                };
                attended(
                    self.client,
                    self.session.run(Invocation::of(&Source::whole(&sql, Dialect::Postgres)?)),
                )
                .await?
            }
        };
        Ok(Completion { tag: "SHOW".into(), ..completion })
    }

    fn forbid_block(&self, command: &str) -> Result<(), SqlError> {
        if self.session.in_block() {
            fail!(IN_TRANSACTION, "{command} cannot run inside a transaction block");
        }
        Ok(())
    }

    async fn maintain(&mut self, tag: &str, sql: &str) -> Result<(), SqlError> {
        if tag != "ANALYZE" {
            self.forbid_block(tag)?;
        }
        if self.session.settings.is_read_only_user() {
            fail!(NO_PRIVILEGE, "a read-only user cannot run {tag}");
        }
        // Another connection could neither see this transaction's tables nor wait for its locks.
        if self.session.transaction().progress.statements > 0 {
            self.session
                .warn(code::WARNING, format!("{tag} was skipped: run it outside a transaction"));
            return Ok(());
        }
        self.session.cluster.maintain(sql).await
    }
}
