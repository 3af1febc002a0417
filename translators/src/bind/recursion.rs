//! WITH RECURSIVE, and `generate_series`, which other engines get as that.

use sqlparser::ast::{self, SetExpr};

use super::compose::{assuming, holds};
use super::from::rename_columns;
use super::query::select_from;
use super::scope::Scope;
use super::{Binder, forbid};
use crate::error::unsupported;
use crate::tree::{
    Body, Comparison, Expr, Func, Join, Node, Query, Relation, RelationId, SetOperator,
};
use crate::types::Family;
use crate::{Result, Type, Value};

impl Binder<'_> {
    /// A query of WITH RECURSIVE, which need not refer to itself.
    pub(super) fn recursive(&mut self, cte: &ast::Cte) -> Result<Query> {
        self.only_to_translate("WITH RECURSIVE")?;
        let ast::Query {
            with: None, order_by: None, limit_clause: None, fetch: None, body, ..
        } = &*cte.query
        else {
            unsupported!("WITH, ORDER BY or LIMIT directly inside WITH RECURSIVE")
        };
        let SetExpr::SetOperation { left, op: ast::SetOperator::Union, set_quantifier, right } =
            &**body
        else {
            return self.subquery(&cte.query);
        };
        let all = *set_quantifier == ast::SetQuantifier::All;
        // MariaDB takes the columns' types from the literals.
        let anchor = self.freezing(|binder| binder.set_expr(left))?;
        let mut anchor = self.map_columns(anchor, |binder, _, item| Ok(binder.settled(item)))?;
        rename_columns(&mut anchor, &cte.alias)?;
        let (name, rounds) = (self.new_relation(), self.rounds_read);
        let mut round = Query::new(anchor.columns.clone(), Body::Round(name));
        for (index, (_, ty)) in round.columns.iter_mut().enumerate() {
            *ty = self.rules.recursive_type(&anchor, index).unwrap_or(Type::Other);
        }
        self.ctes.push((cte.alias.name.value.clone(), round.clone()));
        let step = self.set_expr(right)?;
        self.ctes.pop();
        forbid(&[(step.columns.len() != round.columns.len(), "this recursive query")])?;
        if std::mem::replace(&mut self.rounds_read, rounds) == rounds {
            return self.rules.compound(self, (SetOperator::Union, all), [anchor, step]);
        }
        let mut step = self.map_columns(step, |binder, index, item| {
            let ty = round.columns[index].1;
            binder.rules.recursive_value(binder, item, ty)
        })?;
        forbid(&[
            (!is_linear(&mut step, name), "this form of a recursive query"),
            (!all && self.rules.has_spellings(&round), "a recursive UNION on text; use UNION ALL"),
        ])?;
        let relation = self.new_relation();
        let items = anchor.outputs(relation);
        let from = vec![Relation::Derived(relation, Box::new(anchor))];
        Ok(self.recursion(round, all, Query::select(items, from, None), step))
    }

    fn recursion(&mut self, round: Query, all: bool, anchor: Query, step: Query) -> Query {
        let Body::Round(name) = round.body else { unreachable!("it stands for the last round") };
        self.recurses = true;
        let (anchor, step) = (Box::new(anchor), Box::new(step));
        Query::new(round.columns, Body::Recursive { name, all, anchor, step })
    }

    /// The rows of `generate_series`, over integers or times.
    pub(super) fn series(&mut self, arguments: &[ast::FunctionArg]) -> Result<Query> {
        let bind = |(index, argument): (usize, &ast::FunctionArg)| {
            let ast::FunctionArg::Unnamed(ast::FunctionArgExpr::Expr(expr)) = argument else {
                unsupported!("this argument of generate_series()")
            };
            self.within(Scope::default(), |binder| match index {
                2 => binder.freezing(|binder| binder.expr(expr)),
                _ => binder.expr(expr),
            })
        };
        let mut bounds: Vec<Expr> =
            arguments.iter().enumerate().map(bind).collect::<Result<_>>()?;
        forbid(&[(!(2..=3).contains(&bounds.len()), "these arguments of generate_series()")])?;
        if bounds[0].ty.family() == Family::Time && bounds.len() == 3 {
            return self.series_of_times(bounds);
        }
        let ty;
        (ty, bounds) = self.unify(bounds)?;
        if !matches!(ty, Type::Int4 | Type::Int8) {
            unsupported!("generate_series() over {ty}");
        }
        let stride =
            bounds.get(2).map_or(Some(&Value::Int(1)), |stride| match &stride.relabelled().node {
                Node::Const(value) => Some(value),
                _ => None,
            });
        let (Some(&Value::Int(stride @ (..=-1 | 1..))), true) = (stride, self.locale.translates)
        else {
            let rows = vec![vec![self.opaque("this generate_series()", ty, bounds)]];
            return Ok(Query::new(vec![(String::new(), ty)], Body::Values(rows)));
        };
        let [start, end] = [0, 1].map(|index| bounds[index].clone().relabel(Type::Int8));
        let within = if stride > 0 { Comparison::Le } else { Comparison::Ge };
        let stride = Expr::constant(Type::Int8, Value::Int(stride));
        let rows = self.count_up(start, within, end, |binder, last| {
            binder.arithmetic(Func::Add, last, stride)
        })?;
        let relation = self.new_relation();
        // It lies between the bounds, so it has their type.
        Ok(select_from(relation, rows, vec![Expr::new(ty, Node::Column(relation, 0))]))
    }

    fn series_of_times(&mut self, mut operands: Vec<Expr>) -> Result<Query> {
        self.only_to_translate("generate_series() over times")?;
        let stride = self.implicit(operands.remove(2), Type::Interval)?;
        let (ty, _) = self.unify(operands.clone())?;
        let ty = if ty == Type::Date { Type::TIMESTAMPTZ } else { ty.base() };
        let (end, start) =
            (self.implicit(operands.remove(1), ty)?, self.implicit(operands.remove(0), ty)?);
        forbid(&[(!start.is_closed(), "a series of times that starts at a column")])?;
        let second = self.arithmetic(Func::Add, start.clone(), stride.clone())?;
        let rises = holds(start.clone(), Comparison::Lt, second);
        let start = assuming(rises, start, "a series of times that does not rise");
        self.count_up(start, Comparison::Le, end, |binder, last| {
            binder.arithmetic(Func::Add, last, stride)
        })
    }

    fn count_up(
        &mut self,
        start: Expr,
        within: Comparison,
        end: Expr,
        next: impl FnOnce(&mut Self, Expr) -> Result<Expr>,
    ) -> Result<Query> {
        let (name, relation) = (self.new_relation(), self.new_relation());
        let round = Query::new(vec![(String::new(), start.ty)], Body::Round(name));
        let next = next(self, round.outputs(relation).remove(0))?;
        let half = |value: Expr, from: Vec<Relation>| {
            Query::select(vec![value.clone()], from, Some(holds(value, within, end.clone())))
        };
        let step = half(next, vec![Relation::Derived(relation, Box::new(round.clone()))]);
        Ok(self.recursion(round, true, half(start, Vec::new()), step))
    }
}

/// Whether it is the kind of step that every engine has: a plain SELECT that joins the last round.
fn is_linear(step: &mut Query, name: RelationId) -> bool {
    fn rounds(relation: &Relation, name: RelationId) -> usize {
        match relation {
            Relation::Derived(_, query) => usize::from(query.body == Body::Round(name)),
            Relation::Join { kind: Join::Inner, left, right, .. } => {
                rounds(left, name) + rounds(right, name)
            }
            Relation::Join { kind: Join::Left, left, .. } => rounds(left, name),
            _ => 0,
        }
    }
    let has_window = |expr: &mut Expr| expr.has(|part| matches!(part.node, Node::Window(_)));
    let is_plain = step.order.is_empty() && !step.exprs().into_iter().any(has_window);
    matches!(&step.body, Body::Select(select) if is_plain && !select.distinct && select.groups.is_none()
        && select.from.iter().map(|relation| rounds(relation, name)).sum::<usize>() == 1)
}
