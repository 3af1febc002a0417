//! PostgreSQL's statements.

pub mod builtins;
mod catalog_query;
mod pins;
mod routines;
mod schema;
mod screen;
mod sorting;

pub use self::pins::functions;
pub(crate) use self::screen::screen;
pub(crate) use self::sorting::KEEP_ORDER;
use super::order::{self, Place};
use super::{Classified, Screen, screen_cascades};
use crate::catalog::Catalog;
use crate::counters::{Loan, Terms};
use crate::syntax::{Rewrite, Source};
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
        admit_kind(source).map(|()| None)
    }

    fn untranslated(&self, rewrite: &mut Rewrite, lifted: &[usize]) -> Result<()> {
        screen::screen_literals(rewrite.source, |at| lifted.contains(&at))?;
        sorting::order_sums(rewrite)
    }

    fn classify(&self, rewrite: &mut Rewrite, context: Context) -> Result<Classified> {
        let (source, catalog) = (rewrite.source, &**context.catalog);
        let access = if is_read(source, catalog) { Access::Read } else { Access::Write };
        screen::screen_system_columns(source)?;
        screen_order(source, catalog)?;
        let body = routines::edit_bodies(rewrite, catalog)?;
        let runs_writes = body.acts && source.is(0, "do");
        let spelling = sorting::Postgres { knows_tables: context.finds_public() };
        let sorted = order::sort(
            rewrite,
            catalog,
            &spelling,
            if access == Access::Read { Place::Read } else { Place::Write },
        )?;
        self.untranslated(rewrite, &[])?;
        let next_catalog = schema::follow(source, catalog, body)?;
        let mut classified = Classified { is_ordered: sorted.result, ..access.into() };
        if access == Access::Write {
            classified = opaque_write(source, catalog);
            classified.visits_in_order |= sorted.visits || runs_writes;
        } else if catalog_query::shows_sequences(source, catalog) {
            return Err(SqlError::refused(
                "reading a sequence together with tables",
                "read it by itself",
            ));
        }
        Ok(Classified { next_catalog, ..classified })
    }

    fn unpin(&self, definition: &str) -> String {
        pins::unpin(definition)
    }
}

/// A write of which nothing is known, so that it may run any trigger and draw on any sequence.
pub(crate) fn opaque_write(source: &Source, catalog: &Catalog) -> Classified {
    let terms = if source.is_ddl() { Terms::Redefine } else { Terms::Draw };
    let loan = (source.is_ddl() || !catalog.sequences.is_empty())
        .then(|| Loan::new(Dialect::Postgres, terms));
    Classified { loan, visits_in_order: !catalog.active.is_empty(), ..Access::Write.into() }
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

/// What no sort key can settle.
fn screen_order(source: &Source, catalog: &Catalog) -> Result<()> {
    let draws =
        source.names().any(|(_, name)| builtins::draws(&name) || catalog.active.contains(&*name));
    let adds_column = source.reads(0, "alter table")
        && source.level(2).any(|at| source.is(at, "add") && !source.is(at + 1, "generated"));
    let declares_counter = source.mentions("as identity")
        || source.names().any(|(at, name)| {
            name.contains("serial")
                && !source.is_any(at - 1, &["add", "column", "(", ",", "table", "."])
        });
    if adds_column && (draws || declares_counter)
        || source.reads(0, "alter table") && source.mentions("using") && draws
    {
        let hint = "Add a plain column, fill it with UPDATE, and then give it its default.";
        return Err(order::refusal("drawing a value for each row of a table").hint(hint));
    }
    if source.is(0, "merge") {
        let table = source
            .name(2 + 2 * usize::from(source.is(3, ".")))
            .and_then(|name| catalog.find(&name));
        let is_plain = table.is_some_and(|table| {
            !catalog.may_react(&table.name, |_| true)
                && table.live_columns().all(|(_, column)| !column.may_draw())
        });
        if draws || !is_plain {
            return Err(order::refusal("MERGE with triggers or drawn values"));
        }
    }
    if source.mentions("tablesample") {
        return Err(order::refusal("TABLESAMPLE"));
    }
    screen_cascades(source, catalog)
}

fn is_read(source: &Source, catalog: &Catalog) -> bool {
    const WRITING: [&str; 9] =
        ["insert", "update", "delete", "merge", "into", "nextval", "setval", "currval", "lastval"];
    source.is_any(0, &QUERIES)
        && !source
            .names()
            .any(|(at, name)| source.is_any(at, &WRITING) || catalog.active.contains(&*name))
}
