//! The SELECT that all engines share.

use super::{Binding, Construct, Vendor, Writer, alias, bounded, check_representative};
use crate::error::unsupported;
use crate::tree::{
    Body, Expr, Join, Node, Query, Relation, RelationId, Select, SetOperator, SortBy,
};
use crate::{Result, Type};

/// SQLite's limit on the operands of a UNION is 500.
const MAX_VALUES_ROWS: usize = 400;

/// What becomes of a query's rows. Its columns are always called `c0`, `c1` and so on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Use {
    /// They may be shown, so they come with their companions.
    Result,
    /// They are only compared or stored.
    Values,
}

impl<V: Vendor> Writer<'_, V> {
    pub(super) fn query(&mut self, query: &Query, usage: Use) -> Result<String> {
        let types = || query.columns.iter().map(|(_, ty)| *ty);
        bounded(match &query.body {
            Body::Select(select) => {
                if select.distinct && usage == Use::Result {
                    check_representative(types())?;
                }
                if select.distinct {
                    types().try_for_each(V::check_distinct)?;
                }
                let outer = self.bindings.clone();
                let groups = select.groups.clone().unwrap_or_default();
                let outer_groups = std::mem::replace(&mut self.groups, groups);
                let sql = self.select(select, query, usage)?;
                (self.bindings, self.groups) = (outer, outer_groups);
                sql
            }
            Body::Compound { operator, all, left, right } => {
                if *all && *operator != SetOperator::Union {
                    V::check(Construct::Multiset)?;
                }
                if !(*all && *operator == SetOperator::Union) {
                    check_representative(types().filter(|_| usage == Use::Result))?;
                    types().try_for_each(V::check_distinct)?;
                }
                let keyword = match operator {
                    SetOperator::Union => "UNION",
                    SetOperator::Intersect => "INTERSECT",
                    SetOperator::Except => "EXCEPT",
                };
                let (left, right) =
                    (self.set_operand(left, query, usage)?, self.set_operand(right, query, usage)?);
                format!("{left} {keyword}{} {right}", if *all { " ALL" } else { "" })
            }
            Body::Recursive { name, all, anchor, step } => {
                let columns = Vec::from_iter((0..query.columns.len()).map(|at| format!("c{at}")));
                if types().any(|ty| ty == Type::NUMERIC) {
                    unsupported!("a recursive query with a decimal of no fixed scale");
                }
                let (anchor, step) = (self.round(anchor, query)?, self.round(step, query)?);
                format!(
                    "WITH RECURSIVE {name} ({}) AS ({anchor} UNION{} {step}) SELECT * FROM {name}",
                    columns.join(", "),
                    if *all { " ALL" } else { "" },
                    name = alias(*name),
                )
            }
            Body::Round(_) => unsupported!("this use of a recursive query's own rows"),
            Body::Values(rows) if rows.len() > MAX_VALUES_ROWS => {
                unsupported!("VALUES of more than {MAX_VALUES_ROWS} rows in a query")
            }
            Body::Values(rows) => {
                let row = |row: &Vec<Expr>| {
                    Ok(format!("SELECT {}{}", self.typed_list(row, query, usage)?, V::NO_TABLE))
                };
                rows.iter().map(row).collect::<Result<Vec<String>>>()?.join(" UNION ALL ")
            }
        })
    }

    /// Either half of a recursive query, which is a plain SELECT.
    fn round(&mut self, half: &Query, whole: &Query) -> Result<String> {
        let Body::Select(select) = &half.body else { unsupported!("this recursive query") };
        let outer = self.bindings.clone();
        let from = self.tables(select)?;
        let items = select.items.iter().zip(&whole.columns).map(|(item, (_, ty))| {
            Ok(V::comparable(
                V::widest(self.expr(item)?, *ty)?,
                &Expr::new(*ty, Node::Opaque(Vec::new())),
            ))
        });
        let items = items.collect::<Result<Vec<String>>>()?.join(", ");
        let sql = format!("SELECT {items}{from}{}", self.clause("WHERE", select.filter.as_ref())?);
        self.bindings = outer;
        Ok(sql)
    }

    /// An operand takes the whole's types, so that all operands have the same companions.
    fn set_operand(&mut self, operand: &Query, whole: &Query, usage: Use) -> Result<String> {
        let operand = Query { columns: whole.columns.clone(), ..operand.clone() };
        self.query(&operand, usage).map(V::set_operand)
    }

    fn typed_list(&mut self, items: &[Expr], query: &Query, usage: Use) -> Result<String> {
        let retyped =
            items.iter().zip(&query.columns).map(|(item, (_, ty))| item.clone().relabel(*ty));
        self.select_list(&Vec::from_iter(&retyped.collect::<Vec<Expr>>()), usage)
    }

    pub(super) fn select_list(&mut self, items: &[&Expr], usage: Use) -> Result<String> {
        let named = items
            .iter()
            .enumerate()
            .map(|(index, item)| Ok(format!("{} AS c{index}", self.comparable(item)?)));
        let mut list: Vec<String> = named.collect::<Result<_>>()?;
        if usage == Use::Result {
            list.extend(V::companions(self, items)?);
        }
        Ok(list.join(", "))
    }

    /// The FROM clause.
    fn tables(&mut self, select: &Select) -> Result<String> {
        let from = select
            .from
            .iter()
            .enumerate()
            .map(|(index, relation)| self.relation(relation, index > 0));
        let from = from.collect::<Result<Vec<String>>>()?.join(", ");
        Ok(if from.is_empty() { V::NO_TABLE.into() } else { format!(" FROM {from}") })
    }

    fn select(&mut self, select: &Select, query: &Query, usage: Use) -> Result<String> {
        // The query that picks a write's rows binds that write's own table again.
        let own = Vec::from_iter(select.from.iter().flat_map(Relation::ids));
        let outer = Vec::from_iter(self.bindings.keys().copied().filter(|it| !own.contains(it)));
        let is_out_of_reach = |key: &Expr| !V::CORRELATES_KEYS && key.refers_to(&outer);
        let from = self.tables(select)?;
        let carries = query
            .order
            .iter()
            .any(|key| matches!(&key.by, SortBy::Expr(it) if is_out_of_reach(it)));
        let (keys, carried) = self.sort_keys(select, query, &outer, carries)?;
        let distinct = if select.distinct { "DISTINCT " } else { "" };
        let items = self.typed_list(&select.items, query, usage)?;
        let mut sql = format!("SELECT {distinct}{items}{carried}{from}");
        sql += &self.clause("WHERE", select.filter.as_ref())?;
        if let Some(groups @ [_, ..]) = select.groups.as_deref() {
            check_representative(groups.iter().map(|key| key.ty))?;
            let groups = groups.iter().map(|key| match key.is_closed() {
                true => Ok(V::ONE_GROUP.into()),
                false if is_out_of_reach(key) && !key.refers_to(&own) => Ok(V::ONE_GROUP.into()),
                false if is_out_of_reach(key) => {
                    unsupported!("GROUP BY an expression that mixes in a column of an outer query")
                }
                false => V::grouped_by(self, key),
            });
            sql += &format!(" GROUP BY {}", groups.collect::<Result<Vec<String>>>()?.join(", "));
        }
        if let Some(condition) = &select.having {
            sql += &format!(" HAVING {}", V::having(self, condition)?);
        }
        // Keys that ORDER BY cannot see are computed in the select list of a derived table.
        if carries {
            let columns = Vec::from_iter((0..query.columns.len()).map(|at| format!("c{at}")));
            sql = format!("SELECT {} FROM ({sql})", columns.join(", "));
        }
        if !keys.is_empty() {
            sql += &format!(" ORDER BY {}", keys.join(", "));
        }
        if query.is_limited() {
            sql += &V::limit(self, query)?;
        }
        Ok(sql)
    }

    /// If the select list `carries` them, also what to add to that.
    fn sort_keys(
        &mut self,
        select: &Select,
        query: &Query,
        outer: &[RelationId],
        carries: bool,
    ) -> Result<(Vec<String>, String)> {
        let (mut keys, mut carried) = (Vec::new(), String::new());
        for (number, key) in query.order.iter().enumerate() {
            let (expr, position) = match &key.by {
                SortBy::Output(index) => (&select.items[*index], Some(index + 1)),
                SortBy::Expr(expr) => (expr, None),
            };
            // It orders nothing, and under HAVING it makes MariaDB lose the value.
            let is_outer = matches!(expr.node, Node::Column(..)) && expr.refers_to(outer);
            if !expr.is_closed() && !is_outer {
                let own = V::sorted_by(self, expr)?.or(position.map(|at| at.to_string()));
                let mut sql = own.map_or_else(|| self.comparable(expr), Ok)?;
                if carries && position.is_none() {
                    carried += &format!(", {sql} AS k{number}");
                    sql = format!("k{number}");
                }
                keys.extend(V::sort_guard(self, expr)?);
                keys.push(V::sort_key(key, sql, || self.expr(expr))?);
            }
        }
        Ok((keys, carried))
    }

    /// Brings the relation's columns into view.
    fn relation(&mut self, relation: &Relation, nested: bool) -> Result<String> {
        Ok(match relation {
            Relation::Table(id, table) => {
                self.bind_table(*id, table, &format!("{}.", alias(*id)));
                format!("{} AS {}", V::name(&table.name), alias(*id))
            }
            Relation::Derived(id, query) => {
                let sql = match query.body {
                    Body::Round(name) => alias(name),
                    _ => format!("({})", self.derived(query, Use::Result)?),
                };
                self.bindings.insert(*id, Binding::Derived);
                format!("{sql} AS {}", alias(*id))
            }
            Relation::Join { kind, left, right, on } => {
                let keyword = match kind {
                    Join::Inner => "JOIN",
                    Join::Left => "LEFT JOIN",
                    Join::Right => "RIGHT JOIN",
                    Join::Full => V::check(Construct::FullJoin).map(|()| "FULL JOIN")?,
                };
                let (left, right) = (self.relation(left, false)?, self.relation(right, true)?);
                let sql = format!("{left} {keyword} {right} ON {}", self.condition(on)?);
                if nested { format!("({sql})") } else { sql }
            }
        })
    }

    pub(super) fn derived(&mut self, query: &Query, usage: Use) -> Result<String> {
        let outer = self.bindings.clone();
        if !V::CORRELATES_DERIVED_TABLES {
            self.bindings.clear();
        }
        let sql = self.query(query, usage);
        self.bindings = outer;
        sql
    }
}
