//! MySQL's statements.

mod pins;
mod renewal;
mod routines;
mod schema;
mod sequences;
mod sorting;

use std::ops::Range;

pub use self::renewal::Renewal;
pub(crate) use self::schema::follow_counters;
pub use self::schema::notes;
use super::definitions::Edition;
use super::order::{self, Place};
use super::{Classified, Screen, UNFOLLOWED, VARIES, reach};
use crate::catalog::Catalog;
use crate::counters::{Loan, Terms};
use crate::syntax::{Cursor, Kind, Rewrite, Source};
use crate::{Access, Context, Dialect, Result, SqlError, fail};

const QUERIES: [&str; 4] = ["select", "with", "values", "("];
const WRITES: [&str; 6] = ["insert", "replace", "update", "delete", "call", "do"];
const INQUIRIES: [&str; 5] = ["show", "describe", "desc", "explain", "help"];
const REFUSED: &str = "analyze backup binlog cache change check checksum flush get grant handler install load \
    optimize purge repair reset resignal revoke shutdown signal start stop uninstall xa";
const COMPOUND: [&str; 6] = ["if", "case", "loop", "while", "repeat", "for"];
const VOLATILE: &str = "uuid_short sys_guid random_bytes encrypt des_encrypt get_lock release_lock release_all_locks \
    is_free_lock is_used_lock load_file found_rows row_count master_pos_wait master_gtid_wait \
    connection_id user current_user session_user system_user current_role version rownum database schema";
const SERVER_SCHEMAS: [&str; 4] = ["information_schema", "performance_schema", "mysql", "sys"];

pub(crate) struct Mysql;

impl Screen for Mysql {
    fn admit(&self, rewrite: &mut Rewrite, catalog: &Catalog) -> Result<Option<Classified>> {
        let source = rewrite.source;
        if source.names().any(|(_, name)| catalog.reserves(&name)) {
            fail!(NO_PRIVILEGE, "names that start with hrdb_ are the shepherd's own");
        }
        if REFUSED.split_ascii_whitespace().any(|word| source.is(0, word)) {
            let command = match source.raw(0).to_uppercase() {
                word if word == "LOAD" => "LOAD DATA".into(),
                word if word == "ANALYZE" || word == "OPTIMIZE" => format!("this {word}"),
                word => word,
            };
            return Err(SqlError::refused(command, "it cannot be run alike on every replica"));
        } else if source.is_any(0, &COMPOUND) {
            return Err(SqlError::refused(
                "a compound statement outside a routine",
                "it could commit before the vote",
            ));
        }
        let is_inquiry = source.is_any(0, &INQUIRIES) && !source.is(1, "analyze")
            || asks_about_server(source, catalog);
        screen_values(source, is_inquiry)?;
        if source.is_ddl() {
            schema::admit(source)?;
        } else if !is_inquiry && !source.is_any(0, &QUERIES) && !source.is_any(0, &WRITES) {
            return Err(source.syntax_error(0));
        }
        pins::pin(rewrite);
        hide_bookkeeping(rewrite);
        Ok(is_inquiry.then(|| Access::Catalog.into()))
    }

    fn untranslated(&self, _: &mut Rewrite, _: &[usize]) -> Result<()> {
        Ok(())
    }

    fn needs_classifying(&self, source: &Source, context: Context) -> bool {
        let counter =
            written_table(source, 0).and_then(|table| context.catalog.counters.get(&table));
        let assignments =
            source.find("duplicate key update").map(|at| source.items(at + 3, &["returning"]));
        let moves_key = |assignment: &Range<usize>| {
            let target = source.until(assignment.start, &["="]) - 1;
            let is_key = |at: usize| {
                source
                    .name(at)
                    .zip(counter)
                    .is_some_and(|(name, counter)| name.eq_ignore_ascii_case(&counter.column))
            };
            is_key(target) && !(assignment.end == target + 3 && is_key(target + 2))
        };
        assignments.iter().flatten().any(moves_key)
            || order::is_swayed(source, context.catalog, &sorting::Mysql { is_stored: false })
    }

    fn classify(&self, rewrite: &mut Rewrite, context: Context) -> Result<Classified> {
        let (source, catalog) = (rewrite.source, &**context.catalog);
        if source.is(1, "sequence") && source.is_ddl() && !source.is(0, "drop") {
            return Err(SqlError::refused("this form of DDL for a sequence", UNFOLLOWED));
        }
        let folded = reach::screen(source, catalog)?;
        if !source.is_ddl() || source.mentions("select") || schema::routine_body(source).is_some() {
            sequences::pin(rewrite, catalog)?;
        }
        if let Some(body) = schema::routine_body(source) {
            routines::edit(rewrite, body, catalog)?;
            return Ok(Classified {
                next_catalog: Some(schema::follow(source, catalog, None)?),
                ..Access::Write.into()
            });
        }
        let access = if is_read(source, catalog) { Access::Read } else { Access::Write };
        let place = match access {
            Access::Read => Place::Read,
            _ if schema::defines_view(source) => Place::View,
            _ => Place::Write,
        };
        let sorted = sorting::sort(rewrite, catalog, place)?;
        let mut classified = Classified {
            is_ordered: sorted.result,
            folded: [folded, sorted.folded].concat(),
            ..access.into()
        };
        if source.is_ddl() {
            classified.next_catalog = Some(schema::follow(source, catalog, sorted.shape)?);
        } else if access == Access::Write {
            classified.loan = loan(source, catalog)?;
        }
        Ok(classified)
    }

    fn kept_text(&self, source: &Source) -> String {
        renewal::with_comments(&Rewrite::new(source))
    }

    fn edition(&self, source: &Source, catalog: &Catalog) -> Edition {
        renewal::edition(source, catalog)
    }

    fn replacement(&self, _: &str, _: &str) -> Option<String> {
        None
    }

    fn unpin(&self, definition: &str) -> String {
        pins::unpin(definition)
    }
}

/// For a write whose keys cannot be counted.
fn loan(source: &Source, catalog: &Catalog) -> Result<Option<Loan>> {
    let table = written_table(source, 0).unwrap_or_default();
    if !source.is(0, "update")
        && catalog.native.get(&table).is_some_and(|outline| outline.is_view)
        && !catalog.counters.is_empty()
    {
        return Err(SqlError::refused(
            "INSERT into a view",
            "each replica would draw its own AUTO_INCREMENT keys",
        ));
    }
    if let Some(table) = catalog.unspliced.first() {
        let error = SqlError::refused(
            format_args!("this write, while a routine that is older than {table} inserts into it,"),
            VARIES,
        );
        return Err(
            error.hint("That table has a default from a sequence. Create the routine again.")
        );
    }
    let passed = (0..source.len())
        .filter(|at| source.is_passed(*at))
        .map(|at| source.raw(at).to_lowercase());
    let carried = Vec::from_iter(["@@last_insert_id".into()].into_iter().chain(passed));
    let own = catalog.counters.get(&table).cloned();
    let updated = routines::updated(source, 0);
    let is_view = |name: &String| catalog.native.get(name).is_some_and(|outline| outline.is_view);
    let may_move = |table: &String| updated.contains(table) || updated.iter().any(is_view);
    let others = catalog.counters.iter().filter(|(name, _)| **name != table && may_move(name));
    let others = Vec::from_iter(others.map(|(_, counter)| counter.clone()));
    let is_needed = own.is_some()
        || !others.is_empty()
        || source.is(0, "call")
        || !catalog.sequences.is_empty()
        || source.mentions("last_insert_id")
        || !catalog.active.is_empty();
    Ok(is_needed.then(|| Loan { own, others, carried, ..Loan::new(Dialect::Mysql, Terms::Draw) }))
}

fn hide_bookkeeping(rewrite: &mut Rewrite) {
    const LISTING_TABLES: [&str; 6] =
        ["tables", "columns", "statistics", "table_constraints", "key_column_usage", "partitions"];
    let source = rewrite.source;
    let mut is_wrapped = false;
    for at in
        source.relations().into_iter().filter(|at| *at > 2 && is_server_schema(source, at - 2))
    {
        if source.name(at).is_some_and(|name| LISTING_TABLES.contains(&&*name.to_lowercase())) {
            is_wrapped = true;
            let alias = if source.is_alias(at + 1 + usize::from(source.is(at + 1, "as"))) {
                ""
            } else {
                source.raw(at)
            };
            rewrite.replace(
                at - 2..at + 1,
                format!(
                    "(SELECT * FROM {} WHERE LEFT(table_name, 5) <> 'hrdb_') {alias}",
                    source.slice(at - 2..at + 1)
                ),
            );
        }
    }
    // A subquery's columns would come in capitals, however they were asked for.
    source.keep_labels(rewrite, |item| {
        is_wrapped
            && matches!(source.kind(item.end - 1), Some(Kind::Word | Kind::QuotedName))
            && item.len() <= 3
    });
}

fn is_read(source: &Source, catalog: &Catalog) -> bool {
    source.is_any(0, &QUERIES)
        && !["last_insert_id", "nextval", "lastval"].iter().any(|name| source.mentions(name))
        && !source.names().any(|(_, name)| catalog.active.contains(&name.to_lowercase()))
}

fn is_server_schema(source: &Source, at: usize) -> bool {
    source.is(at + 1, ".")
        && source.name(at).is_some_and(|name| SERVER_SCHEMAS.contains(&&*name.to_lowercase()))
}

fn asks_about_server(source: &Source, catalog: &Catalog) -> bool {
    let asks = (0..source.len())
        .any(|at| is_server_schema(source, at) || source.raw(at).starts_with("@@"));
    // Its answer depends on whether the server's time zone tables have been loaded.
    let asks = asks || source.mentions("convert_tz");
    let is_application = |at: usize| {
        let is_table = |name: &str| catalog.has_relation(name);
        source.name(at).is_some_and(|name| is_table(&name))
            && !is_server_schema(source, at.wrapping_sub(2).min(source.len()))
    };
    asks && is_read(source, catalog) && !source.relations().into_iter().any(is_application)
}

/// `alone` says that one replica runs the statement, so that it may tell of itself.
fn screen_values(source: &Source, alone: bool) -> Result<()> {
    for at in 0..source.len() {
        let word = source.name(at).unwrap_or_default().to_lowercase();
        let is_call = source.is_call(at)
            && !source.is_any(at.wrapping_sub(1), &["key", "index", "insert", "replace", "ignore"]);
        if is_call && !alone && VOLATILE.split_ascii_whitespace().any(|name| name == word)
            || word.ends_with("_lock") && is_call
            || word == "load_file"
        {
            return Err(SqlError::refused(
                format_args!("{}() here", source.raw(at).to_uppercase()),
                VARIES,
            ));
        }
        let is_shared = source.raw(at).starts_with("@@") || is_server_schema(source, at);
        let is_variable = source.kind(at) == Some(Kind::Variable)
            && !is_shared
            && !source.is(at.wrapping_sub(3), "definer")
            && !source.is_passed(at);
        if (is_shared || is_variable) && !alone {
            return Err(SqlError::refused(
                format_args!("{} in this statement", source.raw(at)),
                VARIES,
            ));
        }
        if source.is(at, "into")
            && (source.is_any(0, &QUERIES) || source.is_any(at + 1, &["outfile", "dumpfile"]))
        {
            return Err(SqlError::refused("SELECT … INTO", "its result would stay on a replica"));
        }
    }
    Ok(())
}

/// The table of an INSERT, REPLACE or UPDATE that starts here.
fn written_table(source: &Source, at: usize) -> Option<String> {
    let cursor = &mut Cursor::new(source, at);
    let is_write = cursor.eat_any(&["insert", "replace", "update"]);
    while cursor.eat_any(&["low_priority", "high_priority", "delayed", "ignore", "into"]) {}
    cursor.list(".", Cursor::name).ok().filter(|_| is_write)?.pop()
}
