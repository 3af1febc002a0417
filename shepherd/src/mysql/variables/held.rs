//! What SET changes: each value is checked, and what follows from it is worked out at once.

use std::collections::BTreeMap;
use std::time::Duration;

use hrdb_protocol::Isolation;
use hrdb_translators::{Environment, Level, Result, SqlError, code, parse_bool};
use hrdb_wire::mysql::Charset;

use crate::mysql::system_variables::{KNOWN, Rule, USUAL_MODES, collation, lists, modes};
use crate::session::Timeouts;
use crate::session::sight::served;

const MAX_VALUE_BYTES: usize = 1024;

#[derive(Clone)]
pub(super) struct Held {
    pub(super) system: BTreeMap<&'static str, String>,
    /// As SQL.
    pub(super) user: BTreeMap<String, String>,
    /// Functions whose value is the connection's own, as SQL.
    pub(super) identity: [(&'static [&'static str], String); 4],
    pub(super) read_only_user: bool,
    pub(super) isolation: Isolation,
    /// As it was asked for. What is shown is what is served.
    pub(super) level: Level,
    pub(super) name: String,
    pub(super) environment: Environment,
    /// The same, for when the collation matters.
    pub(super) unusual_environment: Environment,
    pub(super) timeouts: Timeouts,
}

impl Held {
    pub(super) fn set(&mut self, name: &str, text: Option<&str>) -> Result<()> {
        let Some(&(name, default, rule)) = KNOWN.iter().find(|(known, ..)| *known == name) else {
            return Err(SqlError::refused(
                format_args!("setting the variable {name}"),
                "it would not reach the replicas",
            ));
        };
        let invalid = || {
            SqlError::new(
                code::BAD_PARAMETER,
                format!(
                    "Variable '{name}' can't be set to the value of '{}'",
                    text.unwrap_or("NULL")
                ),
            )
        };
        let Some(text) = text.filter(|text| text.len() <= MAX_VALUE_BYTES) else {
            return if rule == Rule::Charset { Ok(()) } else { Err(invalid()) };
        };
        let unalike = || {
            SqlError::refused(
                format_args!("{name} = '{text}'"),
                "it cannot be served alike by every replica",
            )
        };
        let is_offset = matches!(
            text.as_bytes(),
            [b'+' | b'-', b'0' | b'1', b'0'..=b'9', b':', b'0'..=b'5', b'0'..=b'9']
        ) && &text[1..] < "13:00";
        let value = match rule {
            Rule::Ignored => return Ok(()),
            Rule::Fixed
                if text.eq_ignore_ascii_case(default)
                    || parse_bool(text)
                        .is_some_and(|switch| Some(switch) == parse_bool(default)) =>
            {
                return Ok(());
            }
            Rule::Level => {
                return Level::named(text).map(|it| self.set_level(it)).ok_or_else(invalid);
            }
            Rule::Switch => {
                return parse_bool(text)
                    .map(|switch| self.set_switch(name, switch))
                    .ok_or_else(invalid);
            }
            // Results as they are stored, which a dump asks for, are in UTF-8.
            Rule::Charset if text.eq_ignore_ascii_case("binary") => return Ok(()),
            Rule::Charset => {
                return Charset::named(text)
                    .map(|charset| self.set_charset(charset))
                    .ok_or_else(unalike);
            }
            Rule::Collation => collation(text).ok_or_else(unalike)?,
            Rule::Modes => modes(text).ok_or_else(unalike)?,
            Rule::Zone if text.eq_ignore_ascii_case("utc") => "+00:00".into(),
            Rule::Zone if is_offset || text.eq_ignore_ascii_case("system") => text.to_uppercase(),
            Rule::Seconds => text
                .parse()
                .ok()
                .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok())
                .map(|_| text.into())
                .ok_or_else(invalid)?,
            Rule::Count => text.parse::<u64>().map_err(|_| invalid())?.to_string(),
            Rule::Any => text.into(),
            Rule::Fixed | Rule::Zone => return Err(unalike()),
        };
        self.system.insert(name, value);
        Ok(())
    }

    pub(super) fn set_switch(&mut self, name: &'static str, on: bool) {
        let names = if name.ends_with("read_only") {
            &["tx_read_only", "transaction_read_only"][..]
        } else {
            &[name]
        };
        self.system.extend(names.iter().map(|name| (*name, if on { "ON" } else { "OFF" }.into())));
    }

    pub(super) fn set_level(&mut self, level: Level) {
        let shown = served(level, self.isolation).name().to_uppercase().replace(' ', "-");
        self.system.extend(["tx_isolation", "transaction_isolation"].map(|it| (it, shown.clone())));
        self.level = level;
    }

    pub(super) fn set_charset(&mut self, charset: Charset) {
        self.system.extend(
            ["character_set_client", "character_set_results"]
                .map(|name| (name, charset.name().into())),
        );
    }

    /// Works out what the planner and MariaDB are to be told.
    pub(super) fn derive(&mut self) {
        let [modes, zone, checks, longest] =
            ["sql_mode", "time_zone", "foreign_key_checks", "group_concat_max_len"]
                .map(|name| self.system[name].as_str());
        let collation = &self.system["collation_connection"];
        let zone = if zone == "SYSTEM" { "+00:00" } else { zone };
        let has_usual_modes =
            modes.contains("STRICT_") && modes.split(',').all(|mode| lists(USUAL_MODES, mode));
        self.environment.unusual = !has_usual_modes || zone != "+00:00" || checks != "ON";
        self.environment.joined_bytes = longest.parse().ok();
        self.environment.assignments = format!(
            "sql_mode = '{modes}', time_zone = '{zone}', foreign_key_checks = {checks}, \
                     group_concat_max_len = {longest}, collation_connection = {collation}"
        )
        .into();
        self.unusual_environment = Environment { unusual: true, ..self.environment.clone() };
        let seconds =
            |name: &str| Duration::from_secs_f64(self.system[name].parse().unwrap_or(0.0));
        self.timeouts = Timeouts {
            statement: seconds("max_statement_time"),
            lock: seconds("innodb_lock_wait_timeout"),
            idle: Duration::ZERO,
        };
    }
}
