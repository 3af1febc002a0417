//! PostgreSQL's statements.

pub mod builtins;
mod cascades;
mod catalog_query;
mod literals;
mod pins;
mod routines;
mod schema;
mod screen;
mod sorting;

pub use self::pins::functions;
pub(crate) use self::pins::identity;
pub(crate) use self::screen::screen;
pub(crate) use self::sorting::KEEP_ORDER;
use super::definitions::Edition;
use super::order::{self, Place};
use super::{Classified, Screen, notes, reach};
use crate::catalog::Catalog;
use crate::counters::{Loan, Terms};
use crate::syntax::{Cursor, Kind, Rewrite, Source, quote_text};
use crate::{Access, Context, Dialect, Result, SqlError};

const QUERIES: [&str; 5] = ["select", "with", "values", "table", "("];
const WRITES: [&str; 10] =
    ["insert", "update", "delete", "merge", "truncate", "call", "do", "refresh", "comment", "set"];
const DDL: [&str; 3] = ["create", "alter", "drop"];
const REFUSED: [(&[&str], &str); 3] = [
    (&["listen", "unlisten", "notify"], "its events would live on one replica's connection"),
    (
        &["grant", "revoke", "reassign", "security"],
        "the replicas know one account, and users are the shepherd's own",
    ),
    (&["explain", "import", "load"], "it cannot be run alike on every replica"),
];

pub(crate) struct Postgres;

impl Screen for Postgres {
    fn admit(&self, rewrite: &mut Rewrite, catalog: &Catalog) -> Result<Option<Classified>> {
        let source = rewrite.source;
        let is_catalog_query = catalog_query::is_one(source, catalog);
        screen(source, is_catalog_query)?;
        pins::pin(rewrite, is_catalog_query && source.mentions("from"));
        if is_catalog_query {
            catalog_query::hide_bookkeeping(rewrite);
            let loan = catalog_query::shows_sequences(source, catalog)
                .then(|| Loan::new(Dialect::Postgres, Terms::Look));
            return Ok(Some(Classified { loan, ..Access::Catalog.into() }));
        }
        // The whole database is locked for DDL anyway, and this could not run in a transaction.
        if let Some(at) = source.find("index concurrently") {
            rewrite.replace(at + 1..at + 2, "");
        }
        // A replica that drew ahead could not tell which value it gave last.
        let defines_sequence =
            source.is_ddl() && (source.is(1, "sequence") || source.mentions("identity"));
        for at in (0..source.len()).filter(|at| defines_sequence && source.is(*at, "cache")) {
            if source.kind(at + 1) == Some(Kind::Number) && !source.is(at + 1, "0") {
                rewrite.replace(at + 1..at + 2, "1");
            }
        }
        if source.find("where current of").is_some() {
            return Err(routines::current_of());
        }
        admit_kind(source).map(|()| None)
    }

    fn untranslated(&self, rewrite: &mut Rewrite, lifted: &[usize]) -> Result<()> {
        literals::screen(rewrite.source, lifted, &Catalog::default())?;
        sorting::order_sums(rewrite)
    }

    fn needs_classifying(&self, source: &Source, context: Context) -> bool {
        let spelling = sorting::Postgres { knows_tables: context.finds_public() };
        order::is_swayed(source, context.catalog, &spelling)
            || numbered_table(source, context.catalog).is_some()
    }

    fn classify(&self, rewrite: &mut Rewrite, context: Context) -> Result<Classified> {
        let (source, catalog) = (rewrite.source, &**context.catalog);
        let access = if is_read(source, catalog) { Access::Read } else { Access::Write };
        screen::screen_system_columns(source)?;
        screen_order(source, catalog)?;
        reach::screen(source, catalog)?;
        let routines::Edited { code: body, types, .. } = routines::edit_bodies(rewrite, catalog)?;
        let runs_writes = body.acts && source.is(0, "do");
        let spelling = sorting::Postgres { knows_tables: context.finds_public() };
        let kind = schema::kind_position(source);
        let place = match access {
            Access::Read => Place::Read,
            _ if routines::is_definition(source) => Place::Routine,
            _ if source.is(kind, "view") && !source.is(kind - 1, "materialized") => Place::View,
            _ => Place::Write,
        };
        let sorted = order::sort(rewrite, catalog, &spelling, place)?;
        literals::screen(source, &[], catalog)?;
        sorting::order_sums(rewrite)?;
        let mut next_catalog = schema::follow(source, catalog, body)?;
        if let Some(next) = &mut next_catalog {
            notes::follow(source, catalog, next, sorted.shape);
        }
        for definition in &types {
            notes::follow(
                definition,
                catalog,
                next_catalog.get_or_insert_with(|| catalog.clone()),
                None,
            );
        }
        let mut classified = Classified {
            is_ordered: sorted.result,
            visits_in_order: sorted.visits,
            ..access.into()
        };
        if access == Access::Write {
            classified = opaque_write(source, catalog);
            classified.visits_in_order |= sorted.visits || runs_writes;
            if let Some(loan) = &mut classified.loan {
                loan.numbered_table = numbered_table(source, catalog);
            }
        } else if catalog_query::shows_sequences(source, catalog) {
            return Err(SqlError::refused(
                "reading a sequence together with tables",
                "read it by itself",
            ));
        }
        Ok(Classified { next_catalog, ..classified })
    }

    fn kept_text(&self, source: &Source) -> String {
        source.slice(0..source.len()).into()
    }

    /// A view, or a body that is not a string, is bound to objects and not to their names.
    fn edition(&self, source: &Source, catalog: &Catalog) -> Edition {
        let edit = || {
            let rewrite = &mut Rewrite::new(source);
            let stored = routines::edit_bodies(rewrite, catalog)?.stored;
            if stored.is_none() {
                cascades::screen(source, catalog)?;
                order::sort(
                    rewrite,
                    catalog,
                    &sorting::Postgres { knows_tables: true },
                    Place::Routine,
                )?;
            }
            Ok(stored)
        };
        match routines::is_definition(source).then(edit).unwrap_or(Ok(None)) {
            Ok(text) => Edition { text, ..Edition::default() },
            Err(refusal) => Edition { obstacle: Some(refusal), ..Edition::default() },
        }
    }

    fn replacement(&self, digest: &str, text: &str) -> Option<String> {
        Some(format!("SELECT hrdb.replace_body('{digest}', {})", quote_text(text)))
    }

    fn unpin(&self, definition: &str) -> String {
        pins::unpin(definition)
    }
}

/// A write of which nothing is known, so that it may run any trigger and draw on any sequence.
pub(crate) fn opaque_write(source: &Source, catalog: &Catalog) -> Classified {
    let restarts = source.mentions("restart") || source.is(1, "sequence");
    let terms = if source.is_ddl() { Terms::Redefine { restarts } } else { Terms::Draw };
    let loan = (source.is_ddl() || !catalog.sequences.is_empty())
        .then(|| Loan::new(Dialect::Postgres, terms));
    Classified { loan, visits_in_order: !catalog.active.is_empty(), ..Access::Write.into() }
}

/// COPY FROM, whose WHERE sees the rows in the order in which the client sends them.
pub(crate) fn pinned_copy<'a>(source: &'a Source, catalog: &Catalog) -> Result<Rewrite<'a>> {
    let mut rewrite = Rewrite::new(source);
    reach::screen(source, catalog)?;
    if source.mentions("where") {
        screen::screen_system_columns(source)?;
        literals::screen(source, &[], catalog)?;
        pins::pin(&mut rewrite, false);
    }
    Ok(rewrite)
}

/// Refuses the kinds of statement that no replica may be given.
fn admit_kind(source: &Source) -> Result<()> {
    if let Some((_, because)) = REFUSED.iter().find(|(words, _)| source.is_any(0, words)) {
        let command =
            if source.is(0, "explain") { "EXPLAIN ANALYZE" } else { &source.raw(0).to_uppercase() };
        return Err(SqlError::refused(command, because));
    }
    if source.is_any(0, &DDL) {
        return schema::admit(source);
    }
    if source.is_any(0, &QUERIES) || source.is_any(0, &WRITES) {
        Ok(())
    } else {
        Err(source.syntax_error(0))
    }
}

/// The table, as it is written, if ALTER TABLE may draw a value for each of its rows.
fn numbered_table(source: &Source, catalog: &Catalog) -> Option<String> {
    let cursor = &mut Cursor::new(source, 0);
    cursor.expect("alter table").ok()?;
    cursor.eat("if exists");
    cursor.eat("only");
    let start = cursor.at;
    cursor.list(".", Cursor::name).ok()?;
    let adds_column =
        source.level(2).any(|at| source.is(at, "add") && !source.is(at + 1, "generated"));
    let has_own_default = source.mentions("as identity")
        || source.names().any(|(at, name)| {
            (name.contains("serial") || catalog.notes.drawing_domains.contains(&*name))
                && at > cursor.at
                && !source.is_any(at - 1, &["add", "column", "(", ","])
        });
    let draws = source.may_draw(catalog);
    (adds_column && (draws || has_own_default) || source.mentions("using") && draws)
        .then(|| source.slice(start..cursor.at).into())
}

/// What no sort key can settle.
fn screen_order(source: &Source, catalog: &Catalog) -> Result<()> {
    if source.is(0, "merge") {
        let table = source
            .name(2 + 2 * usize::from(source.is(3, ".")))
            .and_then(|name| catalog.find(&name));
        let is_plain = table.is_some_and(|table| {
            !catalog.may_react(&table.name, None)
                && table.live_columns().all(|(_, column)| !column.may_draw())
        });
        if source.may_draw(catalog) || !is_plain {
            return Err(order::refusal("MERGE with triggers or drawn values"));
        }
    }
    if source.mentions("tablesample") {
        return Err(order::refusal("TABLESAMPLE"));
    }
    cascades::screen(source, catalog)
}

fn is_read(source: &Source, catalog: &Catalog) -> bool {
    const WRITING: [&str; 9] =
        ["insert", "update", "delete", "merge", "into", "nextval", "setval", "currval", "lastval"];
    source.is_any(0, &QUERIES)
        && !source
            .names()
            .any(|(at, name)| source.is_any(at, &WRITING) || catalog.active.contains(&*name))
}
