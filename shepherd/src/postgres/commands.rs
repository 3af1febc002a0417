//! The statements that the shepherd serves itself.

use hrdb_translators::{Command, Field, Modes, SqlError, Type, code, fail};
use hrdb_wire::postgres::Severity;

use super::{Connection, Result, settings};
use crate::session::{Completion, Invocation, Settings as _, attended};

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
        let completion = self.dispatch(command, invocation).await?;
        for warning in self.session.warnings.drain(..) {
            self.client.replies.report(Severity::Warning, &warning);
        }
        for notice in
            completion.results.notices.iter().filter(|_| self.session.settings.wants_notices())
        {
            self.client.replies.report(Severity::Notice, notice);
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
            Command::CopyIn(copy) => return self.copy_in(copy).await,
            Command::Show(name) => return Ok(self.show(name)?),
            Command::Begin { tag, modes } => {
                if std::mem::replace(&mut self.session.transaction().explicit, true) {
                    self.session
                        .warn(code::IN_TRANSACTION, "there is already a transaction in progress");
                }
                self.set_modes(*modes);
                tag
            }
            Command::Commit { chain } => self.end_block(true, *chain).await?,
            Command::Rollback { chain } => self.end_block(false, *chain).await?,
            Command::Savepoint(name) => self.session.savepoint(name).map(|()| "SAVEPOINT")?,
            Command::Release(name) => self.session.release(name).map(|()| "RELEASE")?,
            Command::RollbackTo(name) => {
                self.session.roll_back_to(name).await.map(|()| "ROLLBACK")?
            }
            Command::SetTransaction(modes) => {
                self.set_modes(*modes);
                "SET"
            }
            Command::Set { name, value, local } => {
                self.set(name, value.as_deref(), *local).map(|()| "SET")?
            }
            Command::Reset(Some(name)) => self.set(name, None, false).map(|()| "RESET")?,
            Command::Reset(None) => {
                self.reset_all();
                "RESET"
            }
            Command::DiscardAll => {
                self.forbid_block("DISCARD ALL")?;
                self.reset_all();
                self.statements.clear();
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

    async fn end_block(&mut self, commit: bool, chain: bool) -> Result<&'static str> {
        if !self.session.in_block() {
            self.session.warn(code::NO_TRANSACTION, "there is no transaction in progress");
        }
        let chain = chain && self.session.in_block();
        let transaction = self.session.transaction();
        let (commits, read_only) = (commit && !transaction.failed, transaction.progress.read_only);
        if commits {
            self.session.commit().await?
        } else {
            self.session.roll_back().await?
        }
        if chain {
            self.session.transaction().explicit = true;
            self.set_modes(Modes { read_only: Some(read_only) });
        }
        Ok(if commits { "COMMIT" } else { "ROLLBACK" })
    }

    fn set_modes(&mut self, modes: Modes) {
        let progress = &mut self.session.transaction().progress;
        progress.read_only = modes.read_only.unwrap_or(progress.read_only);
    }

    fn set(&mut self, name: &str, value: Option<&str>, local: bool) -> Result<(), SqlError> {
        if name == "transaction_read_only" {
            self.set_modes(Modes {
                read_only: Some(settings::truth(name, value.unwrap_or("off"))?),
            });
            return Ok(());
        }
        let value = value.map_or_else(
            || self.defaults.get(name).map(|(_, default)| default.to_owned()),
            |value| Ok(value.into()),
        )?;
        let lasting = &mut self.session.transaction().progress.lasting_settings;
        if !local {
            lasting.set(name, &value)?;
        }
        self.session.settings.set(name, &value)
    }

    fn reset_all(&mut self) {
        self.session.transaction().progress.lasting_settings = self.defaults.clone();
        self.session.settings = self.defaults.clone();
    }

    pub(super) fn show(&mut self, name: &str) -> Result<Completion, SqlError> {
        let (label, value) = match name {
            "transaction_read_only" => {
                (name, if self.session.transaction().progress.read_only { "on" } else { "off" })
            }
            _ => self.session.settings.get(name)?,
        };
        Ok(Completion {
            tag: "SHOW".into(),
            ..Completion::table([Field::new(label, Type::Text)], [[value.into()]])
        })
    }

    fn forbid_block(&self, command: &str) -> Result<(), SqlError> {
        if self.session.in_block() {
            fail!(IN_TRANSACTION, "{command} cannot run inside a transaction block");
        }
        Ok(())
    }

    async fn maintain(&mut self, tag: &str, sql: &str) -> Result<(), SqlError> {
        if tag == "VACUUM" {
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
