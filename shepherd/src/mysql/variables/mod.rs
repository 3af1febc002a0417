//! A connection's variables. The shepherd holds them, and writes their values into statements.
//! Those that change what a statement means go to MariaDB with each statement.

mod held;

use std::collections::BTreeMap;
use std::sync::Arc;

use hrdb_translators::mysql::{self, Reference, USUAL_COLLATION, Variable};
use hrdb_translators::{Environment, Field, Level, Modes, MysqlForm, Result, Source, fail};
use hrdb_wire::mysql::Charset;

use self::held::Held;
use super::system_variables::KNOWN;
use crate::config::{Config, User};
use crate::session::sight::default_level;
use crate::session::{Completion, Settings, Timeouts};

/// The version of MariaDB whose behaviour the translators follow.
pub(super) const VERSION: &str = "10.11.0-MariaDB-HRDB";

const MAX_USER_BYTES: usize = 1 << 20;

#[derive(Clone)]
pub(super) struct Variables {
    held: Arc<Held>,
    last_insert_id: u64,
    row_count: i64,
    found_rows: u64,
    /// The present statement's meaning depends on a collation that the binder does not know.
    collation_matters: bool,
    /// From SET TRANSACTION, for the next transaction only.
    next_modes: Modes,
}

impl Variables {
    pub(super) fn at_login(
        config: &Config,
        user: &User,
        id: u32,
        found_rows: bool,
        charset: Charset,
    ) -> Self {
        let mut system: BTreeMap<&str, String> =
            KNOWN.iter().map(|(name, default, _)| (*name, (*default).into())).collect();
        system.insert("max_allowed_packet", config.limits.message_bytes.to_string());
        let identity: [(&[&str], String); 4] = [
            (&["database", "schema"], mysql::quote(&config.database)),
            (
                &["user", "current_user", "session_user", "system_user"],
                mysql::quote(&format!("{}@%", user.name)),
            ),
            (&["connection_id"], id.to_string()),
            (&["version"], mysql::quote(VERSION)),
        ];
        let mut held = Held {
            system,
            user: BTreeMap::new(),
            identity,
            read_only_user: user.read_only,
            isolation: config.isolation,
            level: Level::default(),
            name: user.name.clone(),
            environment: Environment { counts_matches: found_rows, ..Environment::default() },
            unusual_environment: Environment::default(),
            timeouts: Timeouts::default(),
        };
        held.set_charset(charset);
        held.set_level(default_level(config.isolation));
        held.derive();
        Self {
            held: Arc::new(held),
            last_insert_id: 0,
            row_count: 0,
            found_rows: 0,
            collation_matters: false,
            next_modes: Modes::default(),
        }
    }

    /// As SHOW VARIABLES gives it.
    pub(super) fn shown(&self, name: &str) -> Option<&str> {
        self.held.system.get(name).map(String::as_str)
    }

    pub(super) fn system(&self, variable: &Variable) -> Option<&str> {
        if let Variable::System(name) = variable { self.shown(name) } else { None }
    }

    /// As SQL, if the shepherd holds it.
    pub(super) fn value_of(&self, reference: &Reference) -> Option<String> {
        Some(match reference {
            Reference::Function("last_insert_id") => self.last_insert_id.to_string(),
            Reference::Variable(Variable::System(name))
                if name == "last_insert_id" || name == "identity" =>
            {
                self.last_insert_id.to_string()
            }
            Reference::Function("row_count") => self.row_count.to_string(),
            Reference::Function("found_rows") => self.found_rows.to_string(),
            Reference::Function(name) => {
                self.held.identity.iter().find(|(names, _)| names.contains(name))?.1.clone()
            }
            Reference::Variable(Variable::User(name)) => {
                self.held.user.get(name).map_or("NULL", String::as_str).into()
            }
            Reference::Variable(variable) => match self.system(variable)? {
                switch @ ("ON" | "OFF") => u8::from(switch == "ON").to_string(),
                number if number.parse::<u64>().is_ok() => number.into(),
                text => mysql::quote(text),
            },
            Reference::Parameter { .. } => return None,
        })
    }

    /// `text` is `None` for NULL.
    pub(super) fn set(
        &mut self,
        variable: &Variable,
        text: Option<&str>,
        literal: String,
    ) -> Result<()> {
        let held = Arc::make_mut(&mut self.held);
        match variable {
            Variable::System(name) => held.set(name, text).map(|()| held.derive()),
            Variable::User(name) => {
                held.user.insert(name.clone(), literal);
                if held
                    .user
                    .iter()
                    .map(|(name, value)| name.len() + value.len() + size_of::<[String; 2]>())
                    .sum::<usize>()
                    > MAX_USER_BYTES
                {
                    fail!(
                        LIMIT_EXCEEDED,
                        "a connection's user variables may hold at most {MAX_USER_BYTES} bytes"
                    );
                }
                Ok(())
            }
        }
    }

    pub(super) fn prepare_for(&mut self, source: &Source) {
        self.collation_matters = self.held.system["collation_connection"] != USUAL_COLLATION
            && source.compares_literals();
    }

    /// Remembers what ROW_COUNT(), FOUND_ROWS() and LAST_INSERT_ID() are to say of a statement.
    pub(super) fn note(&mut self, completion: Option<&Completion>, skipped_rows: u64) {
        if let Some(Completion { fields: Some(_), results, .. }) = completion {
            self.found_rows =
                results.count.saturating_add(if results.count > 0 { skipped_rows } else { 0 });
        }
        self.row_count = completion
            .filter(|completion| completion.fields.is_none())
            .map_or(-1, |completion| completion.results.count as i64);
        self.last_insert_id = completion
            .and_then(|completion| completion.generated_key)
            .unwrap_or(self.last_insert_id);
    }

    /// Takes another's variables, and keeps what is known of the last statement.
    pub(super) fn restore_variables(&mut self, other: &Self) {
        self.held = other.held.clone();
    }

    pub(super) fn select_limit(&self) -> u64 {
        self.held.system["sql_select_limit"].parse().unwrap_or(u64::MAX)
    }

    pub(super) fn autocommit(&self) -> bool {
        self.held.system["autocommit"] == "ON"
    }

    pub(super) fn charset(&self) -> Charset {
        Charset::named(&self.held.system["character_set_client"]).unwrap_or_default()
    }

    pub(super) fn set_modes(&mut self, modes: Modes, lasting: bool) {
        if lasting {
            let held = Arc::make_mut(&mut self.held);
            modes.read_only.into_iter().for_each(|on| held.set_switch("tx_read_only", on));
            modes.level.into_iter().for_each(|level| held.set_level(level));
        } else {
            self.next_modes = modes.or(self.next_modes);
        }
    }

    pub(super) fn forget_next_transactions_mode(&mut self) {
        self.next_modes = Modes::default();
    }
}

impl Settings for Variables {
    fn environment(&self) -> &Environment {
        if self.collation_matters { &self.held.unusual_environment } else { &self.held.environment }
    }

    fn timeouts(&self) -> Timeouts {
        self.held.timeouts
    }

    fn user(&self) -> &str {
        &self.held.name
    }

    fn carried(&self, name: &str) -> String {
        self.value_of(&Reference::Variable(Variable::named(name))).unwrap_or_default()
    }

    fn carry_back(&mut self, name: &str, value: Option<&[u8]>, field: &Field) -> Result<()> {
        let (text, literal) = as_text_and_sql(value, Some(field));
        match Variable::named(name) {
            Variable::System(_) => {
                self.last_insert_id = literal.parse().unwrap_or(self.last_insert_id)
            }
            user => self.set(&user, text.as_deref(), literal)?,
        }
        Ok(())
    }

    fn is_read_only_user(&self) -> bool {
        self.held.read_only_user
    }

    fn read_only_by_default(&self) -> bool {
        self.next_modes.read_only.unwrap_or(self.held.system["tx_read_only"] == "ON")
    }

    fn level_by_default(&self) -> Level {
        self.next_modes.level.unwrap_or(self.held.level)
    }
}

/// A result's value, for a variable to hold.
pub(super) fn as_text_and_sql(
    cell: Option<&[u8]>,
    field: Option<&Field>,
) -> (Option<String>, String) {
    const NUMBERS: [u8; 6] = [
        MysqlForm::TINY,
        MysqlForm::SHORT,
        MysqlForm::LONG,
        MysqlForm::INT24,
        MysqlForm::LONGLONG,
        MysqlForm::DECIMAL,
    ];
    let Some(bytes) = cell else { return (None, "NULL".into()) };
    let Ok(text) = std::str::from_utf8(bytes) else {
        return (None, format!("x'{}'", hex::encode(bytes)));
    };
    let code = field.map_or(MysqlForm::NULL, |field| field.mysql().code);
    let literal = match text.parse::<f64>() {
        Ok(_) if NUMBERS.contains(&code) => text.into(),
        Ok(float) if matches!(code, MysqlForm::FLOAT | MysqlForm::DOUBLE) => format!("{float:e}"),
        _ => mysql::quote(text),
    };
    (Some(text.into()), literal)
}
