//! Values that differ between replicas: the clock is pinned, and the rest are refused.

use super::{builtins, order};
use crate::native::{UNFOLLOWED, VARIES};
use crate::syntax::{Kind, Rewrite, Source};
use crate::value::time;
use crate::{Access, Result, SqlError, fail};

/// The functions that stand in for PostgreSQL's own, in schema `hrdb`: name, result type, and the
/// setting that each reads. They keep the names, so that result columns keep theirs.
pub const CLOCK_FUNCTIONS: [(&str, &str, &str); 9] = [
    ("now", "timestamptz", "transaction_time"),
    ("transaction_timestamp", "timestamptz", "transaction_time"),
    ("statement_timestamp", "timestamptz", "statement_time"),
    ("clock_timestamp", "timestamptz", "statement_time"),
    ("current_timestamp", "timestamptz", "transaction_time"),
    ("current_date", "date", "transaction_time"),
    ("current_time", "timetz", "transaction_time"),
    ("localtimestamp", "timestamp", "transaction_time"),
    ("localtime", "time", "transaction_time"),
];

pub(crate) fn pin_clock(rewrite: &mut Rewrite) {
    let source = rewrite.source;
    for (at, name) in source.names() {
        let Some((name, ty, _)) = CLOCK_FUNCTIONS.iter().find(|function| function.0 == name) else {
            continue;
        };
        let function = format!("hrdb.\"{name}\"");
        if !name.starts_with("current_") && !name.starts_with("local") {
            if source.reads(at + 1, "( )") {
                rewrite.replace(start_of_name(source, at)..at + 1, function);
            }
        } else if source.is_keyword(at) {
            let precision = if source.is(at + 1, "(") { format!("::{ty}") } else { String::new() };
            rewrite.replace(at..at + 1, format!("{function}(){precision}"));
        }
    }
}

/// Includes a leading `pg_catalog.`.
pub(super) fn start_of_name(source: &Source, at: usize) -> usize {
    let qualified = at >= 2
        && source.is(at - 1, ".")
        && source.name(at - 2).is_some_and(|schema| schema == "pg_catalog");
    if qualified { at - 2 } else { at }
}

/// `alone` says that one replica runs the statement, so that it may tell of itself.
pub(crate) fn screen(source: &Source, alone: bool) -> Result<()> {
    for (at, name) in source.names() {
        if name == "hrdb" && (source.is(at + 1, ".") || source.find("schema").is_some()) {
            fail!(NO_PRIVILEGE, "permission denied for schema hrdb");
        }
        let is_call = source.is_call(at);
        let is_age = is_call && name == "age" && !source.is(source.until(at + 2, &[","]), ",");
        if is_call && builtins::is_volatile(&name) || is_age && !alone {
            return Err(SqlError::refused(format_args!("{name}()"), VARIES));
        }
        let is_server_word = builtins::is_server_word(&name) && source.is_keyword(at);
        if !alone && (is_server_word || is_call && builtins::inspects_server(&name)) {
            return Err(SqlError::refused(
                format_args!("{name} in a statement on application tables"),
                VARIES,
            ));
        }
    }
    Ok(())
}

/// For literals whose type is not known, and so might be a time.
pub(crate) fn screen_literals(source: &Source, is_typed: impl Fn(usize) -> bool) -> Result<()> {
    for at in (0..source.len()).filter(|at| {
        matches!(source.kind(*at), Some(Kind::String | Kind::ExoticString)) && !is_typed(*at)
    }) {
        let literal = source.literal(at)?;
        let is_prefixed = source.kind(at) == Some(Kind::ExoticString);
        let text =
            literal.split_once('\'').filter(|_| is_prefixed).map_or(&*literal, |(_, text)| text);
        if time::reads_the_clock(text) {
            return Err(time::moving_time(text));
        }
    }
    Ok(())
}

pub(super) fn screen_system_columns(source: &Source) -> Result<()> {
    for (_, name) in source.names() {
        let is_catalog =
            name.starts_with("pg_") && name != "pg_catalog" || name == "information_schema";
        if is_catalog || ["ctid", "xmin", "xmax", "cmin", "cmax", "tableoid"].contains(&&*name) {
            return Err(SqlError::refused(
                format_args!("{name} in a statement on application tables"),
                VARIES,
            ));
        }
    }
    Ok(())
}

/// The code of a function, procedure or DO block is held to the same rules as a statement.
pub(super) fn screen_bodies(rewrite: &mut Rewrite) -> Result<()> {
    const FORBIDDEN: [&str; 12] = [
        "create", "alter", "drop", "grant", "revoke", "commit", "rollback", "execute", "copy",
        "listen", "notify", "merge",
    ];
    let source = rewrite.source;
    let is_routine = source.is(0, "create")
        && source.is_any(super::schema::kind_position(source), &["function", "procedure"]);
    if !is_routine && !source.is(0, "do") {
        return Ok(());
    }
    let language = source
        .level(0)
        .find(|at| source.is(*at, "language"))
        .map(|at| source.raw(at + 1).trim_matches(['\'', '"']));
    if let Some(language) =
        language.filter(|language| !["sql", "plpgsql"].contains(&&*language.to_lowercase()))
    {
        return Err(SqlError::refused(
            format_args!("LANGUAGE {language}"),
            "the shepherd cannot tell what it does",
        ));
    }
    for at in source.level(1).filter(|at| {
        if is_routine { source.is(at - 1, "as") } else { !source.is(at - 1, "language") }
    }) {
        match source.kind(at) {
            Some(Kind::String) => {}
            Some(Kind::ExoticString) => {
                return Err(SqlError::refused(
                    "a routine in a prefixed string",
                    "use dollar quotes",
                ));
            }
            _ => continue,
        }
        let body = Source::whole(&source.literal(at)?, source.dialect)?;
        let starts_statement =
            |at: usize| at == 0 || body.is_any(at - 1, &[";", "begin", "then", "else", "loop"]);
        let is_forbidden = |at: &usize| {
            body.is_any(*at, &FORBIDDEN)
                || body.is_any(*at, &["set", "reset"]) && starts_statement(*at)
        };
        if let Some(word) = (0..body.len()).find(is_forbidden).map(|at| body.raw(at).to_uppercase())
        {
            return Err(SqlError::refused(format_args!("{word} in a routine"), UNFOLLOWED));
        }
        screen(&body, false)?;
        screen_literals(&body, |_| false)?;
        screen_system_columns(&body)?;
        order::screen(&body, Access::Write)?;
        let mut pinned = Rewrite::new(&body);
        pin_clock(&mut pinned);
        order::order_sums(&mut pinned)?;
        rewrite.replace(at..at + 1, format!("'{}'", pinned.finish().replace('\'', "''")));
    }
    Ok(())
}
