//! The system variables that a connection can read, and what it may set them to.

use hrdb_translators::mysql::{SQL_MODE, USUAL_COLLATION};

use super::variables::VERSION;

/// With one of the first two and any of the rest, statements mean what the binder takes them to.
pub(super) const USUAL_MODES: &str = "STRICT_TRANS_TABLES STRICT_ALL_TABLES ERROR_FOR_DIVISION_BY_ZERO NO_AUTO_CREATE_USER NO_ENGINE_SUBSTITUTION \
    NO_ZERO_DATE NO_ZERO_IN_DATE IGNORE_SPACE";
/// Only MariaDB runs statements under these. Any other mode changes how a statement is read.
const OTHER_MODES: &str = "TRADITIONAL ONLY_FULL_GROUP_BY NO_AUTO_VALUE_ON_ZERO ALLOW_INVALID_DATES NO_UNSIGNED_SUBTRACTION NO_DIR_IN_CREATE";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Rule {
    /// It changes no answer.
    Any,
    /// Whatever is asked for, the default is what is served.
    Ignored,
    Fixed,
    Level,
    Switch,
    Charset,
    Collation,
    Modes,
    Zone,
    Seconds,
    Count,
}

pub(super) const KNOWN: [(&str, &str, Rule); 44] = [
    ("auto_increment_increment", "1", Rule::Fixed),
    ("autocommit", "ON", Rule::Switch),
    ("character_set_client", "utf8mb4", Rule::Charset),
    ("character_set_connection", "utf8mb4", Rule::Ignored),
    ("character_set_database", "utf8mb4", Rule::Fixed),
    ("character_set_results", "utf8mb4", Rule::Charset),
    ("character_set_server", "utf8mb4", Rule::Fixed),
    ("collation_connection", USUAL_COLLATION, Rule::Collation),
    ("collation_database", "utf8mb4_general_ci", Rule::Fixed),
    ("collation_server", "utf8mb4_general_ci", Rule::Fixed),
    ("default_storage_engine", "InnoDB", Rule::Fixed),
    ("foreign_key_checks", "ON", Rule::Switch),
    ("group_concat_max_len", "1048576", Rule::Count),
    ("innodb_lock_wait_timeout", "0", Rule::Seconds),
    ("interactive_timeout", "28800", Rule::Any),
    ("lc_time_names", "en_US", Rule::Fixed),
    ("lock_wait_timeout", "86400", Rule::Any),
    ("lower_case_table_names", "0", Rule::Fixed),
    ("max_allowed_packet", "", Rule::Fixed),
    ("max_statement_time", "0", Rule::Seconds),
    ("net_read_timeout", "30", Rule::Any),
    ("net_write_timeout", "60", Rule::Any),
    ("note_verbosity", "basic,explain", Rule::Ignored),
    ("session_track_state_change", "OFF", Rule::Ignored),
    ("session_track_transaction_info", "OFF", Rule::Ignored),
    ("session_track_schema", "OFF", Rule::Ignored),
    ("session_track_system_variables", "", Rule::Ignored),
    ("sql_auto_is_null", "OFF", Rule::Fixed),
    ("sql_mode", SQL_MODE, Rule::Modes),
    ("sql_notes", "ON", Rule::Ignored),
    ("sql_quote_show_create", "ON", Rule::Fixed),
    ("sql_safe_updates", "OFF", Rule::Fixed),
    ("sql_select_limit", "18446744073709551615", Rule::Count),
    ("sql_warnings", "OFF", Rule::Ignored),
    ("system_time_zone", "UTC", Rule::Fixed),
    ("time_zone", "SYSTEM", Rule::Zone),
    ("transaction_isolation", "SERIALIZABLE", Rule::Level),
    ("transaction_read_only", "OFF", Rule::Switch),
    ("tx_isolation", "SERIALIZABLE", Rule::Level),
    ("tx_read_only", "OFF", Rule::Switch),
    ("unique_checks", "ON", Rule::Ignored),
    ("version", VERSION, Rule::Fixed),
    ("version_comment", "HRDB", Rule::Fixed),
    ("wait_timeout", "28800", Rule::Any),
];

pub(super) fn lists(list: &str, mode: &str) -> bool {
    list.split_ascii_whitespace().any(|known| known == mode)
}

/// Each mode once, if all are allowed.
pub(super) fn modes(text: &str) -> Option<String> {
    let text = text.to_uppercase();
    let asked = || text.split(',').map(str::trim).filter(|mode| !mode.is_empty());
    let known = USUAL_MODES
        .split_ascii_whitespace()
        .chain(OTHER_MODES.split(' '))
        .filter(|known| asked().any(|mode| mode == *known));
    asked()
        .all(|mode| lists(USUAL_MODES, mode) || lists(OTHER_MODES, mode))
        .then(|| Vec::from_iter(known).join(","))
}

/// The like of a collation for utf8mb4, in which the replicas are spoken to.
pub(super) fn collation(name: &str) -> Option<String> {
    const RULES: &str =
        "general_ci bin unicode_ci unicode_520_ci nopad_bin general_nopad_ci unicode_nopad_ci";
    match name.to_lowercase().split_once('_')? {
        ("latin1", "swedish_ci") => Some(USUAL_COLLATION.into()),
        ("utf8" | "utf8mb3" | "utf8mb4" | "latin1", rule) if lists(RULES, rule) => {
            Some(format!("utf8mb4_{rule}"))
        }
        _ => None,
    }
}

/// The same, for the number that a client gives in its handshake.
pub(super) fn numbered_collation(id: u8, translates: bool) -> Option<&'static str> {
    Some(match id {
        // MariaDB does not know MySQL 8's, and serves its default instead.
        0 | 8 | 11 | 33 | 45 | 48 | 76 | 255 => USUAL_COLLATION,
        46 | 47 | 83 => "utf8mb4_bin",
        // Stock connectors send these unasked. Other vendors could then run few of their statements.
        192 | 224 if translates => USUAL_COLLATION,
        192 | 224 => "utf8mb4_unicode_ci",
        214 | 246 => "utf8mb4_unicode_520_ci",
        _ => return None,
    })
}
