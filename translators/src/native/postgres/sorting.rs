//! How PostgreSQL is told in which order to take rows.

use super::builtins;
use crate::native::ORDER_DECIDES;
use crate::native::likeness::Likeness;
use crate::native::order::{Keys, Pick, Place, Sorter, Spelling, Step};
use crate::native::outline::{Change, Query, Select};
use crate::native::relations::{Item, Origin};
use crate::native::scopes::Scopes;
use crate::syntax::{Rewrite, quote_name};
use crate::{Result, SqlError};

/// UPDATE and DELETE take no ORDER BY, so they are joined to their own rows' addresses, sorted.
/// Without sequential scans, the one way to run that join is in that order. Nor may a lateral
/// subquery that draws be remembered for the next row. These two statements go before and after it.
pub(crate) const KEEP_ORDER: [&str; 2] = [
    "SELECT pg_catalog.set_config('enable_seqscan', 'off', true), pg_catalog.set_config('enable_tidscan', 'on', true),
        pg_catalog.set_config('enable_nestloop', 'on', true), pg_catalog.set_config('jit', 'off', true),
        CASE WHEN pg_catalog.current_setting('enable_memoize', true) = 'on' THEN pg_catalog.set_config('enable_memoize', 'off', true) END",
    "SELECT pg_catalog.set_config('enable_seqscan', NULL, true)",
];

pub(super) struct Postgres {
    /// A name stands for the table that the catalog has under it, now and whenever this is run.
    pub(super) knows_tables: bool,
}

impl Spelling for Postgres {
    fn identify(&self, item: &Item, scopes: &Scopes, _: bool) -> Option<Keys> {
        let (source, alias) = (scopes.source, scopes.source.raw(item.alias));
        source.name(item.alias)?;
        let key = match &item.origin {
            Origin::Table(name) if self.knows_tables => {
                scopes.catalog.find(name).map(|table| table.key_names()).unwrap_or_default()
            }
            Origin::Function if source.is(item.name, "generate_series") => {
                return Some(Keys::new(vec![format!("ROW({alias}.*)")], true));
            }
            _ => Vec::new(),
        };
        Some(match &key[..] {
            [] => Keys::new(vec![row_text(alias)], false),
            key => Keys::new(
                key.iter().map(|column| format!("{alias}.{}", quote_name(column))).collect(),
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

    fn accumulates(&self, name: &str) -> bool {
        builtins::accumulates(name)
    }

    fn is_random(&self, name: &str) -> bool {
        builtins::RANDOM.contains(&name)
    }

    /// A routine's query can run many times in one statement, and gets a new seed for each.
    fn random(&self, name: &str, key: &str, place: Place) -> Option<String> {
        let seed = if place == Place::Routine { "(SELECT hrdb.draw()) || " } else { "" };
        Some(format!("hrdb.{name}({seed}{key})"))
    }

    fn fence(&self) -> &'static str {
        "OFFSET 0"
    }

    fn input_columns(&self, _: &Sorter, _: &Select) -> Option<&'static str> {
        Some("*")
    }

    fn visit_in_order(&self, sorter: &mut Sorter, change: &Change, keys: &[String]) {
        let (rewrite, alias) = (&mut *sorter.rewrite, sorter.source.raw(change.target.1[0].alias));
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
    }

    /// UNION ALL gives one branch after the other, and may have columns that cannot be compared.
    fn sort_compound(&self, sorter: &mut Sorter, query: &Query) -> Result<bool> {
        let keeps_all = query.keeps_all(sorter.source);
        // No statement in PL/pgSQL can start with a parenthesis.
        let is_statement = sorter.source.clause(query.tokens.clone(), &["into"]).is_some();
        if keeps_all && query.order.given.is_none() && !is_statement || sorter.is_recursive(query) {
            query.branches.iter().try_for_each(|branch| sorter.sort_branch(branch.start))?;
        } else if let Some(positions) =
            sorter.scopes.result(query).positions().filter(|_| !keeps_all && !is_statement)
        {
            sorter.add_keys(query.order, &positions);
        } else {
            select_from(sorter, query, "*", Vec::new());
        }
        Ok(true)
    }

    fn settle(&self, sorter: &mut Sorter, select: &Select, picks: &[Pick]) -> Result<Vec<Pick>> {
        let (source, scopes, mut keys, mut open) =
            (sorter.source, sorter.scopes, Vec::new(), Vec::new());
        let spelled = |value: &str| format!("({value})::text COLLATE \"C\"");
        for pick in picks {
            match pick {
                Pick::Extreme(at) if source.is(at + 2, "distinct") => open.push(pick.clone()),
                Pick::Extreme(at) => {
                    let value = source.arguments(*at);
                    if !source.is(value.end, "order")
                        && !value.clone().any(|at| sorter.is_drawing_call(at))
                    {
                        let order = format!(
                            "ORDER BY {}",
                            spelled(&sorter.rewrite.expression(value.clone()))
                        );
                        sorter.rewrite.insert(value.end, &order);
                    }
                }
                // An array of arrays would have no first element.
                Pick::Key(key) if scopes.likeness(key.clone()) != Likeness::Unknown => {
                    keys.push(key.clone())
                }
                Pick::Distinct
                    if let Some((word, positions)) =
                        select.distinct.zip(scopes.outputs(select).positions()) =>
                {
                    sorter.rewrite.insert(word + 1, &format!("ON ({})", positions.join(", ")));
                    sorter.take([Step::Sort(select.tokens.start)])?;
                }
                Pick::Among(_) if select.from.len() == 1 && select.groups.is_empty() => {
                    let steps = sorter.input_steps(select);
                    open.extend(steps.is_none().then(|| pick.clone()));
                    sorter.take(steps.unwrap_or_default())?;
                }
                _ => open.push(pick.clone()),
            }
        }
        if !keys.is_empty() {
            sorter.represent(select, &keys, |key| {
                format!("(array_agg({key} ORDER BY {}))[1]", spelled(key))
            });
        }
        Ok(open)
    }

    fn settle_compound(&self, sorter: &mut Sorter, query: &Query) -> Result<bool> {
        let source = sorter.source;
        if sorter.is_searched(query) {
            return Ok(false);
        } else if sorter.is_recursive(query) {
            return sorter.take([Step::SortWhole(query.tokens.start)]).map(|()| true);
        }
        let is_union = query.operators().all(|at| source.is(at, "union"))
            && query.operators().next_back().is_some_and(|last| !source.is(last + 1, "all"));
        let Some(positions) = sorter.scopes.result(query).positions() else { return Ok(false) };
        if !is_union
            || query.keeps_ties(source)
            || source.clause(query.tokens.clone(), &["into"]).is_some()
        {
            return Ok(false);
        }
        for branch in &query.branches {
            sorter.sort_branch_if_asked(branch.start)?;
        }
        for (operator, next) in query.operators().zip(&query.branches[1..]) {
            sorter.rewrite.replace(operator..next.start, "UNION ALL");
        }
        select_from(sorter, query, &format!("DISTINCT ON ({}) *", positions.join(", ")), positions);
        sorter.note_sorted(query);
        Ok(true)
    }
}

fn row_text(alias: &str) -> String {
    format!("ROW({alias}.*)::text COLLATE \"C\"")
}

/// Makes set operations into a subquery, whose rows can be sorted whole.
fn select_from(sorter: &mut Sorter, query: &Query, list: &str, mut keys: Vec<String>) {
    let body = query.body();
    sorter.rewrite.wrap(body.start..body.start + 1, &format!("SELECT {list} FROM ("), "");
    sorter.rewrite.insert(body.end, ") AS hrdb_rows");
    keys.push(row_text("hrdb_rows"));
    sorter.add_keys(query.order, &keys);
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
        if source.is(source.end_of_call(at), "over")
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
