//! How PostgreSQL is told in which order to take rows.

use super::builtins;
use crate::catalog::Catalog;
use crate::native::ORDER_DECIDES;
use crate::native::order::{Place, Sorter, Spelling, end_of_call};
use crate::native::outline::{Change, Item, Origin};
use crate::syntax::{Rewrite, Source, quote_name};
use crate::{Result, SqlError};

/// UPDATE and DELETE take no ORDER BY, so they are joined to their own rows' addresses, sorted.
/// Without sequential scans, the one way to run that join is in that order. These two statements
/// go before and after it.
pub(crate) const KEEP_ORDER: [&str; 2] = [
    "SELECT pg_catalog.set_config('enable_seqscan', 'off', true), pg_catalog.set_config('enable_tidscan', 'on', true),
        pg_catalog.set_config('enable_nestloop', 'on', true), pg_catalog.set_config('jit', 'off', true)",
    "SELECT pg_catalog.set_config('enable_seqscan', NULL, true)",
];

pub(super) struct Postgres {
    /// A name stands for the table that the catalog has under it, now and whenever this is run.
    pub(super) knows_tables: bool,
}

impl Spelling for Postgres {
    fn identify(&self, item: &Item, _: &Source, catalog: &Catalog) -> Option<(Vec<String>, bool)> {
        let key = match &item.origin {
            Origin::Table(name) if self.knows_tables => {
                catalog.find(name).map(|table| table.key_names()).unwrap_or_default()
            }
            _ => Vec::new(),
        };
        Some(match &key[..] {
            [] => (vec![format!("ROW({}.*)::text COLLATE \"C\"", item.alias)], false),
            key => (
                key.iter().map(|column| format!("{}.{}", item.alias, quote_name(column))).collect(),
                true,
            ),
        })
    }

    fn joined(&self, keys: &[String]) -> String {
        format!("(ROW({})::text COLLATE \"C\")", keys.join(", "))
    }

    fn is_aggregate(&self, name: &str) -> bool {
        builtins::is_aggregate(name)
    }

    fn collects(&self, name: &str) -> bool {
        builtins::collects(name)
    }

    fn is_random(&self, name: &str) -> bool {
        builtins::RANDOM.contains(&name)
    }

    /// A routine's query can run many times in one statement, and gets a new seed for each.
    fn random(&self, name: &str, key: &str, place: Place) -> Result<String> {
        let seed = if place == Place::Routine { "(SELECT hrdb.draw()) || " } else { "" };
        Ok(format!("hrdb.{name}({seed}{key})"))
    }

    fn visit_in_order(&self, sorter: &mut Sorter, change: &Change, keys: &[String]) -> Result<()> {
        let (rewrite, alias) = (&mut *sorter.rewrite, &change.target.1[0].alias);
        let (source, table) = (rewrite.source, rewrite.render(change.target.0.clone()));
        let join = if change.is_update { "FROM" } else { "USING" };
        rewrite.insert(
            change.filter.start,
            &format!("{join} (SELECT {alias}.tableoid, {alias}.ctid FROM {table}"),
        );
        let end = format!(
            ") AS hrdb_order (hrdb_table, hrdb_row) WHERE {alias}.tableoid = hrdb_table AND {alias}.ctid = hrdb_row"
        );
        rewrite.insert(change.filter.end, &format!("ORDER BY {}{end}", keys.join(", ")));
        if source.is(change.tokens.end, "returning") {
            let items = source.items(change.tokens.end + 1, &[";", "into", "loop"]);
            for star in items.into_iter().filter(|item| source.slice(item.clone()) == "*") {
                rewrite.replace(star, format!("{alias}.*"));
            }
        }
        sorter.sorted.visits = true;
        Ok(())
    }
}

/// Has sums add up their values in ascending order, so that floats round alike everywhere.
pub(super) fn order_sums(rewrite: &mut Rewrite) -> Result<()> {
    const MAX_NESTED_SUMS: usize = 4;
    let source = rewrite.source;
    let is_sum = |at: &usize| {
        source.name(*at).is_some_and(|name| builtins::accumulates(&name)) && source.is_call(*at)
    };
    // Inner ones first, since an outer one repeats them.
    for at in (0..source.len()).rev().filter(is_sum) {
        let arguments = at + 2 + usize::from(source.is(at + 2, "all"))..source.skip(at + 1) - 1;
        if source.is(end_of_call(source, at), "over")
            || source.level(at + 2).any(|at| source.is_any(at, &["distinct", "order"]))
        {
            continue;
        }
        if arguments.clone().filter(is_sum).count() > MAX_NESTED_SUMS {
            return Err(SqlError::refused("a sum over this many other sums", ORDER_DECIDES));
        }
        rewrite.insert(arguments.end, &format!("ORDER BY {}", rewrite.render(arguments.clone())));
    }
    Ok(())
}
