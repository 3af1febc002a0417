//! The settings that a connection can read, and what it may set them to.

use hrdb_translators::SERVER_VERSION;

#[derive(Clone, Copy)]
pub(super) enum Rule {
    /// It changes no answer.
    Any,
    /// Only these values, or the default.
    Only(&'static [&'static str]),
    /// One of these. The binder knows what statements mean under the first so many.
    OneOf(&'static [&'static str], usize),
    /// Whatever is asked for, the default is what is served.
    Ignored,
    Level,
    Switch,
    Encoding,
    Zone,
    Timeout,
    DateStyle,
    Path,
}

/// Name, default, what may be set, and whether the client is told of each change.
pub(super) const KNOWN: [(&str, &str, Rule, bool); 38] = [
    ("application_name", "", Rule::Any, true),
    ("client_encoding", "UTF8", Rule::Encoding, true),
    ("DateStyle", "ISO, MDY", Rule::DateStyle, true),
    ("default_transaction_read_only", "off", Rule::Switch, true),
    ("in_hot_standby", "off", Rule::Only(&[]), true),
    ("integer_datetimes", "on", Rule::Only(&[]), true),
    (
        "IntervalStyle",
        "postgres",
        Rule::OneOf(&["postgres", "iso_8601", "postgres_verbose", "sql_standard"], 3),
        true,
    ),
    ("is_superuser", "off", Rule::Only(&[]), true),
    ("server_encoding", "UTF8", Rule::Only(&[]), true),
    ("server_version", SERVER_VERSION, Rule::Only(&[]), true),
    ("session_authorization", "", Rule::Only(&[]), true),
    ("standard_conforming_strings", "on", Rule::Only(&["true"]), true),
    ("TimeZone", "UTC", Rule::Zone, true),
    ("bytea_output", "hex", Rule::OneOf(&["hex", "escape"], 1), false),
    ("check_function_bodies", "on", Rule::Switch, false),
    ("client_min_messages", "notice", Rule::Any, false),
    ("database", "", Rule::Only(&[]), false),
    ("default_table_access_method", "heap", Rule::Only(&[]), false),
    ("default_tablespace", "", Rule::Only(&[]), false),
    (
        "default_text_search_config",
        "pg_catalog.english",
        Rule::OneOf(&["pg_catalog.english", "pg_catalog.simple", "english", "simple"], 4),
        false,
    ),
    ("default_transaction_deferrable", "off", Rule::Switch, false),
    ("default_transaction_isolation", "serializable", Rule::Level, false),
    ("default_with_oids", "off", Rule::Only(&["false"]), false),
    ("escape_string_warning", "on", Rule::Switch, false),
    ("extra_float_digits", "1", Rule::OneOf(&["1", "2", "3", "0", "-1", "-2", "-3"], 3), false),
    ("idle_in_transaction_session_timeout", "0", Rule::Timeout, false),
    ("lock_timeout", "0", Rule::Timeout, false),
    ("max_identifier_length", "63", Rule::Only(&[]), false),
    ("restrict_nonsystem_relation_kind", "", Rule::Any, false),
    ("role", "none", Rule::Only(&[]), false),
    ("row_security", "on", Rule::Switch, false),
    ("search_path", "\"$user\", public", Rule::Path, false),
    ("server_version_num", "150000", Rule::Only(&[]), false),
    ("statement_timeout", "0", Rule::Timeout, false),
    ("synchronous_commit", "on", Rule::Ignored, false),
    ("transaction_isolation", "serializable", Rule::Ignored, false),
    ("transaction_timeout", "0", Rule::Only(&[]), false),
    ("xmloption", "content", Rule::OneOf(&["content", "document"], 2), false),
];

/// Settings with these in their names only tune a server. They are accepted, and stay here.
pub(super) const TUNING: [&str; 10] = [
    "enable_",
    "_cost",
    "_mem",
    "jit",
    "parallel",
    "_collapse_",
    "synchronize_",
    "plan_cache",
    "statistics",
    "tcp_",
];

pub(super) fn known(name: &str) -> Option<&'static (&'static str, &'static str, Rule, bool)> {
    KNOWN.iter().find(|(known, ..)| known.eq_ignore_ascii_case(name))
}
