//! ORDER BY and LIMIT.
//!
//! Honest replicas hold rows in different physical orders. So wherever order shows or matters, it
//! is made total: by the primary key where there is one, and otherwise by every result column.

use sqlparser::ast::{self, Spanned};

use super::scope::Scope;
use super::{Binder, FOREIGN_SYNTAX, forbid};
use crate::error::unsupported;
use crate::syntax::{Source, parse};
use crate::tree::{Body, Expr, Func, Node, Query, Relation, Select, SortBy, SortKey};
use crate::{Dialect, Result, Type, Value, fail};

const AFTER_ORDER: [&str; 5] = ["lock", "limit", "offset", "fetch", "for"];

impl Binder<'_> {
    pub(super) fn order_and_limit(
        &mut self,
        query: &mut Query,
        clauses: &ast::Query,
    ) -> Result<()> {
        let keys = match &clauses.order_by {
            None => &[][..],
            Some(ast::OrderBy { kind: ast::OrderByKind::Expressions(keys), interpolate: None }) => {
                keys
            }
            Some(_) => unsupported!("{FOREIGN_SYNTAX}"),
        };
        let (limit, offset) = limit_and_offset(clauses, self.source.dialect)?;
        let Some(landmark) = keys.first().map(|key| &key.expr).or(limit).or(offset) else {
            return Ok(());
        };
        for key in keys {
            let key = self.sort_key(query, key)?;
            query.order.push(key);
        }
        query.limit = limit.map(|limit| self.row_count(Func::Limit, limit)).transpose()?;
        query.offset = offset.map(|offset| self.row_count(Func::Offset, offset)).transpose()?;
        forbid(&[(
            keys.is_empty() && has_ordered_input(query),
            "LIMIT that relies on the order of a subquery",
        )])?;

        let tie_breakers = self.break_ties(query)?;
        if !tie_breakers.is_empty() {
            let at = end_of_order(self.source, parse::position(landmark.span())?)?;
            let start = if keys.is_empty() { "ORDER BY" } else { "," };
            self.rewrite.insert(at, &format!("{start} {}", tie_breakers.join(", ")));
        }
        Ok(())
    }

    pub(super) fn sort_key(&mut self, query: &Query, key: &ast::OrderByExpr) -> Result<SortKey> {
        let select = select_of(query);
        let item = |index: usize| select.map(|select| &select.items[index]);
        let output = match bare_name(&key.expr, self.source.dialect) {
            Some(name) => output_named(
                query.columns.iter().enumerate().map(|(index, (name, _))| (name, item(index))),
                name,
                self.source.dialect,
            )?,
            None => ordinal(&key.expr, query.columns.len())?,
        };
        let by = match (output, select) {
            (Some(index), _) => SortBy::Output(index),
            (None, None) => unsupported!("ORDER BY an expression after a set operation or VALUES"),
            (None, Some(select)) => {
                let expr = self.expr(&key.expr)?;
                match select.items.iter().position(|item| *item == expr) {
                    Some(index) => SortBy::Output(index),
                    None if select.distinct => {
                        fail!(
                            BAD_COLUMN_REFERENCE,
                            "for SELECT DISTINCT, ORDER BY expressions must appear in select list"
                        )
                    }
                    None => SortBy::Expr(expr),
                }
            }
        };
        let descending = match key.options.sort {
            Some(ast::OrderBySort::Using(_)) => unsupported!("ORDER BY … USING"),
            ref sort => *sort == Some(ast::OrderBySort::Desc),
        };
        Ok(sorting(query, by, descending, key.options.nulls_first.unwrap_or(descending)))
    }

    pub(super) fn row_count(&mut self, func: Func, count: &ast::Expr) -> Result<Expr> {
        // MySQL's way to say "all".
        if self.source.dialect == Dialect::Mysql
            && count.to_string().parse::<u64>().is_ok_and(|count| i64::try_from(count).is_err())
        {
            return Ok(Expr::constant(Type::Int8, Value::Int(i64::MAX)));
        }
        let count =
            self.freezing(|binder| binder.within(Scope::default(), |binder| binder.expr(count)))?;
        let count = self.assign(count, Type::Int8)?;
        if !count.is_closed() {
            self.keep_native("a LIMIT or OFFSET that depends on rows");
        }
        Ok(Expr::call(Type::Int8, func, [count]))
    }

    /// Makes the order total. Returns the keys that it added, as SQL.
    fn break_ties(&mut self, query: &mut Query) -> Result<Vec<String>> {
        let keys = self.key_columns(query).unwrap_or_else(|| {
            (0..query.columns.len())
                .map(|index| (SortBy::Output(index), (index + 1).to_string()))
                .collect()
        });
        // Some types have no order. Without a limit the rows can still be compared as a set.
        let unordered = |(by, _): &(SortBy, String)| matches!(by, SortBy::Output(index) if query.columns[*index].1 == Type::Other);
        if keys.iter().any(unordered) {
            return forbid(&[(query.is_limited(), "LIMIT on rows with no key and no order")])
                .map(|()| Vec::new());
        }
        query.totally_ordered = true;
        let mut added = Vec::new();
        for (by, sql) in keys {
            // Sorting by a bare literal would settle its type too early.
            let is_literal =
                matches!(by, SortBy::Output(index) if query.columns[index].1 == Type::Unknown);
            if !is_literal && !query.order.iter().any(|key| key.by == by) {
                query.order.push(sorting(query, by, false, false));
                added.push(sql);
            }
        }
        Ok(added)
    }

    /// The primary keys, if each row of the result is made of rows of tables that have one.
    fn key_columns(&mut self, query: &Query) -> Option<Vec<(SortBy, String)>> {
        let select = select_of(query).filter(|select| {
            !select.distinct && select.groups.is_none() && !select.from.is_empty()
        })?;
        let (mut pending, mut keys) = (Vec::from_iter(select.from.iter().rev()), Vec::new());
        while let Some(relation) = pending.pop() {
            let (relation, table) = match relation {
                Relation::Table(relation, table) => (*relation, table),
                Relation::Derived(..) => return None,
                Relation::Join { left, right, .. } => {
                    pending.extend([&**right, left]);
                    continue;
                }
            };
            let range = self
                .rules
                .quote(&self.scope().ranges.iter().find(|range| range.relation == relation)?.name);
            for index in &table.primary_key()?.columns {
                let column = table.column(*index);
                let expr = self.read(Expr::new(column.ty, Node::Column(relation, *index)));
                let output = select.items.iter().position(|item| *item == expr);
                keys.push((
                    output.map_or(SortBy::Expr(expr), SortBy::Output),
                    format!("{range}.{}", self.rules.quote(&column.name)),
                ));
            }
        }
        Some(keys)
    }
}

fn select_of(query: &Query) -> Option<&Select> {
    match &query.body {
        Body::Select(select) => Some(select),
        _ => None,
    }
}

/// Leaves out the place of NULLs where there are none, so that an index can give the order.
pub(super) fn sorting(query: &Query, by: SortBy, descending: bool, nulls_first: bool) -> SortKey {
    let never_null = select_of(query).is_some_and(|select| {
        let expr = match &by {
            SortBy::Output(index) => &select.items[*index],
            SortBy::Expr(expr) => expr,
        };
        matches!((&select.from[..], &expr.node), ([Relation::Table(ours, table)], Node::Column(theirs, column))
            if ours == theirs && table.column(*column).not_null)
    });
    SortKey { by, descending, nulls_first: (!never_null).then_some(nulls_first) }
}

fn has_ordered_input(query: &Query) -> bool {
    let ordered = |relation: &Relation| {
        matches!(relation, Relation::Derived(_, inner)
            if !inner.order.is_empty() || matches!(inner.body, Body::Recursive { .. }))
    };
    select_of(query).is_some_and(|select| select.from.iter().any(ordered))
}

fn limit_and_offset(
    query: &ast::Query,
    dialect: Dialect,
) -> Result<(Option<&ast::Expr>, Option<&ast::Expr>)> {
    let (limit, offset) = match &query.limit_clause {
        None => (None, None),
        Some(ast::LimitClause::OffsetCommaLimit { offset, limit }) if dialect == Dialect::Mysql => {
            (Some(limit), Some(offset))
        }
        Some(ast::LimitClause::LimitOffset { limit, offset, limit_by }) if limit_by.is_empty() => {
            (limit.as_ref(), offset.as_ref().map(|offset| &offset.value))
        }
        Some(_) => unsupported!("{FOREIGN_SYNTAX}"),
    };
    match &query.fetch {
        None => Ok((limit, offset)),
        Some(ast::Fetch { with_ties: false, percent: false, quantity: Some(count) })
            if limit.is_none() =>
        {
            Ok((Some(count), offset))
        }
        Some(_) => unsupported!("this form of FETCH"),
    }
}

/// Parentheses leave a name bare, and so does MySQL's plus sign.
pub(super) fn bare_name(key: &ast::Expr, dialect: Dialect) -> Option<&str> {
    match key {
        ast::Expr::Identifier(name) => Some(&name.value),
        ast::Expr::Nested(inner) => bare_name(inner, dialect),
        ast::Expr::UnaryOp { op: ast::UnaryOperator::Plus, expr } if dialect == Dialect::Mysql => {
            bare_name(expr, dialect)
        }
        _ => None,
    }
}

/// The result column that a bare number stands for.
pub(super) fn ordinal(key: &ast::Expr, columns: usize) -> Result<Option<usize>> {
    match key {
        ast::Expr::Nested(inner) => ordinal(inner, columns),
        ast::Expr::Value(ast::ValueWithSpan { value: ast::Value::Placeholder(_), .. }) => Ok(None),
        ast::Expr::Value(literal) => match literal.value.to_string().parse::<usize>() {
            Ok(position) if (1..=columns).contains(&position) => Ok(Some(position - 1)),
            Ok(position) => {
                fail!(BAD_COLUMN_REFERENCE, "position {position} is not in select list")
            }
            Err(_) => fail!(SYNTAX, "non-integer constant in ORDER BY or GROUP BY"),
        },
        _ => Ok(None),
    }
}

/// The result column of this name. Several may have it, if they are the same expression.
pub(super) fn output_named<'a>(
    columns: impl Iterator<Item = (&'a String, Option<&'a Expr>)>,
    name: &str,
    dialect: Dialect,
) -> Result<Option<usize>> {
    let mut found = columns.enumerate().filter(|(_, (label, _))| dialect.same_column(label, name));
    let Some((index, (_, first))) = found.next() else { return Ok(None) };
    if found.any(|(_, (_, other))| first.is_none() || other != first) {
        fail!(AMBIGUOUS_COLUMN, "\"{name}\" is ambiguous");
    }
    Ok(Some(index))
}

/// Where more sort keys go, given a token of the first sort key, or else of LIMIT or OFFSET.
fn end_of_order(source: &Source, landmark: usize) -> Result<usize> {
    let mut depth = 0_usize;
    let mut clause = None;
    for at in (0..landmark).rev() {
        match source.raw(at) {
            ")" => depth += 1,
            "(" if depth == 0 && clause.is_some() => break,
            "(" => depth = depth.saturating_sub(1),
            _ if depth > 0 || at > 0 && source.is_any(at - 1, &["as", "."]) => {}
            _ if source.reads(at, "order by") => {
                let ends = |end: &usize| {
                    let is_keyword = source.is_any(*end, &AFTER_ORDER)
                        || source.is_any(*end, &["on", "returning"]);
                    is_keyword && !source.is(end - 1, ".")
                };
                return Ok(source.level(at).find(ends).unwrap_or_else(|| source.until(at, &[])));
            }
            _ if source.is_any(at, &AFTER_ORDER) => clause = Some(at),
            _ => {}
        }
    }
    clause.map_or_else(|| unsupported!("this ORDER BY or LIMIT"), Ok)
}
