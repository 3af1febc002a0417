//! Comparisons of rows of values, and with all or any of a subquery's rows, as plain conditions.

use sqlparser::ast::{self, BinaryOperator as Op, Expr as Ast};

use super::Binder;
use super::compose::{all, any, either, exists, integer, is, is_null, not, null_if, truth};
use crate::error::unsupported;
use crate::tree::{Comparison, Expr, Func, Node, Query, Relation};
use crate::{Dialect, Result, fail};

/// Each is two more levels of the tree.
const MAX_ORDERED_FIELDS: usize = 64;

pub(super) fn comparison(operator: &Op) -> Option<Comparison> {
    Some(match operator {
        Op::Eq => Comparison::Eq,
        Op::NotEq => Comparison::Ne,
        Op::Lt => Comparison::Lt,
        Op::LtEq => Comparison::Le,
        Op::Gt => Comparison::Gt,
        Op::GtEq => Comparison::Ge,
        _ => return None,
    })
}

impl Binder<'_> {
    /// `None` if the expression is none of these.
    pub(super) fn compound_comparison(&mut self, expr: &Ast) -> Option<Result<Expr>> {
        let is_row = |item: &Ast| matches!(item, Ast::Tuple(_));
        Some(match expr {
            _ if !self.locale.translates => return None,
            Ast::BinaryOp { left, op, right } if is_row(left) && is_row(right) => {
                let by = comparison(op)?;
                self.compare_rows(left, by, std::slice::from_ref(right))
            }
            Ast::In { expr, target: ast::InTarget::List(list), negated, .. }
                if is_row(expr) && list.iter().all(is_row) =>
            {
                let found = self.compare_rows(expr, Comparison::Eq, list);
                found.map(|found| if *negated { not(found) } else { found })
            }
            Ast::AnyOp { left, compare_op, right, .. } | Ast::AllOp { left, compare_op, right } => {
                let (by, is_any) = (comparison(compare_op)?, matches!(expr, Ast::AnyOp { .. }));
                match &**right {
                    // PostgreSQL's binder has these as IN.
                    Ast::Subquery(_)
                        if by == if is_any { Comparison::Eq } else { Comparison::Ne } =>
                    {
                        return None;
                    }
                    Ast::Subquery(query) => self.quantify(left, by, query, is_any),
                    _ if self.source.dialect == Dialect::Mysql => return None,
                    array => self.compare_with_array((left, by, array), is_any)?,
                }
            }
            _ => return None,
        })
    }

    pub(super) fn compared(&mut self, left: &Expr, by: Comparison, right: &Expr) -> Result<Expr> {
        let pair = vec![self.copy(left)?, self.copy(right)?];
        self.rules.compare(self, Func::Compare(by), pair)
    }

    /// Whether the comparison holds with any of `others`.
    fn compare_rows(&mut self, row: &Ast, by: Comparison, others: &[Ast]) -> Result<Expr> {
        let mut fields = |row: &Ast| match row {
            Ast::Tuple(fields) => self.exprs(fields),
            _ => Ok(Vec::new()),
        };
        let (ours, others) = (fields(row)?, others.iter().map(fields).collect::<Result<Vec<_>>>()?);
        let each = others.iter().map(|theirs| self.compare_fields(&ours, by, theirs));
        Ok(any(each.collect::<Result<Vec<Expr>>>()?))
    }

    fn compare_fields(&mut self, ours: &[Expr], by: Comparison, theirs: &[Expr]) -> Result<Expr> {
        if ours.len() != theirs.len() || ours.is_empty() {
            fail!(SYNTAX, "unequal number of entries in row expressions");
        }
        if matches!(by, Comparison::Eq | Comparison::Ne) {
            let each = ours.iter().zip(theirs).map(|(left, right)| self.compared(left, by, right));
            let each: Vec<Expr> = each.collect::<Result<_>>()?;
            return Ok(if by == Comparison::Eq { all(each) } else { any(each) });
        }
        if ours.len() > MAX_ORDERED_FIELDS {
            unsupported!("ordering rows of more than {MAX_ORDERED_FIELDS} values");
        }
        let mut pairs = ours.iter().zip(theirs).rev();
        let (left, right) = pairs.next().expect("there are some");
        pairs.try_fold(self.compared(left, by, right)?, |rest, (left, right)| {
            let equal = self.compared(left, Comparison::Eq, right)?;
            let strictly = match by {
                Comparison::Lt | Comparison::Le => Comparison::Lt,
                _ => Comparison::Gt,
            };
            Ok(any([self.compared(left, strictly, right)?, all([equal, rest])]))
        })
    }

    fn quantify(
        &mut self,
        left: &Ast,
        by: Comparison,
        query: &ast::Query,
        is_any: bool,
    ) -> Result<Expr> {
        let (mut left, mut query, relation) =
            (self.expr(left)?, self.single_column(query)?, self.new_relation());
        if left.has(|part| matches!(part.node, Node::Aggregate { .. } | Node::Window(_))) {
            self.keep_native("an aggregate that is compared with ANY or ALL");
        }
        self.count_copied(query.exprs())?;
        let holds = self.compared(&left, by, &query.outputs(relation)[0])?;
        let for_some = |condition: Expr| {
            let from = vec![Relation::Derived(relation, Box::new(query.clone()))];
            exists(Query::select(vec![integer(1)], from, Some(condition)))
        };
        let otherwise = null_if(for_some(is_null(holds.clone())), truth(!is_any));
        Ok(either(for_some(is(holds, is_any)), truth(is_any), otherwise))
    }
}
