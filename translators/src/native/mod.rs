//! What tokens alone can tell of a statement.
//!
//! Every statement is screened for what varies between replicas, and has its clock pinned. One
//! that the binder does not understand is also classified here, to run as it stands on PostgreSQL.

pub mod builtins;
pub(crate) mod catalog_query;
mod order;
mod schema;
mod screen;

pub(crate) use self::order::{ORDER_DECIDES, order_sums};
pub use self::screen::CLOCK_FUNCTIONS;
pub(crate) use self::screen::{pin_clock, screen, screen_literals};
use crate::catalog::Catalog;
use crate::syntax::{Rewrite, Source};
use crate::{Access, Result, SqlError};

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

/// Refuses the kinds of statement that no replica may be given.
pub(crate) fn admit(source: &Source) -> Result<()> {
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

/// Says what a statement that is not understood may do, and what the catalog is afterwards.
pub(crate) fn classify(
    rewrite: &mut Rewrite,
    catalog: &Catalog,
) -> Result<(Access, Option<Catalog>)> {
    let source = rewrite.source;
    let access = if is_read(source, catalog) { Access::Read } else { Access::Write };
    order::screen(source, access)?;
    screen::screen_system_columns(source)?;
    screen::screen_bodies(rewrite)?;
    screen_literals(source, |_| false)?;
    order_sums(rewrite)?;
    Ok((access, schema::follow(source, catalog)?))
}

fn is_read(source: &Source, catalog: &Catalog) -> bool {
    let writes = |at: usize| source.is_any(at, &["insert", "update", "delete", "merge", "into"]);
    source.is_any(0, &QUERIES)
        && !source.names().any(|(at, name)| writes(at) || catalog.routines.contains(&*name))
}
