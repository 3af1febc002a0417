//! Refuses values that differ between replicas and cannot be pinned, and the bookkeeping.

use super::builtins;
use crate::native::VARIES;
use crate::syntax::{Kind, Source};
use crate::{Result, SqlError, fail};

/// Includes a leading `pg_catalog.`.
pub(super) fn start_of_name(source: &Source, at: usize) -> usize {
    let qualified = at >= 2
        && source.is(at - 1, ".")
        && source.name(at - 2).is_some_and(|schema| schema == "pg_catalog");
    if qualified { at - 2 } else { at }
}

/// `alone` says that one replica runs the statement, so that it may tell of itself.
pub(crate) fn screen(source: &Source, alone: bool) -> Result<()> {
    let sets_path = source.names().any(|(_, name)| name == "search_path");
    for at in 0..source.len() {
        let name = source.name(at).unwrap_or_default();
        let is_ours = name == "hrdb" && (source.is(at + 1, ".") || source.mentions("schema"))
            || name.starts_with("hrdb.");
        if is_ours || sets_path && source.literal(at)?.to_lowercase().contains("hrdb") {
            fail!(NO_PRIVILEGE, "permission denied for schema hrdb");
        }
        if source.is_call(at) && builtins::is_volatile(&name) {
            return Err(SqlError::refused(
                format_args!("{name}()"),
                builtins::why_volatile(&name).unwrap_or(VARIES),
            ));
        }
        if !alone && tells_of_server(source, at) {
            return Err(SqlError::refused(
                format_args!("{name} in a statement on application tables"),
                VARIES,
            ));
        }
    }
    Ok(())
}

/// Whether the name at this position has a value that belongs to one server.
pub(super) fn tells_of_server(source: &Source, at: usize) -> bool {
    const DRAWS: [&str; 3] = ["nextval", "currval", "setval"];
    match source.name(at).as_deref() {
        None | Some("pg_get_serial_sequence" | "pg_sleep" | "pg_typeof" | "pg_size_pretty") => {
            false
        }
        Some("current_setting") if source.kind(at + 2) == Some(Kind::String) => {
            !source.literal(at + 2).is_ok_and(|name| builtins::is_clients_setting(&name))
        }
        // As in `nextval('s'::regclass)` and `nextval(('s'::text)::regclass)`.
        Some("regclass")
            if [4, 6, 8].iter().any(|back| source.is_any(at.wrapping_sub(*back), &DRAWS)) =>
        {
            false
        }
        Some(name) if source.is_call(at) && builtins::inspects_server(name) => true,
        Some(name) => {
            builtins::is_server_word(name)
                && (source.is_keyword(at)
                    || start_of_name(source, at) < at
                    || source.is(source.skip(at), ")") && name.starts_with("reg"))
        }
    }
}

pub(super) fn screen_system_columns(source: &Source) -> Result<()> {
    for (at, name) in source.names() {
        let is_catalog = name.starts_with("pg_")
            && name != "pg_catalog"
            && !source.is(at + 1, "(")
            && !source.is(1, "extension")
            && !asks_for_type(source, at)
            || name == "information_schema";
        if is_catalog || ["ctid", "xmin", "xmax", "cmin", "cmax", "tableoid"].contains(&&*name) {
            return Err(SqlError::refused(
                format_args!("{name} in a statement on application tables"),
                VARIES,
            ));
        }
    }
    Ok(())
}

/// `EXISTS (SELECT 1 FROM pg_type WHERE typname = '…')`, to which all replicas say the same.
fn asks_for_type(source: &Source, at: usize) -> bool {
    source.reads(start_of_name(source, at).wrapping_sub(5).min(at), "exists ( select 1 from")
        && source.reads(at, "pg_type where typname =")
        && source.kind(at + 4) == Some(Kind::String)
        && source.is(at + 5, ")")
}
