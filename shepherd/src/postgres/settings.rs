//! A connection's settings. The shepherd holds them, and those that change an answer go to the
//! replicas with each statement, so that none outlives it there.

use std::collections::BTreeMap;
use std::sync::Arc;

use hrdb_protocol::Isolation;
use hrdb_translators::{
    Environment, FORWARDED_SETTINGS, Level, Modes, Result, SqlError, Zone, code, fail, parse_bool,
};
use hrdb_wire::postgres::Encoding;

use super::known_settings::{KNOWN, Rule, TUNING, known};
use super::setting_values::{date_style, duration, offset_minutes, shown_duration};
use crate::config::{Config, User};
use crate::session::sight::{default_level, served};
use crate::session::{self, Timeouts};

const MAX_BYTES: usize = 64 << 10;

/// Cheap to copy, since each transaction and savepoint remembers them.
#[derive(Clone)]
pub(super) struct Settings(Arc<Values>);

#[derive(Clone, Default)]
struct Values {
    /// Those that have been set, by their names in lower case.
    changed: BTreeMap<String, String>,
    environment: Environment,
    encoding: Encoding,
    timeouts: Timeouts,
    read_only_user: bool,
    isolation: Isolation,
    /// As it was asked for. What is shown is what is served.
    level: Level,
}

impl Settings {
    /// `parameters` are those of the start-up packet, but for the user and the database.
    pub(super) fn at_startup(
        user: &User,
        config: &Config,
        parameters: &[(String, String)],
    ) -> Result<Self> {
        let own = [
            ("session_authorization", user.name.as_str()),
            ("database", &config.database),
            ("application_name", ""),
        ];
        let changed = own.map(|(name, value)| (name.into(), value.into())).into();
        let mut values = Values {
            changed,
            read_only_user: user.read_only,
            isolation: config.isolation,
            ..Values::default()
        };
        values.set_level(default_level(config.isolation));
        values.derive()?;
        let mut settings = Self(Arc::new(values));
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

    /// The setting's own spelling and its value, if the shepherd holds it.
    pub(super) fn get<'s>(&'s self, name: &'s str) -> Option<(&'s str, &'s str)> {
        let known = known(name);
        let value = self
            .0
            .changed
            .get(&name.to_lowercase())
            .map(String::as_str)
            .or(known.map(|known| known.1))?;
        Some((known.map_or(name, |known| known.0), value))
    }

    /// Returns the value as it is kept.
    pub(super) fn set(&mut self, name: &str, value: &str) -> Result<String> {
        let (name, lowered) = (name.to_lowercase(), value.to_ascii_lowercase());
        let is_free = name.contains('.') && !name.starts_with("hrdb.") && !name.starts_with("pg")
            || TUNING.iter().any(|part| name.contains(part));
        let Some(rule) = known(&name).map(|known| known.2).or(is_free.then_some(Rule::Any)) else {
            return Err(SqlError::refused(
                format_args!("the setting \"{name}\""),
                "it would not reach the replicas",
            ));
        };
        let (mut values, old) =
            (Values::clone(&self.0), self.get(&name).map_or("", |(_, old)| old));
        let unalike = || {
            SqlError::refused(
                format_args!("{name} = '{value}'"),
                "it cannot be served alike by every replica",
            )
        };
        let text = match rule {
            Rule::Any => value.into(),
            Rule::Ignored => old.into(),
            Rule::Level => values.set_level(level(&name, value)?).into(),
            Rule::Only(allowed) if value == old || allowed.contains(&&*lowered) => old.into(),
            Rule::Only(_) => return Err(unalike()),
            Rule::OneOf(allowed, _) if allowed.contains(&&*lowered) => lowered,
            Rule::OneOf(..) => return Err(invalid(&name, value)),
            Rule::Switch => if truth(&name, value)? { "on" } else { "off" }.into(),
            Rule::Encoding => {
                let unknown = || {
                    SqlError::refused(
                        format_args!("{name} = '{value}'"),
                        "use UTF8, or an encoding of one byte to a character",
                    )
                };
                values.encoding = Encoding::named(value).ok_or_else(unknown)?;
                values.encoding.name().into()
            }
            Rule::Zone if let Some(minutes) = offset_minutes(&lowered) => {
                // The name of such a zone counts the hours westwards.
                let [east, west] = if minutes < 0 { ['-', '+'] } else { ['+', '-'] };
                let clock = format!("{:02}:{:02}", minutes.abs() / 60, minutes.abs() % 60);
                let clock = clock.strip_suffix(":00").unwrap_or(&clock);
                values.environment.zone =
                    Zone::named(&format!("<{east}{}>{west}{clock}", clock.replace(':', "")))?;
                format!("<{east}{clock}>{west}{clock}")
            }
            Rule::Zone => {
                let zone = &mut values.environment.zone;
                *zone = Zone::named(value)?;
                if zone.is_utc() { value } else { zone.name() }.into()
            }
            Rule::Timeout => {
                duration(value).map(shown_duration).ok_or_else(|| invalid(&name, value))?
            }
            Rule::DateStyle => date_style(old, &lowered).ok_or_else(|| invalid(&name, value))?,
            Rule::Path if schemas(value).any(|schema| schema == "hrdb") => {
                fail!(NO_PRIVILEGE, "permission denied for schema hrdb")
            }
            Rule::Path => value.into(),
        };
        values.changed.insert(name, text.clone());
        values.derive()?;
        self.0 = Arc::new(values);
        Ok(text)
    }

    /// What a client that knows of the `old` settings has to be told.
    pub(super) fn changes<'s>(
        &'s self,
        old: Option<&'s Self>,
    ) -> impl Iterator<Item = (&'s str, &'s str)> {
        let candidates =
            if old.is_some_and(|old| Arc::ptr_eq(&old.0, &self.0)) { &[][..] } else { &KNOWN };
        let reported = candidates
            .iter()
            .filter(|(.., reported)| *reported)
            .filter_map(|(name, ..)| self.get(name));
        reported.filter(move |setting| old.is_none_or(|old| old.get(setting.0) != Some(*setting)))
    }

    pub(super) fn encoding(&self) -> Encoding {
        self.0.encoding
    }

    pub(super) fn wants_to_hear(&self, is_warning: bool) -> bool {
        let level = self.0.changed.get("client_min_messages").map_or("", String::as_str);
        (is_warning || !level.eq_ignore_ascii_case("warning"))
            && !level.eq_ignore_ascii_case("error")
    }
}

impl Values {
    /// Returns the name of the level that is served.
    fn set_level(&mut self, level: Level) -> &'static str {
        let shown = served(level, self.isolation).name();
        let names = ["default_transaction_isolation", "transaction_isolation"];
        self.changed.extend(names.map(|name| (name.into(), shown.into())));
        self.level = level;
        shown
    }

    /// Works out what the planner and the replicas are to be told.
    fn derive(&mut self) -> Result<()> {
        if self.changed.iter().map(|(name, value)| name.len() + value.len()).sum::<usize>()
            > MAX_BYTES
        {
            fail!(LIMIT_EXCEEDED, "a connection's settings may hold at most {MAX_BYTES} bytes");
        }
        let get = |name: &str| {
            self.changed.get(name).filter(|value| known(name).is_none_or(|known| known.1 != *value))
        };
        let timeout = |name: &str| get(name).and_then(|text| duration(text)).unwrap_or_default();
        self.timeouts = Timeouts {
            statement: timeout("statement_timeout"),
            lock: timeout("lock_timeout"),
            idle: timeout("idle_in_transaction_session_timeout"),
        };
        // Each replica has a user of its own, so the client's is written out.
        let own = |schema: String| {
            if schema == "$user" { self.changed["session_authorization"].clone() } else { schema }
        };
        let path: Option<Vec<String>> =
            get("search_path").map(|path| schemas(path).map(own).collect());
        let mut forwarded = BTreeMap::from_iter(
            FORWARDED_SETTINGS.into_iter().filter_map(|name| Some((name, get(name)?.clone()))),
        );
        if let Some(path) = &path {
            forwarded.insert(
                "search_path",
                Vec::from_iter(
                    path.iter().map(|schema| format!("\"{}\"", schema.replace('"', "\"\""))),
                )
                .join(", "),
            );
        }
        // These all mean the default, and drivers send them.
        forwarded.retain(|name, value| {
            *name != "extra_float_digits" || !["2", "3"].contains(&value.as_str())
        });
        let is_unusual = |(name, value): (&&str, &String)| match known(name).map(|known| known.2) {
            Some(Rule::OneOf(values, usual)) => !values[..usual].contains(&value.as_str()),
            Some(Rule::DateStyle) => !value.starts_with("ISO"),
            _ => false,
        };
        let mut visible = BTreeMap::from_iter(
            self.changed.iter().map(|(name, value)| (name.as_str(), value.as_str())),
        );
        for (name, default, ..) in KNOWN
            .iter()
            .filter(|known| ["search_path", "statement_timeout", "lock_timeout"].contains(&known.0))
        {
            visible.entry(name).or_insert(default);
        }
        self.environment = Environment {
            joined_bytes: None,
            unusual: forwarded.iter().any(is_unusual),
            search_path: path,
            assignments: if forwarded.is_empty() {
                Arc::default()
            } else {
                serde_json::json!(forwarded).to_string().into()
            },
            visible: serde_json::json!(visible).to_string().into(),
            ..self.environment.clone()
        };
        Ok(())
    }
}

impl session::Settings for Settings {
    fn environment(&self) -> &Environment {
        &self.0.environment
    }

    fn timeouts(&self) -> Timeouts {
        self.0.timeouts
    }

    fn user(&self) -> &str {
        &self.0.changed["session_authorization"]
    }

    fn is_read_only_user(&self) -> bool {
        self.0.read_only_user
    }

    fn read_only_by_default(&self) -> bool {
        self.0.read_only_user
            || self
                .0
                .changed
                .get("default_transaction_read_only")
                .is_some_and(|value| value == "on")
    }

    fn level_by_default(&self) -> Level {
        self.0.level
    }

    fn restore(&mut self, earlier: &Self) {
        self.clone_from(earlier);
    }
}

pub(super) fn level(name: &str, value: &str) -> Result<Level> {
    Level::named(value).ok_or_else(|| invalid(name, value))
}

/// The settings that SET SESSION CHARACTERISTICS stands for.
pub(super) fn defaults_for(modes: Modes) -> impl Iterator<Item = (&'static str, &'static str)> {
    let read_only =
        modes.read_only.map(|on| ("default_transaction_read_only", if on { "on" } else { "off" }));
    read_only.into_iter().chain(modes.level.map(|it| ("default_transaction_isolation", it.name())))
}

pub(super) fn truth(name: &str, value: &str) -> Result<bool> {
    parse_bool(value).ok_or_else(|| invalid(name, value))
}

fn schemas(path: &str) -> impl Iterator<Item = String> {
    let name =
        |part: &str| match part.trim().strip_prefix('"').and_then(|part| part.strip_suffix('"')) {
            Some(quoted) => quoted.replace("\"\"", "\""),
            None => part.trim().to_ascii_lowercase(),
        };
    path.split(',').map(name).filter(|schema| !schema.is_empty())
}

fn invalid(name: &str, value: &str) -> SqlError {
    SqlError::new(
        code::BAD_PARAMETER,
        format!("invalid value for parameter \"{name}\": \"{value}\""),
    )
}
