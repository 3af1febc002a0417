//! The statements that the shepherd serves itself.

use hrdb_drivers::Results;
use hrdb_translators::{Command, Field, Modes, SqlError, Type, code, fail};

use super::{Completion, Invocation, Result, Session, settings};

impl Session<'_> {
    pub(super) fn check_not_failed(&self, command: &Command) -> Result<(), SqlError> {
        let recovers = matches!(
            command,
            Command::Commit { .. } | Command::Rollback { .. } | Command::RollbackTo(_)
        );
        if !recovers && self.transaction.as_ref().is_some_and(|transaction| transaction.failed) {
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
        let tag = match command {
            Command::Plan => return self.run_planned(invocation).await,
            Command::CopyIn(copy) => return self.copy_in(copy).await,
            Command::Show(name) => return Ok(self.show(name)?),
            Command::Begin { tag, modes } => {
                if std::mem::replace(&mut self.transaction().explicit, true) {
                    self.warn(code::IN_TRANSACTION, "there is already a transaction in progress");
                }
                self.set_modes(*modes);
                tag
            }
            Command::Commit { chain } => self.end_block(true, *chain).await?,
            Command::Rollback { chain } => self.end_block(false, *chain).await?,
            Command::Savepoint(name) => self.savepoint(name).map(|()| "SAVEPOINT")?,
            Command::Release(name) => self.release(name).map(|()| "RELEASE")?,
            Command::RollbackTo(name) => self.roll_back_to(name).await.map(|()| "ROLLBACK")?,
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
        if !self.in_block() {
            self.warn(code::NO_TRANSACTION, "there is no transaction in progress");
        }
        let chain = chain && self.in_block();
        let transaction = self.transaction();
        let (commits, read_only) = (commit && !transaction.failed, transaction.progress.read_only);
        if commits {
            self.commit().await?
        } else {
            self.roll_back().await?
        }
        if chain {
            self.transaction().explicit = true;
            self.set_modes(Modes { read_only: Some(read_only) });
        }
        Ok(if commits { "COMMIT" } else { "ROLLBACK" })
    }

    fn set_modes(&mut self, modes: Modes) {
        let progress = &mut self.transaction().progress;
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
        let lasting = &mut self.transaction().progress.lasting_settings;
        if !local {
            lasting.set(name, &value)?;
        }
        self.settings.set(name, &value)
    }

    fn reset_all(&mut self) {
        self.transaction().progress.lasting_settings = self.defaults.clone();
        self.settings = self.defaults.clone();
    }

    pub(super) fn show(&mut self, name: &str) -> Result<Completion, SqlError> {
        let (label, value) = match name {
            "transaction_read_only" => {
                (name, if self.transaction().progress.read_only { "on" } else { "off" })
            }
            _ => self.settings.get(name)?,
        };
        Ok(Completion {
            tag: "SHOW".into(),
            fields: Some(vec![Field::new(label, Type::Text)]),
            results: Results::single(value),
        })
    }

    fn forbid_block(&self, command: &str) -> Result<(), SqlError> {
        if self.in_block() {
            fail!(IN_TRANSACTION, "{command} cannot run inside a transaction block");
        }
        Ok(())
    }

    async fn maintain(&mut self, tag: &str, sql: &str) -> Result<(), SqlError> {
        if tag == "VACUUM" {
            self.forbid_block(tag)?;
        }
        if self.settings.is_read_only_user() {
            fail!(NO_PRIVILEGE, "a read-only user cannot run {tag}");
        }
        // Another connection could neither see this transaction's tables nor wait for its locks.
        if self.transaction().progress.statements > 0 {
            self.warn(code::WARNING, format!("{tag} was skipped: run it outside a transaction"));
            return Ok(());
        }
        self.cluster.maintain(sql).await
    }
}
