//! Triggers, procedures and functions. They run inside the client's transaction, and take their
//! AUTO_INCREMENT keys from variables that the shepherd sets.

use super::{pins, written_table};
use crate::catalog::{Body, Catalog};
use crate::counters::next_key_variable;
use crate::native::marks;
use crate::native::order::{self, Place};
use crate::syntax::mysql::quote_name;
use crate::syntax::{Rewrite, Source};
use crate::{Result, SqlError};

/// `start` follows the routine's name.
pub(super) fn screen(source: &Source, start: usize) -> Result<()> {
    const FORBIDDEN: [&str; 15] = [
        "commit",
        "rollback",
        "start",
        "xa",
        "create",
        "alter",
        "drop",
        "rename",
        "prepare",
        "execute",
        "unlock",
        "flush",
        "grant",
        "load",
        "autocommit",
    ];
    let is_forbidden = |at: &usize| {
        source.is_any(*at, &FORBIDDEN)
            || source.is(*at, "truncate") && !source.is(at + 1, "(")
            || source.reads(*at, "lock tables")
    };
    match (start..source.len()).find(is_forbidden) {
        Some(at) => Err(SqlError::refused(
            format_args!("{} in a routine", source.raw(at).to_uppercase()),
            "it could commit or change the schema before the vote",
        )),
        None => Ok(()),
    }
}

/// The position of its body's first token.
pub(super) fn body(source: &Source, start: usize) -> usize {
    const STATEMENTS: [&str; 14] = [
        "begin", "return", "insert", "replace", "update", "delete", "select", "with", "set",
        "call", "if", "case", "signal", "do",
    ];
    let start = source.find("for each row").unwrap_or(start);
    let opens = |at: &usize| {
        source.is_any(*at, &STATEMENTS) && !source.is(at - 1, "character") || source.is(at + 1, ":")
    };
    source.level(start).find(opens).unwrap_or(source.len())
}

/// Each INSERT and REPLACE from here on, with its table.
pub(super) fn inserts(source: &Source, start: usize) -> impl Iterator<Item = (usize, String)> {
    let inserts =
        move |at: &usize| source.is_any(*at, &["insert", "replace"]) && !source.is(at + 1, "(");
    (start..source.len()).filter(inserts).filter_map(|at| Some((at, written_table(source, at)?)))
}

/// What the code from `start` on does.
pub(super) fn read(source: &Source, start: usize) -> Body {
    const ACTING: [&str; 10] = [
        "insert",
        "replace",
        "update",
        "delete",
        "call",
        "rand",
        "uuid",
        "nextval",
        "lastval",
        "last_insert_id",
    ];
    let mut body = Body::default();
    body.read(source, start, &ACTING);
    body
}

pub(super) fn edit(rewrite: &mut Rewrite, body: usize, catalog: &Catalog) -> Result<()> {
    let source = rewrite.source;
    order::sort(rewrite, catalog, &pins::Mysql, Place::Routine)?;
    // Whether the table will have a counter is not known yet. The statement that set this routine
    // off may have been promised a key of its own, and has to get it back.
    for (at, table) in inserts(source, body) {
        let next = next_key_variable(&table);
        let end = source.until(at, &[";"]);
        // ROW_COUNT() is always zero in a trigger.
        let values = source.until(at, &["values", "value", "set", "select", ";"]);
        let count = format!("(SELECT COUNT(*) FROM {})", quote_name(&table));
        let (before, after) = match source.is_any(values, &["values", "value", "set"]) {
            true => (
                "0".into(),
                source
                    .level(values + 1)
                    .step_by(2)
                    .take_while(|at| source.is(*at, "("))
                    .count()
                    .max(1)
                    .to_string(),
            ),
            false => (count.clone(), count),
        };
        let opening = format!(
            "BEGIN DECLARE hrdb_key, hrdb_rows BIGINT DEFAULT @@insert_id; \
             IF {next} > 0 THEN SET hrdb_rows = {before}, insert_id = {next}; END IF;"
        );
        rewrite.replace(at..at + 1, format!("{opening} {}", source.raw(at)));
        let closing = format!(
            "; IF {next} > 0 THEN SET {next} = {next} + GREATEST({after} - hrdb_rows, 0); END IF; \
             IF hrdb_key > 0 THEN SET insert_id = hrdb_key; END IF; END"
        );
        rewrite.insert(end, &closing);
    }
    let (original, edited) = (source.slice(body..source.len()), rewrite.render(body..source.len()));
    if edited != Rewrite::new(source).render(body..source.len()) {
        rewrite.overwrite(body..source.len(), marks::mark(original, &edited, pins::BLOCK));
    }
    Ok(())
}
