//! PostgreSQL's aggregates, and the query that each belongs to.

use sqlparser::ast;

use super::compose::{integer, null};
use super::functions::computed;
use super::scope::Aggregates;
use super::{Binder, forbid};
use crate::tree::{Aggregate, Expr, Func, Node};
use crate::types::Family;
use crate::{Result, Type, fail};

impl Binder<'_> {
    /// In PostgreSQL's dialect.
    pub(super) fn aggregate(
        &mut self,
        name: &str,
        distinct: bool,
        argument: Option<&ast::Expr>,
        filter: Option<&ast::Expr>,
    ) -> Result<Expr> {
        let argument = self.aggregating(|binder| {
            let argument = argument
                .map(|argument| binder.expr(argument))
                .transpose()?
                .map(|argument| binder.settled(argument));
            let Some(filter) = filter else { return Ok(argument) };
            let counted = argument.unwrap_or_else(|| integer(1));
            let skipped = Expr { ty: counted.ty, ..null() };
            Ok(Some(Expr::call(
                counted.ty,
                Func::Case,
                [binder.condition(filter)?, counted, skipped],
            )))
        })?;
        let of = |func: Aggregate, ty: Type, argument: Option<Expr>| {
            Expr::new(ty, Node::Aggregate { func, distinct, argument: argument.map(Box::new) })
        };
        let Some(argument) = argument else {
            return Ok(of(Aggregate::Count, Type::Int8, None));
        };

        let sum_type = if argument.ty.fits(Type::Int4) {
            Type::Int8
        } else {
            Type::numeric(argument.ty.scale())
        };
        let extreme_type = if matches!(argument.ty, Type::Varchar(_)) {
            Type::Text
        } else {
            computed(argument.ty)
        };
        let (func, ty) = match (name, argument.ty.family()) {
            ("count", _) => (Aggregate::Count, Type::Int8),
            ("sum", Family::Number) => (Aggregate::Sum, sum_type),
            ("avg", Family::Number) => {
                let count = of(Aggregate::Count, Type::Int8, Some(self.copy(&argument)?));
                let sum =
                    self.implicit(of(Aggregate::Sum, sum_type, Some(argument)), Type::NUMERIC)?;
                return self.arithmetic(Func::Divide, sum, count);
            }
            ("min", Family::Number | Family::Float | Family::Text | Family::Time)
            | ("bool_and" | "every", Family::Bool) => (Aggregate::Min, extreme_type),
            ("max", Family::Number | Family::Float | Family::Text | Family::Time)
            | ("bool_or", Family::Bool) => (Aggregate::Max, extreme_type),
            (
                "sum" | "avg" | "min" | "max",
                Family::Bool | Family::Text | Family::Time | Family::Uuid,
            ) => {
                fail!(UNDEFINED_FUNCTION, "function {name}({}) does not exist", argument.ty.base())
            }
            _ => {
                self.keep_native(format_args!("the aggregate {name}() on {}", argument.ty));
                (Aggregate::Max, Type::Other)
            }
        };
        Ok(of(func, ty, Some(argument)))
    }

    /// Binds an aggregate's argument, in which there can be no other.
    pub(super) fn aggregating(
        &mut self,
        bind: impl FnOnce(&mut Self) -> Result<Option<Expr>>,
    ) -> Result<Option<Expr>> {
        if std::mem::take(&mut self.is_windowed) {
            return bind(self);
        }
        if std::mem::take(&mut self.scope().aggregates) == Aggregates::Forbidden {
            fail!(GROUPING, "aggregate functions are not allowed here");
        }
        let mut argument = bind(self)?;
        self.scope().aggregates = Aggregates::Seen;
        argument.iter_mut().try_for_each(|argument| self.check_level(argument))?;
        Ok(argument)
    }

    /// An aggregate over outer columns alone would belong to the outer query.
    fn check_level(&mut self, argument: &mut Expr) -> Result<()> {
        let (own, outer) = self.scopes.split_last().expect("expressions are bound within a scope");
        let (mut uses_own, mut uses_outer) = (false, false);
        argument.walk(&mut |expr| {
            if let Node::Column(relation, _) = expr.node {
                uses_own |= own.owns(relation);
                uses_outer |= outer.iter().any(|scope| scope.owns(relation));
            }
        });
        forbid(&[(uses_outer && !uses_own, "an aggregate over an outer query's columns")])
    }
}
