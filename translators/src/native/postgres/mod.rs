//! PostgreSQL's statements.

pub mod builtins;
mod catalog_query;
mod order;
mod schema;
mod screen;

pub use self::screen::CLOCK_FUNCTIONS;
pub(crate) use self::screen::screen;
use super::{Classified, Screen};
use crate::catalog::Catalog;
use crate::syntax::{Rewrite, Source};
use crate::{Access, Keys, Result, SqlError};

const QUERIES: [&str; 5] = ["select", "with", "values", "table", "("];
const WRITES: [&str; 10] =
    ["insert", "update", "delete", "truncate", "call", "do", "lock", "refresh", "comment", "set"];
const DDL: [&str; 3] = ["create", "alter", "drop"];
const REFUSED: [&str; 21] = [
    "checkpoint",
    "close",
    "cluster",
    "declare",
    "discard",
    "execute",
    "explain",
    "fetch",
    "grant",
    "import",
    "listen",
    "load",
    "merge",
    "move",
    "notify",
    "prepare",
    "reassign",
    "reindex",
    "revoke",
    "security",
    "unlisten",
];

pub(crate) struct Postgres;

impl Screen for Postgres {
    fn admit(&self, rewrite: &mut Rewrite, catalog: &Catalog) -> Result<bool> {
        let source = rewrite.source;
        let is_catalog_query = catalog_query::is_one(source, catalog);
        screen(source, is_catalog_query)?;
        screen::pin_clock(rewrite);
        if is_catalog_query {
            catalog_query::hide_bookkeeping(rewrite);
            return Ok(true);
        }
        // The whole database is locked for DDL anyway, and this could not run in a transaction.
        if let Some(at) = source.find("index concurrently") {
            rewrite.replace(at + 1..at + 2, "");
        }
        admit_kind(source).map(|()| false)
    }

    fn untranslated(&self, rewrite: &mut Rewrite, lifted: &[usize]) -> Result<()> {
        screen::screen_literals(rewrite.source, |at| lifted.contains(&at))?;
        order::order_sums(rewrite)
    }

    fn classify(&self, rewrite: &mut Rewrite, catalog: &Catalog) -> Result<Classified> {
        let source = rewrite.source;
        let access = if is_read(source, catalog) { Access::Read } else { Access::Write };
        order::screen(source, access)?;
        screen::screen_system_columns(source)?;
        screen::screen_bodies(rewrite)?;
        self.untranslated(rewrite, &[])?;
        Ok(Classified { access, next_catalog: schema::follow(source, catalog)?, keys: Keys::None })
    }
}

/// Refuses the kinds of statement that no replica may be given.
fn admit_kind(source: &Source) -> Result<()> {
    if source.is_any(0, &REFUSED) {
        let command =
            if source.is(0, "explain") { "EXPLAIN ANALYZE" } else { &source.raw(0).to_uppercase() };
        return Err(SqlError::refused(command, "it cannot be run alike on every replica"));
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

fn is_read(source: &Source, catalog: &Catalog) -> bool {
    let writes = |at: usize| source.is_any(at, &["insert", "update", "delete", "merge", "into"]);
    source.is_any(0, &QUERIES)
        && !source.names().any(|(at, name)| writes(at) || catalog.routines.contains(&*name))
}
