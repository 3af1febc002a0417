//! A PostgreSQL connection's part in a rehearsal: its settings, and the commands that it serves.
//!
//! An error does not fail the transaction here, so that the statements after it are judged too.

use std::collections::HashMap;

use bytes::Bytes;
use hrdb_translators::{Command, Configure, Dialect, Result, Source, fail};

use super::settings::{Settings, defaults_for};
use crate::session::Settings as _;
use crate::session::rehearsal::{Account, Rehearsal, Understudy};

pub(crate) struct Connection<'a> {
    rehearsal: Rehearsal<'a>,
    settings: Settings,
    defaults: Settings,
    /// In a transaction: the settings after a rollback, and after a commit.
    afterwards: Option<[Settings; 2]>,
    prepared: HashMap<String, Source>,
}

impl<'a> Understudy<'a> for Connection<'a> {
    fn rehearsal(&mut self) -> &mut Rehearsal<'a> {
        &mut self.rehearsal
    }

    fn explain(&mut self, sql: &[u8], data: &[u8]) -> Result<Account> {
        let sql = self.settings.encoding().decode(Bytes::copy_from_slice(sql))?;
        let mut account = Account::default();
        for source in Source::split(hrdb_translators::utf8(&sql)?, Dialect::Postgres)? {
            account = self.run(&source, data)?;
        }
        Ok(account)
    }
}

impl<'a> Connection<'a> {
    pub(crate) fn new(rehearsal: Rehearsal<'a>) -> Result<Self> {
        let config = rehearsal.config;
        let settings = Settings::at_startup(&config.users[0], config, &[])?;
        Ok(Self {
            rehearsal,
            defaults: settings.clone(),
            settings,
            afterwards: None,
            prepared: HashMap::new(),
        })
    }

    fn run(&mut self, source: &Source, data: &[u8]) -> Result<Account> {
        match Command::of(source)? {
            Command::Plan => return self.plan(source),
            Command::Declare { query, .. } | Command::Lock { query, .. } => {
                return self.plan(&query);
            }
            Command::CopyOut(copy) => return self.plan(&copy.query(&self.rehearsal.catalog)?),
            Command::CopyIn(copy) => {
                let encoding =
                    if copy.is_utf8 { Default::default() } else { self.settings.encoding() };
                let data = encoding.decode(Bytes::copy_from_slice(data))?;
                return self.rehearsal.load(&copy, &data, self.settings.environment());
            }
            Command::Prepare { name, statement, .. } => {
                let account = self.plan(&statement);
                self.prepared.insert(name, statement);
                return account;
            }
            Command::Execute { name, arguments } => {
                let Some(statement) = self.prepared.get(&name) else {
                    fail!(UNDEFINED_STATEMENT, "there is no prepared statement \"{name}\"")
                };
                let arguments = Vec::from_iter(arguments.iter().map(|sql| format!("({sql})")));
                return self.plan(&statement.filled(&arguments)?);
            }
            Command::Configure(configure) => return self.configure(&configure),
            Command::Maintenance { .. } => return Ok(self.rehearsal.maintenance()),
            Command::Show(name)
                if self.settings.get(&name).is_none() && name != "transaction_read_only" =>
            {
                return self.plan(&Source::whole(
                    "SELECT setting FROM pg_catalog.pg_settings",
                    Dialect::Postgres,
                )?);
            }
            Command::Begin { .. } => self.begin(),
            Command::Commit { chain } => self.end(true, chain),
            Command::Rollback { chain } => self.end(false, chain),
            Command::Savepoint(name) => self.rehearsal.savepoint(&name)?,
            Command::Release(name) => self.rehearsal.release(&name)?,
            Command::RollbackTo(name) => self.rehearsal.roll_back_to(&name)?,
            Command::Set { name, value, local } => self.set(&name, value.as_deref(), local)?,
            Command::SetDefaults(modes) => {
                defaults_for(modes)
                    .try_for_each(|(name, value)| self.set(name, Some(value), false))?;
            }
            Command::Reset(Some(name)) => self.set(&name, None, false)?,
            Command::Reset(None) | Command::DiscardAll => {
                self.settings = self.defaults.clone();
                self.afterwards
                    .iter_mut()
                    .for_each(|[_, lasting]| *lasting = self.defaults.clone());
            }
            Command::Show(_)
            | Command::ShowHrdb(_)
            | Command::SetTransaction(_)
            | Command::DiscardSequences
            | Command::Fetch { .. }
            | Command::Close(_)
            | Command::Deallocate(_)
            | Command::Idle { .. } => {}
        }
        Ok(Account::default())
    }

    fn plan(&mut self, source: &Source) -> Result<Account> {
        self.rehearsal.run(source, self.settings.environment())
    }

    fn begin(&mut self) {
        self.rehearsal.begin();
        self.afterwards.get_or_insert_with(|| [self.settings.clone(), self.settings.clone()]);
    }

    fn end(&mut self, commit: bool, chain: bool) {
        self.rehearsal.end(commit, false);
        if let Some([before, lasting]) = self.afterwards.take() {
            self.settings = if commit { lasting } else { before };
            if chain {
                self.begin();
            }
        }
    }

    fn set(&mut self, name: &str, value: Option<&str>, local: bool) -> Result<()> {
        if name == "transaction_read_only" {
            return Ok(());
        }
        let value =
            value.or(self.defaults.get(name).map(|(_, default)| default)).unwrap_or_default();
        match &mut self.afterwards {
            Some([_, lasting]) if !local => drop(lasting.set(name, value)?),
            None if local => return self.settings.clone().set(name, value).map(drop),
            _ => {}
        }
        self.settings.set(name, value).map(drop)
    }

    fn configure(&mut self, configure: &Configure) -> Result<Account> {
        let account = self.plan(&configure.arguments)?;
        let literals = configure.arguments.cast_literals();
        let Some(literals) = literals else {
            return Ok(
                account.doubting("the setting is computed, so it is neither checked nor followed")
            );
        };
        for [name, value, local] in literals.as_chunks().0 {
            self.set(
                &name.to_lowercase(),
                Some(value),
                hrdb_translators::parse_bool(local) == Some(true),
            )?;
        }
        Ok(account)
    }
}
