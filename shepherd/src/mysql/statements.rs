//! One statement, under MySQL's rules for transactions.

use hrdb_protocol::Isolation;
use hrdb_translators::mysql::{Command, Reference};
use hrdb_translators::{Dialect, Level, Source, SqlError, code, mysql_notes};

use super::{Connection, Result, Variables, inquiries};
use crate::listener::check_database;
use crate::session::{Completion, Invocation, Progress, Stop, attended};

impl Connection<'_> {
    /// Writes the connection's values, and a prepared statement's `literals`, into the statement.
    pub(super) fn fill_in(
        &self,
        source: &Source,
        literals: Option<&[String]>,
    ) -> Result<Source, SqlError> {
        // These compare the database's name with what a replica holds, so there it has the replica's.
        let asks_a_replica = source.asks_about_schemas();
        let value = |reference: Reference| match reference {
            Reference::Parameter { index, counts_rows } => Some(
                literals
                    .map_or(if counts_rows { "0" } else { "NULL" }, |literals| &literals[index])
                    .into(),
            ),
            Reference::Function("database" | "schema") if asks_a_replica => None,
            other => self.session.settings.value_of(&other),
        };
        Ok(source
            .substitute(&self.session.cluster.config.database, value)?
            .unwrap_or_else(|| source.clone()))
    }

    pub(super) async fn run(&mut self, given: &Source, literals: &[String]) -> Result<Completion> {
        // SET's own targets must stay variables.
        let source = if given.starts_with(&["set"]) {
            given.with_parameters(literals)?
        } else {
            self.fill_in(given, Some(literals))?
        };
        let command = Command::of(&source)?;
        if matches!(command, Command::ShowWarnings) {
            return Ok(inquiries::warnings(&self.warnings));
        }
        self.warnings.clear();
        let ran = match command {
            Command::Plan if source.is_ddl() => Box::pin(self.run_ddl(&source)).await,
            Command::Plan => {
                self.run_planned(&source).await.map(|done| inquiries::widened(done, given))
            }
            Command::Counted(select, shown) => {
                let all = self.run_planned(&select).await;
                self.session.settings.note(all.as_ref().ok(), 0);
                return all.map(|all| inquiries::only(inquiries::widened(all, given), shown));
            }
            other => self.serve_command(other).await,
        };
        self.session.settings.note(ran.as_ref().ok(), source.skipped_rows());
        ran.map(|done| inquiries::limited(done, &source, self.session.settings.select_limit()))
    }

    pub(super) async fn run_planned(&mut self, source: &Source) -> Result<Completion> {
        self.session.settings.prepare_for(source);
        // DDL commits the open transaction first, and then itself.
        let mut notes = Vec::new();
        if source.is_ddl() {
            self.end(true).await?;
            notes = mysql_notes(source, &self.session.cluster.catalog().0);
        } else if !self.session.settings.autocommit()
            && (source.mentions("from") || !source.starts_with(&["select"]))
            && !source.starts_with(&["show"])
        {
            self.begin();
        }
        let before = self.session.transaction().progress.clone();
        let mut completion = if source.starts_with(&["show tables", "show full tables"])
            && self.session.cluster.config.references().is_empty()
        {
            let listed =
                self.session.catalog().await.map(|(catalog, _)| inquiries::tables(&catalog));
            self.conclude(listed.map_err(Stop::from), before).await?
        } else {
            let ran = attended(self.client, self.session.run(Invocation::of(source))).await;
            self.conclude(ran.map_err(|stop| for_statement(stop, source)), before).await?
        };
        self.warnings = std::mem::take(&mut completion.results.notices);
        self.warnings.extend(notes.into_iter().chain(self.session.warnings.drain(..)));
        Ok(inquiries::as_the_client_sees_it(completion, source, &self.session))
    }

    /// Commits a statement that stands alone. Undoes one that has failed, and nothing else, unless
    /// its error is one that tells the client that all has been rolled back.
    pub(super) async fn conclude<T>(
        &mut self,
        result: Result<T>,
        before: Progress<Variables>,
    ) -> Result<T> {
        match result {
            Ok(done) if !self.session.in_block() => Ok(self.end(true).await.map(|()| done)?),
            Err(Stop::Error(mut error)) => {
                self.session.warnings.clear();
                if self.session.in_block() && self.session.transaction().is_alive() {
                    error =
                        self.session.transaction().go_back_to(before).await.err().unwrap_or(error);
                }
                if !self.session.in_block() || error.code.starts_with("40") {
                    error = self.session.roll_back().await.err().unwrap_or(error);
                }
                Err(error.into())
            }
            other => other,
        }
    }

    fn begin(&mut self) {
        if !std::mem::replace(&mut self.session.transaction().explicit, true) {
            self.session.settings.forget_next_transactions_mode();
        }
    }

    /// It is what a dump asks for, whatever its level.
    async fn open_snapshot(&mut self) -> Result<(), SqlError> {
        let isolation = self.session.cluster.config.isolation;
        let level = &mut self.session.transaction().progress.level;
        if *level != Level::Serializable || isolation == Isolation::Serializable {
            *level = Level::RepeatableRead;
        }
        let first = Source::whole("SELECT 1", Dialect::Mysql)?;
        self.session.run(Invocation::of(&first)).await.map(drop)
    }

    /// Whatever the result, no transaction is open afterwards.
    pub(super) async fn end(&mut self, commit: bool) -> Result<(), SqlError> {
        let committed = if commit { self.session.commit().await } else { Ok(()) };
        committed.and(self.session.roll_back().await)
    }

    pub(super) async fn control(&mut self, command: Command) -> Result<(), SqlError> {
        match command {
            Command::Begin { modes, opens_snapshot } => {
                self.end(true).await?;
                self.session.closed_gate = None;
                self.begin();
                self.session.set_modes(modes)?;
                if opens_snapshot {
                    self.open_snapshot().await?;
                }
            }
            Command::End { commit, chain } => {
                self.end(commit).await?;
                if chain {
                    self.begin();
                }
            }
            Command::Savepoint(name)
                if self.session.in_block() || !self.session.settings.autocommit() =>
            {
                self.begin();
                self.session.savepoint(&name)?;
            }
            Command::Release(name) => self.session.release(&name)?,
            Command::RollbackTo(name) => {
                if let Err(error) = self.session.roll_back_to(&name).await {
                    return if error.code.starts_with("40") {
                        self.end(false).await.and(Err(error))
                    } else {
                        Err(error)
                    };
                }
            }
            Command::SetTransaction { lasting, modes } => {
                self.session.settings.set_modes(modes, lasting)
            }
            Command::Use(database) => check_database(&self.session.cluster, &database)?,
            _ => {}
        }
        Ok(())
    }
}

/// Other engines have one code where MariaDB has two, and the statement tells which is meant.
fn for_statement(stop: Stop, source: &Source) -> Stop {
    const NUMBERS: [(&str, &str, u16, &str); 6] = [
        (code::FOREIGN_KEY_VIOLATION, "delete", 1451, "23000"),
        (code::OUT_OF_RANGE, "select", 1690, "22003"),
        (code::UNDEFINED_TABLE, "drop table", 1051, "42S02"),
        (code::UNDEFINED_COLUMN, "drop column", 1091, "42000"),
        (code::DUPLICATE_OBJECT, "primary key", 1068, "42000"),
        (code::BAD_FOREIGN_KEY, "references", 1005, "HY000"),
    ];
    let Stop::Error(error) = stop else { return stop };
    let applies =
        |phrase: &str| source.starts_with(&[phrase]) || source.is_ddl() && source.mentions(phrase);
    match NUMBERS.iter().find(|(code, phrase, ..)| error.code == *code && applies(phrase)) {
        Some((_, _, number, state)) if error.mysql.is_none() => {
            error.numbered(*number, *state).into()
        }
        _ => error.into(),
    }
}
