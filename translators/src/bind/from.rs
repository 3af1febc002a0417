//! The FROM clause: tables, derived tables and joins.

use std::sync::Arc;

use sqlparser::ast::{self, JoinConstraint, JoinOperator, TableFactor};

use super::scope::{Named, Scope, position};
use super::{Binder, name_parts, public_name};
use crate::catalog::Table;
use crate::error::unsupported;
use crate::footprint::Rows;
use crate::tree::{Body, Comparison, Expr, Func, Join, Node, Query, Relation, RelationId};
use crate::{Dialect, Result, Type, Value, fail};

impl Binder<'_> {
    pub(super) fn relations<'f>(
        &mut self,
        from: impl IntoIterator<Item = &'f ast::TableWithJoins>,
    ) -> Result<(Vec<Relation>, Scope)> {
        let (mut relations, mut scope) = (Vec::new(), Scope::default());
        for item in from {
            let (relation, names) = self.joins(item)?;
            relations.push(relation);
            scope = scope.merge(names)?;
        }
        Ok((relations, scope))
    }

    fn joins(&mut self, item: &ast::TableWithJoins) -> Result<(Relation, Scope)> {
        let first = self.factor(&item.relation)?;
        item.joins.iter().try_fold(first, |left, join| self.join(left, join))
    }

    fn factor(&mut self, factor: &TableFactor) -> Result<(Relation, Scope)> {
        match factor {
            TableFactor::Table {
                name,
                alias,
                args: Some(arguments),
                with_ordinality: false,
                ..
            } if name_parts(name) == ["generate_series"] => {
                let name = alias.as_ref().map_or("generate_series", |alias| &alias.name.value);
                let mut rows = self.series(&arguments.args)?;
                rows.columns[0].0 = name.into();
                self.derived(rows, name, alias.as_ref())
            }
            TableFactor::Table { name, alias, args: None, sample: None, .. } => {
                let cte = self.ctes.iter().rfind(|(cte, _)| name_parts(name) == [cte]);
                if let Some((name, mut query)) = cte.cloned() {
                    self.count_copied(query.exprs())?;
                    self.rounds_read += usize::from(matches!(query.body, Body::Round(_)));
                    return self.derived(query, &name, alias.as_ref());
                }
                if let Some(query) = self.view(public_name(name)?)? {
                    return self.derived(query, public_name(name)?, alias.as_ref());
                }
                if alias.as_ref().is_some_and(|alias| !alias.columns.is_empty()) {
                    unsupported!("column aliases on a table");
                }
                let (relation, table, scope) =
                    self.target(name, alias.as_ref().map(|alias| &alias.name))?;
                Ok((Relation::Table(relation, table), scope))
            }
            TableFactor::Derived { lateral: false, subquery, alias: Some(alias), sample: None } => {
                let query = self.subquery(subquery)?;
                self.derived(query, "", Some(alias))
            }
            TableFactor::Derived { alias: None, .. } => {
                fail!(SYNTAX, "subquery in FROM must have an alias")
            }
            TableFactor::NestedJoin { table_with_joins, alias: None } => {
                self.joins(table_with_joins)
            }
            _ => unsupported!("a function, LATERAL or TABLESAMPLE in FROM"),
        }
    }

    pub(super) fn target(
        &mut self,
        name: &ast::ObjectName,
        alias: Option<&ast::Ident>,
    ) -> Result<(RelationId, Arc<Table>, Scope)> {
        let (name, relation) = (public_name(name)?, self.new_relation());
        let alias = alias.map_or(name, |alias| &alias.value);
        let (table, scope) = self.named_table(name, alias, relation)?;
        Ok((relation, table, scope))
    }

    fn derived(
        &mut self,
        mut query: Query,
        name: &str,
        alias: Option<&ast::TableAlias>,
    ) -> Result<(Relation, Scope)> {
        if let Some(alias) = alias {
            rename_columns(&mut query, alias)?;
        }
        let relation = self.new_relation();
        let columns =
            query.columns.iter().enumerate().map(|(index, (name, ty))| (index, name, *ty));
        let scope =
            Scope::of_columns(relation, alias.map_or(name, |alias| &alias.name.value), columns);
        Ok((Relation::Derived(relation, Box::new(query)), scope))
    }

    fn join(
        &mut self,
        (left, left_names): (Relation, Scope),
        join: &ast::Join,
    ) -> Result<(Relation, Scope)> {
        let (kind, constraint) = match &join.join_operator {
            JoinOperator::Join(on) | JoinOperator::Inner(on) | JoinOperator::CrossJoin(on) => {
                (Join::Inner, on)
            }
            JoinOperator::Left(on) | JoinOperator::LeftOuter(on) => (Join::Left, on),
            JoinOperator::Right(on) | JoinOperator::RightOuter(on) => (Join::Right, on),
            JoinOperator::FullOuter(on) => (Join::Full, on),
            _ => unsupported!("this kind of join"),
        };
        let (right, right_names) = self.factor(&join.relation)?;
        let (on, scope) = match constraint {
            JoinConstraint::On(condition) => {
                let scope = left_names.merge(right_names)?;
                (self.within(scope.clone(), |binder| binder.condition(condition))?, scope)
            }
            JoinConstraint::Using(names) => {
                let names = names.iter().map(|name| name_parts(name).concat()).collect();
                self.using(kind, names, left_names, right_names)?
            }
            JoinConstraint::Natural => {
                let shared = |name: &String| {
                    right_names
                        .columns
                        .iter()
                        .any(|(theirs, _)| self.source.dialect.same_column(theirs, name))
                };
                let names = left_names
                    .columns
                    .iter()
                    .map(|(name, _)| name.clone())
                    .filter(shared)
                    .collect();
                self.using(kind, names, left_names, right_names)?
            }
            JoinConstraint::None
                if matches!(join.join_operator, JoinOperator::CrossJoin(_))
                    || kind == Join::Inner && self.source.dialect == Dialect::Mysql =>
            {
                self.using(kind, Vec::new(), left_names, right_names)?
            }
            _ => fail!(SYNTAX, "syntax error: a join needs ON or USING"),
        };
        if kind == Join::Full && !has_equality(&on) {
            self.keep_native("a FULL JOIN without an equality");
        }
        Ok((Relation::Join { kind, left: Box::new(left), right: Box::new(right), on }, scope))
    }

    fn using(
        &mut self,
        kind: Join,
        names: Vec<String>,
        mut left: Scope,
        mut right: Scope,
    ) -> Result<(Expr, Scope)> {
        let mut on: Option<Expr> = None;
        let mut merged: Vec<Named> = Vec::new();
        for name in names {
            let mut pair = Vec::new();
            for side in [&mut left.columns, &mut right.columns] {
                let Some(index) = position(side, &name, self.source.dialect)? else {
                    fail!(
                        UNDEFINED_COLUMN,
                        "column \"{name}\" specified in USING clause does not exist in both tables"
                    );
                };
                pair.push(self.read(side.remove(index).1));
            }
            let copies = vec![self.copy(&pair[0])?, self.copy(&pair[1])?];
            let equal = self.rules.compare(self, Func::Compare(Comparison::Eq), copies)?;
            on = Some(match on {
                Some(earlier) => self.connect(Func::And, earlier, equal)?,
                None => equal,
            });
            let column = match kind {
                Join::Full => self.choice(Func::Coalesce, pair)?,
                Join::Right => self.unify(pair)?.1.swap_remove(1),
                Join::Inner | Join::Left => self.unify(pair)?.1.swap_remove(0),
            };
            merged.push((name, column));
        }
        let mut scope = left.merge(right)?;
        scope.columns.splice(..0, merged);
        Ok((on.unwrap_or(Expr::constant(Type::Bool, Value::Bool(true))), scope))
    }

    /// Notes which rows of its tables a query reads. `filter` holds for every row of `relation`
    /// that can affect the result.
    pub(super) fn scan(&mut self, relation: &Relation, filter: Option<&Expr>, locking: bool) {
        match relation {
            Relation::Table(id, table) => {
                let rows = Rows::matching(filter, *id);
                if locking {
                    self.accesses.lock(table, rows.clone());
                }
                self.scans.push((*id, table.clone(), rows));
            }
            Relation::Derived(..) => {}
            Relation::Join { kind, left, right, on } => {
                let both = Expr::call(
                    Type::Bool,
                    Func::And,
                    Vec::from_iter(filter.into_iter().chain([on]).cloned()),
                );
                let (for_left, for_right) = match kind {
                    Join::Inner => (Some(&both), Some(&both)),
                    Join::Left => (filter, Some(on)),
                    Join::Right => (Some(on), filter),
                    Join::Full => (None, None),
                };
                self.scan(left, for_left, locking);
                self.scan(right, for_right, locking);
            }
        }
    }
}

pub(super) fn rename_columns(query: &mut Query, alias: &ast::TableAlias) -> Result<()> {
    if alias.columns.len() > query.columns.len() {
        fail!(
            BAD_COLUMN_REFERENCE,
            "table \"{}\" has fewer columns than were specified",
            alias.name.value
        );
    }
    for (column, alias) in query.columns.iter_mut().zip(&alias.columns) {
        column.0.clone_from(&alias.name.value);
    }
    Ok(())
}

fn has_equality(condition: &Expr) -> bool {
    match &condition.node {
        Node::Call(Func::And, operands) => operands.iter().any(has_equality),
        Node::Call(Func::Compare(Comparison::Eq), operands) => {
            !operands.iter().any(Expr::is_closed)
        }
        _ => false,
    }
}
