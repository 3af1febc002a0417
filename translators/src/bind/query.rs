//! SELECT, VALUES, set operations and WITH.

use std::ops::Range;

use sqlparser::ast::{self, SelectItem, SetExpr};

use super::coerce::common_type;
use super::draws::Evaluated;
use super::from::rename_columns;
use super::scope::{Aggregates, Named, Scope};
use super::{Binder, FOREIGN_SYNTAX, forbid, public_name};
use crate::error::unsupported;
use crate::syntax::parse;
use crate::tree::{Body, Expr, Join, Node, Query, Relation, RelationId, Select, SetOperator};
use crate::{Dialect, Result, Type, fail};

/// PostgreSQL's own limit.
const MAX_COLUMNS: usize = 1664;

impl Binder<'_> {
    /// A query whose columns all have a type.
    pub(super) fn subquery(&mut self, query: &ast::Query) -> Result<Query> {
        let query = self.query(query)?;
        self.map_columns(query, |binder, _, column| Ok(binder.settled(column)))
    }

    /// A literal in the select list is left for the query's context to type.
    pub(super) fn query(&mut self, query: &ast::Query) -> Result<Query> {
        let foreign =
            query.for_clause.is_some() || query.settings.is_some() || query.format_clause.is_some();
        forbid(&[(foreign || !query.pipe_operators.is_empty(), FOREIGN_SYNTAX)])?;
        let outer_ctes = self.ctes.len();
        self.common_tables(query)?;
        let bound = match &*query.body {
            SetExpr::Select(select) => self.select(select, Some(query))?,
            other => {
                let has_tail = query.order_by.is_some()
                    || query.limit_clause.is_some()
                    || query.fetch.is_some();
                forbid(&[
                    (!query.locks.is_empty(), "FOR UPDATE outside a plain SELECT"),
                    (
                        has_tail && matches!(other, SetExpr::Query(_)),
                        "ORDER BY or LIMIT after a query in parentheses",
                    ),
                ])?;
                let mut bound = self.set_expr(other)?;
                self.within(Scope::default(), |binder| binder.order_and_limit(&mut bound, query))?;
                if has_tail {
                    bound = self.sort_outside(bound);
                    self.rules.finish(self, &mut bound)?;
                }
                bound
            }
        };
        self.ctes.truncate(outer_ctes);
        Ok(bound)
    }

    /// Brings in the names of its WITH clause.
    pub(super) fn common_tables(&mut self, query: &ast::Query) -> Result<()> {
        let is_recursive = query.with.as_ref().is_some_and(|with| with.recursive);
        for cte in query.with.iter().flat_map(|with| &with.cte_tables) {
            let mut body =
                if is_recursive { self.recursive(cte)? } else { self.subquery(&cte.query)? };
            rename_columns(&mut body, &cte.alias)?;
            self.ctes.push((cte.alias.name.value.clone(), body));
        }
        Ok(())
    }

    /// Engines differ in what ORDER BY may say after a set operation, but not after a SELECT.
    fn sort_outside(&mut self, query: Query) -> Query {
        let Query { columns, body, order, totally_ordered, limit, offset } = query;
        let relation = self.new_relation();
        let inner = Query::new(columns, body);
        let (columns, items) = (inner.columns.clone(), inner.outputs(relation));
        let from = vec![Relation::Derived(relation, Box::new(inner))];
        let body = Query::select(items, from, None).body;
        Query { columns, body, order, totally_ordered, limit, offset }
    }

    pub(super) fn set_expr(&mut self, body: &SetExpr) -> Result<Query> {
        match body {
            SetExpr::Select(select) => self.select(select, None),
            SetExpr::Query(query) => self.query(query),
            SetExpr::Values(values) => {
                self.within(Scope::default(), |binder| binder.values(values))
            }
            SetExpr::SetOperation { left, op, set_quantifier, right } => {
                let operator = match op {
                    ast::SetOperator::Union => SetOperator::Union,
                    ast::SetOperator::Intersect => SetOperator::Intersect,
                    ast::SetOperator::Except => SetOperator::Except,
                    ast::SetOperator::Minus => unsupported!("{FOREIGN_SYNTAX}"),
                };
                let left = self.set_expr(left)?;
                let first_from = std::mem::take(&mut self.last_from);
                let right = self.set_expr(right)?;
                self.last_from = first_from;
                if left.columns.len() != right.columns.len() {
                    fail!(
                        SYNTAX,
                        "each query of a set operation must have the same number of columns"
                    );
                }
                let all = *set_quantifier == ast::SetQuantifier::All;
                self.rules.compound(self, (operator, all), [left, right])
            }
            _ => unsupported!("TABLE, or a write inside WITH"),
        }
    }

    /// By PostgreSQL's rules.
    pub(super) fn compound(
        &mut self,
        (operator, all): (SetOperator, bool),
        [left, right]: [Query; 2],
    ) -> Result<Query> {
        let mut columns = Vec::new();
        for (index, ((name, ours), (_, theirs))) in
            left.columns.iter().zip(&right.columns).enumerate()
        {
            let common = common_type([*ours, *theirs])?;
            let has_literal = is_literal(&left, index) || is_literal(&right, index);
            columns.push((name.clone(), if has_literal { common.base() } else { common }));
        }
        let mut widen = |query| {
            self.map_columns(query, |binder, index, column| binder.widen(column, columns[index].1))
        };
        let (left, right) = (Box::new(widen(left)?), Box::new(widen(right)?));
        Ok(Query::new(columns, Body::Compound { operator, all, left, right }))
    }

    fn values(&mut self, values: &ast::Values) -> Result<Query> {
        let mut columns: Vec<Vec<Expr>> =
            vec![Vec::new(); values.rows.first().map_or(0, |row| row.content.len())];
        for row in &values.rows {
            if row.content.len() != columns.len() || columns.is_empty() {
                fail!(SYNTAX, "VALUES lists must all be the same length");
            }
            for (column, value) in columns.iter_mut().zip(&row.content) {
                column.push(self.expr(value)?);
            }
        }
        let (mut names, mut rows) = (Vec::new(), vec![Vec::new(); values.rows.len()]);
        for (index, column) in columns.into_iter().enumerate() {
            let (ty, column) = self.unify(column)?;
            names.push((format!("column{}", index + 1), ty));
            rows.iter_mut().zip(column).for_each(|(row, value)| row.push(value));
        }
        Ok(Query::new(names, Body::Values(rows)))
    }

    /// `tail` has the ORDER BY, LIMIT and FOR UPDATE, which can see this query's tables.
    fn select(&mut self, select: &ast::Select, tail: Option<&ast::Query>) -> Result<Query> {
        let foreign = [
            select.top.is_some()
                || select.exclude.is_some()
                || select.prewhere.is_some()
                || select.qualify.is_some(),
            !select.lateral_views.is_empty()
                || !select.connect_by.is_empty()
                || !select.cluster_by.is_empty(),
            !select.distribute_by.is_empty() || !select.sort_by.is_empty(),
        ];
        forbid(&[
            (foreign.contains(&true), FOREIGN_SYNTAX),
            (select.into.is_some(), "SELECT INTO"),
            (matches!(select.distinct, Some(ast::Distinct::On(_))), "DISTINCT ON"),
            (select.projection.is_empty(), "a SELECT without columns"),
        ])?;
        let is_bare = select.from.is_empty()
            && select.selection.is_none()
            && select.having.is_none()
            && !self.source.mentions("limit");
        let is_first = self.scopes.is_empty() && parse::position(select.select_token.0.span)? == 0;
        let how = if is_bare && is_first { Evaluated::Once } else { Evaluated::Often };
        self.evaluating(how, |binder| binder.select_body(select, tail))
    }

    fn select_body(&mut self, select: &ast::Select, tail: Option<&ast::Query>) -> Result<Query> {
        let locks = tail.map_or(&[][..], |tail| &tail.locks);
        let is_mysql = self.source.dialect == Dialect::Mysql;
        let has_aliased_windows = is_mysql && self.source.mentions("over");
        let tables = select.from.iter().filter(|_| !is_mysql || !is_dual(&select.from));
        let (from, mut scope) = self.relations(tables)?;
        for ast::NamedWindowDefinition(name, window) in &select.named_window {
            self.only_to_translate("WINDOW")?;
            if let ast::NamedWindowExpr::WindowSpec(window) = window {
                scope.windows.push((name.clone(), window.clone()));
            }
        }
        for item in select.projection.iter().filter(|_| has_aliased_windows) {
            if let SelectItem::ExprWithAlias { expr, alias } = item {
                scope.aliases.push((alias.value.clone(), expr.clone()));
            }
        }
        self.within(scope, |binder| {
            let filter =
                select.selection.as_ref().map(|filter| binder.condition(filter)).transpose()?;
            from.iter()
                .for_each(|relation| binder.scan(relation, filter.as_ref(), !locks.is_empty()));
            let distinct = select.distinct == Some(ast::Distinct::Distinct);
            let bound = Select { distinct, from, filter, ..Select::default() };
            let query = binder.freezing(|binder| binder.project(bound, select, tail))?;
            if !locks.is_empty() && !locks_plainly(&query) {
                binder.keep_native("FOR UPDATE on anything but plain rows of tables");
            }
            if !binder.is_query {
                let is_grouped = matches!(&query.body, Body::Select(it) if it.groups.is_some());
                binder.last_from =
                    if is_grouped { Scope::default() } else { binder.scope().clone() };
            }
            Ok(query)
        })
    }

    fn project(
        &mut self,
        mut bound: Select,
        select: &ast::Select,
        tail: Option<&ast::Query>,
    ) -> Result<Query> {
        self.scope().aggregates = Aggregates::Allowed;
        let tokens = self.source.select_items(parse::position(select.select_token.0.span)?);
        let texts = self.labels_to_keep(&select.projection, &tokens);
        let items = self.items(&select.projection, tokens.clone())?;
        let items_aggregate = self.scope().aggregates == Aggregates::Seen;
        bound.having =
            select.having.as_ref().map(|having| self.having(having, &items)).transpose()?;
        let groups = self.group_keys(&select.group_by, &items)?;
        let aggregates = self.scope().aggregates == Aggregates::Seen;
        if groups.is_empty() && !items_aggregate && bound.having.is_some() {
            self.keep_native("HAVING without GROUP BY or an aggregate in the select list");
        }
        bound.groups =
            (aggregates || bound.having.is_some() || !groups.is_empty()).then_some(groups);

        let columns = items.iter().map(|(name, item)| (name.clone(), item.ty)).collect();
        bound.items = items.into_iter().map(|(_, item)| item).collect();
        let mut query = Query::new(columns, Body::Select(Box::new(bound)));
        if let Some(tail) = tail {
            self.order_and_limit(&mut query, tail)?;
        }
        self.settle_order(&mut query, &tokens)?;
        for (item, before) in texts {
            if self.rewrite.render(item.clone()) != before {
                let label = self.source.slice(item.clone());
                let label = self.rules.quote(label[..label.floor_char_boundary(255)].trim_end());
                self.rewrite.label(item.end, &format!("AS {label}"));
            }
        }
        self.check_grouping(&mut query)?;
        self.rules.finish(self, &mut query)?;
        Ok(query)
    }

    /// MySQL calls a column by its text, which an edit would change. Returns those that are
    /// called so, as they read now.
    fn labels_to_keep(
        &self,
        items: &[SelectItem],
        tokens: &[Range<usize>],
    ) -> Vec<(Range<usize>, String)> {
        let is_mysql = self.source.dialect == Dialect::Mysql && items.len() == tokens.len();
        let unnamed = items.iter().zip(tokens).filter(|(item, tokens)| {
            is_mysql && matches!(item, SelectItem::UnnamedExpr(_)) && tokens.len() > 3
        });
        let texts =
            unnamed.map(|(_, tokens)| (tokens.clone(), self.rewrite.render(tokens.clone())));
        // One that has been edited already has its label.
        texts.filter(|(_, text)| !text.ends_with("` ")).collect()
    }

    /// A select list, or RETURNING. `tokens` are each item's own, if they are known.
    pub(super) fn items(
        &mut self,
        items: &[SelectItem],
        tokens: Vec<Range<usize>>,
    ) -> Result<Vec<Named>> {
        let mut bound = Vec::new();
        for (index, item) in items.iter().enumerate() {
            match item {
                SelectItem::UnnamedExpr(expr) => {
                    let item = self.expr(expr)?;
                    bound.push((
                        self.rules.label(self.source, expr, tokens.get(index).cloned()),
                        item,
                    ));
                }
                SelectItem::ExprWithAlias { expr, alias }
                    if alias.quote_style != Some('\'') || self.source.dialect == Dialect::Mysql =>
                {
                    // The parser crate takes these postfix operators for aliases.
                    forbid(&[(
                        self.source.is_any(parse::position(alias.span)?, &["isnull", "notnull"]),
                        "ISNULL or NOTNULL",
                    )])?;
                    bound.push((alias.value.clone(), self.expr(expr)?));
                }
                SelectItem::Wildcard(_) => bound.extend(self.star(None)?),
                SelectItem::QualifiedWildcard(
                    ast::SelectItemQualifiedWildcardKind::ObjectName(range),
                    _,
                ) => {
                    bound.extend(self.star(Some(public_name(range)?))?);
                }
                _ => unsupported!("this item of a select list"),
            }
            if bound.len() > MAX_COLUMNS {
                fail!(LIMIT_EXCEEDED, "target lists can have at most {MAX_COLUMNS} entries");
            }
        }
        Ok(bound)
    }

    /// Converts each column of a query's result.
    pub(super) fn map_columns(
        &mut self,
        mut query: Query,
        mut convert: impl FnMut(&mut Self, usize, Expr) -> Result<Expr>,
    ) -> Result<Query> {
        // A literal takes its type where it stands. All else is converted after DISTINCT and LIMIT.
        let relation = self.new_relation();
        let (mut items, mut changed) = (Vec::new(), false);
        for (index, (_, ty)) in query.columns.iter_mut().enumerate() {
            if let (Type::Unknown, Body::Select(select)) = (*ty, &mut query.body) {
                select.items[index] = convert(self, index, select.items[index].clone())?;
                *ty = select.items[index].ty;
                items.push(Expr::new(*ty, Node::Column(relation, index)));
            } else {
                let item = convert(self, index, Expr::new(*ty, Node::Column(relation, index)))?;
                changed |= !matches!(item.relabelled().node, Node::Column(..));
                items.push(item);
            }
        }
        if !changed {
            return Ok(query);
        }
        Ok(select_from(relation, query, items))
    }
}

/// `SELECT items FROM (inner) relation`, without the subquery where that means the same.
pub(super) fn select_from(relation: RelationId, mut inner: Query, mut items: Vec<Expr>) -> Query {
    let names =
        inner.columns.iter().map(|(name, _)| name.clone()).chain(std::iter::repeat(String::new()));
    let columns = names.zip(items.iter().map(|item| item.ty)).collect();
    match &mut inner.body {
        Body::Select(select) if !select.distinct && inner.order.is_empty() => {
            items.iter_mut().for_each(|item| substitute(item, &select.items));
            select.items = items;
            Query { columns, ..inner }
        }
        _ => {
            let from = vec![Relation::Derived(relation, Box::new(inner))];
            Query::new(columns, Body::Select(Box::new(Select { items, from, ..Select::default() })))
        }
    }
}

/// MySQL's name for no table.
fn is_dual(from: &[ast::TableWithJoins]) -> bool {
    matches!(from, [only] if only.joins.is_empty()
        && matches!(&only.relation, ast::TableFactor::Table { name, alias: None, .. }
            if name.to_string().eq_ignore_ascii_case("dual")))
}

fn substitute(expr: &mut Expr, columns: &[Expr]) {
    match expr.node {
        Node::Column(_, index) => *expr = columns[index].clone(),
        _ => expr.children().into_iter().for_each(|child| substitute(child, columns)),
    }
}

fn is_literal(query: &Query, column: usize) -> bool {
    matches!(&query.body, Body::Select(select) if query.columns[column].1 == Type::Unknown && !select.items[column].is_null())
}

fn locks_plainly(query: &Query) -> bool {
    fn inner_only(relation: &Relation) -> bool {
        match relation {
            Relation::Table(..) => true,
            Relation::Join { kind: Join::Inner, left, right, .. } => {
                inner_only(left) && inner_only(right)
            }
            _ => false,
        }
    }
    matches!(&query.body, Body::Select(select) if !select.distinct && select.groups.is_none() && select.from.iter().all(inner_only))
}
