//! What every driver's errors mean. The rest is each [`Profile`]'s to say.

use hrdb_translators::{Engine, SqlError, code};
use odbc_api::Error;

use super::profile::Profile;
use crate::{Failure, Stop};

pub(super) struct Diagnostic {
    pub(super) state: String,
    /// The engine's own number for it.
    pub(super) number: i32,
    pub(super) message: String,
}

impl Diagnostic {
    pub(super) fn of(error: &Error) -> Self {
        let Error::Diagnostics { record, .. } = error else {
            return Self { state: "HY000".into(), number: 0, message: error.to_string() };
        };
        // Each layer puts its name in front, in brackets.
        let text = String::from_utf8_lossy(&record.message);
        let mut message = text.trim_end_matches(['\0', '\n', ' ']);
        while let Some((_, rest)) = message.strip_prefix('[').and_then(|m| m.split_once(']')) {
            message = rest.trim_start();
        }
        let state = String::from_utf8_lossy(&record.state.0).into();
        Self { state, number: record.native_error, message: message.replace('\n', " ") }
    }

    pub(super) fn class(&self) -> &str {
        self.state.get(..2).unwrap_or_default()
    }

    pub(super) fn declined(&self, engine: Engine, code: &'static str) -> Failure {
        let message = format!("{engine} could not finish: {} ({})", self.message, self.state);
        Failure::Declined(SqlError::new(code, message))
    }

    pub(super) fn lost(&self) -> Failure {
        Failure::Lost(format!("{} ({})", self.message, self.state))
    }
}

pub(super) fn classify(profile: &dyn Profile, error: &Error) -> Stop {
    let diagnostic = Diagnostic::of(error);
    match (diagnostic.class(), &*diagnostic.state) {
        // The link has failed or timed out, or it is not known whether the statement completed.
        ("08", _) | (_, "HYT01" | "40003") => diagnostic.lost().into(),
        (_, "HY008") => interrupted().into(),
        _ => profile.classify(&diagnostic).map_or_else(Stop::Failure, Stop::Answer),
    }
}

pub(super) fn interrupted() -> Failure {
    Failure::Declined(SqlError::new(code::CANCELED, "the statement was interrupted"))
}

pub(super) fn unreachable(error: &Error) -> Failure {
    let Diagnostic { state, message, .. } = Diagnostic::of(error);
    let is_missing = ["IM002", "IM003"].contains(&&*state) || message.starts_with("Can't open lib");
    Failure::Lost(if is_missing {
        format!(
            "its ODBC driver or DSN is not installed ({message}): `odbcinst -q -d` lists the drivers, and `odbcinst -q -s` the DSNs"
        )
    } else {
        format!("{message} ({state})")
    })
}
