//! GROUP BY, and the rule that a grouped query may show nothing that varies within a group.
//! MariaDB and SQLite would show some row's value instead of failing.

use sqlparser::ast;

use super::Binder;
use super::order::{ordinal, output_named};
use super::scope::{Aggregates, Named, Scope, position};
use crate::catalog::ObjectId;
use crate::error::unsupported;
use crate::tree::{Aggregate, Body, Expr, Node, Query, Relation, RelationId, SortKey};
use crate::{Dialect, Result, fail};

impl Binder<'_> {
    pub(super) fn group_keys(
        &mut self,
        clause: &ast::GroupByExpr,
        items: &[Named],
    ) -> Result<Vec<Expr>> {
        let keys = match clause {
            ast::GroupByExpr::Expressions(keys, modifiers) if modifiers.is_empty() => keys,
            _ => unsupported!("this form of GROUP BY"),
        };
        let outside = std::mem::take(&mut self.scope().aggregates);
        let keys = keys.iter().map(|key| self.group_key(key, items)).collect();
        self.scope().aggregates = outside;
        keys
    }

    /// MySQL's can use the names of result columns.
    pub(super) fn having(&mut self, condition: &ast::Expr, items: &[Named]) -> Result<Expr> {
        let (dialect, inputs) = (self.source.dialect, self.scope().columns.clone());
        for (name, item) in items.iter().filter(|_| dialect == Dialect::Mysql) {
            match inputs.iter().find(|(input, _)| dialect.same_column(input, name)) {
                None => self.scope().columns.push((name.clone(), item.clone())),
                Some((_, input)) if input == item => {}
                Some(_) if self.source.mentions_after("having", name) => {
                    unsupported!("a name in HAVING that is both a column and an alias")
                }
                Some(_) => {}
            }
        }
        let bound = self.condition(condition);
        self.scope().columns = inputs;
        bound
    }

    /// Here a bare name means an input column before it means an output column.
    fn group_key(&mut self, key: &ast::Expr, items: &[Named]) -> Result<Expr> {
        let output = match key {
            ast::Expr::Identifier(name)
                if position(&self.scope().columns.clone(), &name.value, self.source.dialect)?
                    .is_none() =>
            {
                output_named(
                    items.iter().map(|(name, item)| (name, Some(item))),
                    &name.value,
                    self.source.dialect,
                )?
            }
            _ => ordinal(key, items.len())?,
        };
        let Some(index) = output else { return self.expr(key) };
        let mut key = self.copy(&items[index].1)?;
        if has_aggregate(&mut key) {
            fail!(GROUPING, "aggregate functions are not allowed in GROUP BY");
        }
        Ok(key)
    }

    pub(super) fn check_grouping(&mut self, query: &mut Query) -> Result<()> {
        let Body::Select(select) = &mut query.body else { return Ok(()) };
        if select.groups.is_none() && self.scope().aggregates == Aggregates::Seen {
            unsupported!("an aggregate in ORDER BY alone");
        }
        let Some(keys) = &select.groups else { return Ok(()) };
        let mut groups =
            Groups { keys, scope: self.scope(), determined: Vec::new(), used: Vec::new() };
        select.from.iter().for_each(|relation| groups.find_determined(relation));
        for expr in select.items.iter_mut().chain(query.order.iter_mut().filter_map(SortKey::expr))
        {
            groups.check(expr, Place::Output)?;
        }
        select.having.iter_mut().try_for_each(|having| groups.check(having, Place::Having))?;
        let used = groups.used;
        self.grouping_keys.extend(used);
        Ok(())
    }
}

fn has_aggregate(expr: &mut Expr) -> bool {
    match expr.node {
        Node::Aggregate { .. } => true,
        Node::Window(_) => true,
        Node::Call(..) | Node::Opaque(_) => expr.children().into_iter().any(has_aggregate),
        _ => false,
    }
}

struct Groups<'a> {
    keys: &'a [Expr],
    scope: &'a Scope,
    /// Tables whose primary key is among the keys, so that a group has one row of each.
    determined: Vec<(RelationId, ObjectId)>,
    /// Those of their keys that some column has needed.
    used: Vec<ObjectId>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Place {
    Output,
    Having,
    Subquery,
}

impl Groups<'_> {
    fn find_determined(&mut self, relation: &Relation) {
        match relation {
            Relation::Table(id, table) => {
                let grouped = |column: &usize| {
                    self.keys.iter().any(|key| key.node == Node::Column(*id, *column))
                };
                if let Some(key) = table.primary_key().filter(|key| key.columns.iter().all(grouped))
                {
                    self.determined.push((*id, key.id));
                }
            }
            Relation::Derived(..) => {}
            Relation::Join { left, right, .. } => {
                [left, right].into_iter().for_each(|side| self.find_determined(side))
            }
        }
    }

    fn check(&mut self, expr: &mut Expr, place: Place) -> Result<()> {
        let is_key = self.keys.contains(expr);
        match expr.node {
            Node::Column(relation, _) if is_key || !self.scope.owns(relation) => return Ok(()),
            Node::Column(relation, _)
                if let Some((_, key)) = self.determined.iter().find(|(id, _)| *id == relation) =>
            {
                self.used.push(*key)
            }
            Node::Column(relation, _) => {
                let range = self.scope.ranges.iter().find(|range| range.relation == relation);
                let column = range.and_then(|range| {
                    Some((range, range.columns.iter().find(|(_, column)| column == expr)?))
                });
                let name = column
                    .map(|(range, (name, _))| format!("{}.{name}", range.name))
                    .unwrap_or_default();
                fail!(
                    GROUPING,
                    "column \"{name}\" must appear in the GROUP BY clause or be used in an aggregate function"
                );
            }
            Node::Aggregate { .. } if place != Place::Subquery => return Ok(()),
            _ if is_key && place != Place::Subquery && !expr.is_closed() => {}
            _ => {
                let within_query = matches!(expr.node, Node::Scalar(_) | Node::Exists(_));
                let in_query = matches!(expr.node, Node::InQuery(..));
                let children = expr.children();
                let needle = children.len().saturating_sub(1);
                return children.into_iter().enumerate().try_for_each(|(index, child)| {
                    self.check(
                        child,
                        if within_query || in_query && index != needle {
                            Place::Subquery
                        } else {
                            place
                        },
                    )
                });
            }
        }
        // Another engine may not know that the key determines this column, and MariaDB's HAVING sees
        // no expression that is grouped on. Any aggregate gives the same value.
        if place == Place::Having || place == Place::Output && !is_key {
            expr.node = Node::Aggregate {
                func: Aggregate::Min,
                distinct: false,
                argument: Some(Box::new(expr.clone())),
            };
        }
        Ok(())
    }
}
