//! A connection's settings. Only the time zone reaches the replicas, so any other setting that
//! could change an answer is held to the value that they all run with.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use hrdb_translators::{Result, SERVER_VERSION, SqlError, Zone, code, fail, parse_bool};

use crate::config::User;
use crate::session;

const MAX_VALUE_BYTES: usize = 256;

enum Rule {
    /// It changes no answer.
    Any,
    /// Only values that are made of these words mean the same as the default.
    Only(&'static [&'static str]),
    /// Whatever is asked for, the default is what is served.
    Ignored,
    Switch,
    Encoding,
    Zone,
    Timeout,
}

/// Name, default, what may be set, and whether the client is told of each change.
const KNOWN: [(&str, &str, Rule, bool); 33] = [
    ("application_name", "", Rule::Any, true),
    ("client_encoding", "UTF8", Rule::Encoding, true),
    ("DateStyle", "ISO, MDY", Rule::Only(&["iso", "mdy", "us"]), true),
    ("default_transaction_read_only", "off", Rule::Switch, true),
    ("in_hot_standby", "off", Rule::Only(&[]), true),
    ("integer_datetimes", "on", Rule::Only(&[]), true),
    ("IntervalStyle", "postgres", Rule::Only(&["postgres"]), true),
    ("is_superuser", "off", Rule::Only(&[]), true),
    ("server_encoding", "UTF8", Rule::Only(&[]), true),
    ("server_version", SERVER_VERSION, Rule::Only(&[]), true),
    ("session_authorization", "", Rule::Only(&[]), true),
    ("standard_conforming_strings", "on", Rule::Only(&["on", "true"]), true),
    ("TimeZone", "UTC", Rule::Zone, true),
    ("bytea_output", "hex", Rule::Only(&["hex"]), false),
    ("check_function_bodies", "on", Rule::Ignored, false),
    ("client_min_messages", "notice", Rule::Any, false),
    ("default_table_access_method", "heap", Rule::Only(&["heap"]), false),
    ("default_tablespace", "", Rule::Only(&[]), false),
    ("default_transaction_isolation", "serializable", Rule::Ignored, false),
    ("escape_string_warning", "on", Rule::Any, false),
    ("extra_float_digits", "1", Rule::Only(&["1", "2", "3"]), false),
    ("idle_in_transaction_session_timeout", "0", Rule::Only(&["0"]), false),
    ("jit", "on", Rule::Any, false),
    ("lock_timeout", "0", Rule::Only(&["0"]), false),
    ("maintenance_work_mem", "64MB", Rule::Any, false),
    ("max_identifier_length", "63", Rule::Only(&[]), false),
    ("row_security", "on", Rule::Any, false),
    ("search_path", "\"$user\", public", Rule::Only(&["$user", "public", "pg_catalog"]), false),
    ("server_version_num", "150000", Rule::Only(&[]), false),
    ("statement_timeout", "0", Rule::Timeout, false),
    ("synchronous_commit", "on", Rule::Ignored, false),
    ("transaction_isolation", "serializable", Rule::Ignored, false),
    ("work_mem", "4MB", Rule::Any, false),
];

/// Cheap to copy, since each transaction and savepoint remembers them.
#[derive(Clone)]
pub(super) struct Settings(Arc<Values>);

#[derive(Clone)]
struct Values {
    text: BTreeMap<&'static str, String>,
    zone: Zone,
    statement_timeout: Duration,
    read_only_user: bool,
}

impl Settings {
    /// `parameters` are those of the start-up packet, but for the user and the database.
    pub(super) fn at_startup(user: &User, parameters: &[(String, String)]) -> Result<Self> {
        let mut text: BTreeMap<&str, String> =
            KNOWN.iter().map(|(name, default, ..)| (*name, (*default).into())).collect();
        text.insert("session_authorization", user.name.clone());
        let mut settings = Self(Arc::new(Values {
            text,
            zone: Zone::UTC,
            statement_timeout: Duration::ZERO,
            read_only_user: user.read_only,
        }));
        for (name, value) in parameters {
            if name != "options" {
                settings.set(name, value)?;
                continue;
            }
            // A backslash keeps a blank inside a value.
            for option in
                value.replace("\\ ", "\0").split_ascii_whitespace().filter(|option| *option != "-c")
            {
                let option = option.replace('\0', " ");
                let Some((name, value)) =
                    option.trim_start_matches("--").trim_start_matches("-c").split_once('=')
                else {
                    fail!(
                        SYNTAX,
                        "invalid start-up option \"{option}\": write it as -c name=value"
                    );
                };
                settings.set(&name.replace('-', "_"), value)?;
            }
        }
        Ok(settings)
    }

    /// The setting's own spelling, and its value.
    pub(super) fn get(&self, name: &str) -> Result<(&'static str, &str)> {
        let (name, ..) = known(name)?;
        Ok((name, &self.0.text[name]))
    }

    pub(super) fn set(&mut self, name: &str, value: &str) -> Result<()> {
        let (name, _, rule, _) = known(name)?;
        let value = &value[..value.floor_char_boundary(MAX_VALUE_BYTES)];
        let values = Arc::make_mut(&mut self.0);
        let unalike = || {
            SqlError::refused(
                format_args!("{name} = '{value}'"),
                "every connection is served with the default",
            )
        };
        let text = match rule {
            _ if value == values.text[name] => return Ok(()),
            Rule::Any => value,
            Rule::Ignored => return Ok(()),
            Rule::Only(allowed) => {
                let lowered = value.to_ascii_lowercase();
                let words: Vec<&str> =
                    lowered.split([',', ' ', '"']).filter(|word| !word.is_empty()).collect();
                let finds_tables = *name != "search_path" || words.contains(&"public");
                let is_alike = finds_tables
                    && !words.is_empty()
                    && words.iter().all(|word| allowed.contains(word));
                return if is_alike { Ok(()) } else { Err(unalike()) };
            }
            Rule::Switch => {
                if truth(name, value)? {
                    "on"
                } else {
                    "off"
                }
            }
            // With SQL_ASCII, PostgreSQL too converts nothing and checks for UTF-8.
            Rule::Encoding => match value
                .to_ascii_uppercase()
                .replace(|c: char| !c.is_ascii_alphanumeric(), "")
                .as_str()
            {
                "UTF8" | "UNICODE" => "UTF8",
                "SQLASCII" => "SQL_ASCII",
                _ => return Err(unalike()),
            },
            Rule::Zone => {
                values.zone = Zone::named(value)?;
                if values.zone.is_utc() { value } else { values.zone.name() }
            }
            Rule::Timeout => {
                values.statement_timeout = duration(value).ok_or_else(|| invalid(name, value))?;
                value
            }
        };
        values.text.insert(name, text.into());
        Ok(())
    }

    /// What a client that knows of the `old` settings has to be told.
    pub(super) fn changes<'s>(
        &'s self,
        old: Option<&'s Self>,
    ) -> impl Iterator<Item = (&'static str, &'s str)> {
        let candidates =
            if old.is_some_and(|old| Arc::ptr_eq(&old.0, &self.0)) { &[][..] } else { &KNOWN };
        let reported = candidates
            .iter()
            .filter(|(.., reported)| *reported)
            .map(|(name, ..)| (*name, self.0.text[name].as_str()));
        reported.filter(move |(name, value)| old.is_none_or(|old| old.0.text[name] != *value))
    }

    pub(super) fn wants_notices(&self) -> bool {
        !["warning", "error"]
            .iter()
            .any(|level| self.0.text["client_min_messages"].eq_ignore_ascii_case(level))
    }
}

impl session::Settings for Settings {
    fn zone(&self) -> &Zone {
        &self.0.zone
    }

    fn statement_timeout(&self) -> Duration {
        self.0.statement_timeout
    }

    fn is_read_only_user(&self) -> bool {
        self.0.read_only_user
    }

    fn read_only_by_default(&self) -> bool {
        self.0.read_only_user || self.0.text["default_transaction_read_only"] == "on"
    }

    fn restore(&mut self, earlier: &Self) {
        self.clone_from(earlier);
    }
}

fn known(name: &str) -> Result<&'static (&'static str, &'static str, Rule, bool)> {
    let found = KNOWN.iter().find(|(known, ..)| known.eq_ignore_ascii_case(name));
    found.ok_or_else(|| {
        SqlError::refused(format_args!("the setting \"{name}\""), "it would not reach the replicas")
    })
}

pub(super) fn truth(name: &str, value: &str) -> Result<bool> {
    parse_bool(value).ok_or_else(|| invalid(name, value))
}

fn duration(text: &str) -> Option<Duration> {
    let (count, unit) =
        text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let (_, millis) = [("", 1), ("ms", 1), ("s", 1000), ("min", 60_000), ("h", 3_600_000)]
        .into_iter()
        .find(|(name, _)| *name == unit.trim())?;
    Some(Duration::from_millis(u64::from(count.parse::<u32>().ok()?) * millis))
}

fn invalid(name: &str, value: &str) -> SqlError {
    SqlError::new(
        code::BAD_PARAMETER,
        format!("invalid value for parameter \"{name}\": \"{value}\""),
    )
}
