//! Triggers, procedures and functions. They run inside the client's transaction, and take their
//! AUTO_INCREMENT keys from variables that the shepherd sets.

use std::collections::BTreeSet;

use super::{pins, sorting, written_table};
use crate::catalog::{Body, Catalog};
use crate::counters::{next_key_variable, rowid_variable};
use crate::native::definitions::Edition;
use crate::native::marks;
use crate::native::order::Place;
use crate::native::relations::Origin;
use crate::native::scopes::Scopes;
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
        None => screen_assignments(source, start),
    }
}

/// SET on a name that is not the routine's own changes the replica's connection, which other
/// clients use next.
fn screen_assignments(source: &Source, start: usize) -> Result<()> {
    let (body, mut locals) = (body(source, start), Vec::new());
    if source.is(start, "(") {
        let name = |at: usize| at + usize::from(source.is_any(at, &["in", "out", "inout"]));
        locals.extend(source.items(start + 1, &[]).iter().map(|item| (name(item.start), 0)));
    }
    // Each name is kept with the number of blocks that were open where it was declared.
    let (mut blocks, mut owns_set) = (0_usize, false);
    for at in source.level(body) {
        let is_word = |words: &[&str]| {
            source.is_any(at, words) && !source.is(at + 1, "(") && !source.is(at - 1, ".")
        };
        if source.is(at, ";") {
            owns_set = false;
        } else if is_word(&["begin"]) {
            blocks += 1;
        } else if is_word(&["end"])
            && source.is_any(at - 1, &[";", "begin"])
            && !source.is_any(at + 1, &["if", "case", "loop", "while", "repeat", "for"])
        {
            blocks = blocks.saturating_sub(1);
            locals.retain(|(_, declared)| *declared <= blocks);
        } else if is_word(&["declare"]) {
            let names = (at + 1..)
                .step_by(2)
                .take_while(|name| *name == at + 1 || source.is(name - 1, ","));
            locals.extend(names.map(|name| (name, blocks)));
        } else if is_word(&["update", "insert", "replace", "signal", "resignal"])
            || source.reads(at, "update (")
        {
            owns_set = true;
        } else if is_word(&["set"])
            && !source.is(at - 1, "character")
            && !std::mem::take(&mut owns_set)
        {
            let is_own = |target: usize| {
                let name = source.name(target).unwrap_or_default();
                let is_local = locals.iter().any(|(local, _)| {
                    source.name(*local).is_some_and(|local| local.eq_ignore_ascii_case(&name))
                });
                is_local && source.is_any(target + 1, &["=", ":=", "."])
                    || source.reads(target, "new .")
            };
            if let Some(other) =
                source.items(at + 1, &[";"]).into_iter().find(|item| !is_own(item.start))
            {
                return Err(SqlError::refused(
                    format_args!("SET {} in a routine", source.raw(other.start)),
                    "it is not a variable of the routine, and would stay on a connection that other clients use",
                ));
            }
        }
    }
    Ok(())
}

/// Only the counter of a table that a routine names itself is lent to it.
pub(super) fn screen_views(catalog: &Catalog) -> Result<()> {
    let is_view = |name: &&String| catalog.native.get(*name).is_some_and(|outline| outline.is_view);
    for (routine, written) in &catalog.notes.written {
        if let Some(view) = written.inserted.iter().find(is_view) {
            return Err(SqlError::refused(
                format_args!("an INSERT into the view {view} by {routine}"),
                "each replica would draw its own AUTO_INCREMENT keys",
            ));
        }
    }
    Ok(())
}

/// The tables of each UPDATE from here on.
pub(super) fn updated(source: &Source, start: usize) -> BTreeSet<String> {
    let changes = source
        .changes()
        .into_iter()
        .filter(|change| change.is_update && change.tokens.start >= start);
    let items = changes.flat_map(|change| change.target.1);
    items.filter_map(|item| source.name(item.name).map(Into::into)).collect()
}

/// The position of its body's first token.
pub(super) fn body(source: &Source, start: usize) -> usize {
    const STATEMENTS: [&str; 17] = [
        "while", "loop", "repeat", "begin", "return", "insert", "replace", "update", "delete",
        "select", "with", "set", "call", "if", "case", "signal", "do",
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

pub(super) fn edit(rewrite: &mut Rewrite, body: usize, catalog: &Catalog) -> Result<Edition> {
    let (source, unsorted) = (rewrite.source, rewrite.clone());
    let (obstacle, folded) = match sorting::sort(rewrite, catalog, Place::Routine) {
        Ok(sorted) => (sorted.unsettled, sorted.folded),
        // A dump creates a table's triggers before the tables that follow it.
        Err(refusal) if names_missing_table(source, catalog) => {
            *rewrite = unsorted;
            (Some(refusal), Vec::new())
        }
        Err(refusal) => return Err(refusal),
    };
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
        // A key that is given, here or by an UPDATE, moves the counter too.
        let (is_known, column) =
            match catalog.counters.get(&table).filter(|counter| !counter.is_rowid(catalog)) {
                Some(counter) => (format!("{next} > 0"), quote_name(&counter.column)),
                None => (rowid_variable(&table), "_rowid".into()),
            };
        let catch_up = format!(
            "IF {is_known} THEN SET {next} = GREATEST({next}, \
             (SELECT CAST(COALESCE(MAX({column}), 0) AS SIGNED) + 1 FROM {})); END IF;",
            quote_name(&table)
        );
        let opening = format!(
            "BEGIN DECLARE hrdb_key, hrdb_rows BIGINT DEFAULT @@insert_id; {catch_up} \
             IF {next} > 0 THEN SET hrdb_rows = {before}, insert_id = {next}; END IF;"
        );
        rewrite.replace(at..at + 1, format!("{opening} {}", source.raw(at)));
        let closing = format!(
            "; IF {next} > 0 AND (LAST_INSERT_ID() = {next} OR NOT {is_known}) \
             THEN SET {next} = {next} + GREATEST({after} - hrdb_rows, 0); END IF; {catch_up} \
             IF hrdb_key > 0 THEN SET insert_id = hrdb_key; END IF; END"
        );
        rewrite.insert(end, &closing);
    }
    let (original, edited) = (source.slice(body..source.len()), rewrite.render(body..source.len()));
    if edited != Rewrite::new(source).render(body..source.len()) {
        rewrite.overwrite(body..source.len(), marks::mark(original, &edited, pins::BLOCK));
    }
    Ok(Edition { text: Some(rewrite.finish()), obstacle, folded })
}

pub(super) fn names_missing_table(source: &Source, catalog: &Catalog) -> bool {
    Scopes::new(source, catalog).is_ok_and(|scopes| {
        let selected = scopes.selects.iter().flat_map(|select| &select.from);
        let mut items = selected.chain(scopes.changes.iter().flat_map(|change| change.items()));
        items.any(|item| matches!(&item.origin, Origin::Table(name) if !catalog.has_relation(name)))
    })
}
