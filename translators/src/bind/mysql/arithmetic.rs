//! MySQL's arithmetic on integers and decimals.

use sqlparser::ast::{self, BinaryOperator as Op, Expr as Ast, Spanned};
use sqlparser::tokenizer::Span;

use super::My;
use super::expr::{MAX_SCALE, zero};
use super::quotients::{
    QUOTIENT_PLACES, all_places, has_hidden_places, kept_places, may_be_stored,
};
use crate::bind::compose::{any, provided};
use crate::tree::{Comparison, Expr, Func, Node};
use crate::{Result, Type, Value};

impl My<'_, '_> {
    pub(super) fn arithmetic(&mut self, func: Func, left: Expr, right: Expr) -> Result<Expr> {
        self.calculate(func, [left, right], false)
    }

    /// If it `is_sure`, a divisor of zero is an error.
    pub(super) fn calculate(
        &mut self,
        func: Func,
        [left, right]: [Expr; 2],
        is_sure: bool,
    ) -> Result<Expr> {
        let types = [left.ty, right.ty];
        if types.iter().all(|ty| ty.is_number()) && types.iter().any(|ty| ty.is_float()) {
            return self.float_arithmetic(func, left, right);
        }
        let (Some(ours), Some(theirs)) = (left.ty.scale(), right.ty.scale()) else {
            return Ok(self.left_to_mariadb(
                format!("arithmetic on {} and {}", left.ty, right.ty),
                [left, right],
            ));
        };
        let is_unsigned =
            |operand: &Expr| matches!(operand.ty, Type::Ranged { unsigned: true, .. });
        let is_whole = left.ty.is_integer() && right.ty.is_integer();
        let ty = match func {
            Func::Quotient => Type::numeric(Some(ours + QUOTIENT_PLACES)),
            _ if is_whole
                && (is_unsigned(&left) || is_unsigned(&right) && func != Func::Remainder) =>
            {
                Type::UNSIGNED
            }
            _ if is_whole => Type::Int8,
            Func::Multiply => Type::numeric(Some(ours + theirs)),
            _ => Type::numeric(Some(ours.max(theirs))),
        };
        let common = if ty.is_integer() { Type::Int8 } else { Type::NUMERIC };
        let mut operands = vec![self.cast(left, common)?, self.cast(right, common)?];
        let is_chain =
            matches!(&all_places(operands[0].clone()).node, Node::Call(Func::Quotient, _));
        let hidden = [0, 1].map(|index| has_hidden_places(&operands[index]));
        let is_inexact = match func {
            Func::Quotient => hidden[0] && !is_chain || hidden[1],
            Func::Divide => !is_whole,
            Func::Remainder => hidden.contains(&true),
            _ => false,
        } || may_be_stored(&mut operands);
        operands = operands.into_iter().map(all_places).collect();
        let [ours, theirs] = [0, 1].map(|index| operands[index].ty.scale().unwrap_or(0));
        let kept = match func {
            Func::Quotient => kept_places(&operands),
            Func::Multiply => ours + theirs,
            _ => ours.max(theirs),
        };
        if is_inexact || ty.scale() > Some(MAX_SCALE) || kept > 2 * MAX_SCALE {
            return Ok(self.left_to_mariadb("this arithmetic on decimals or quotients", operands));
        }
        if matches!(func, Func::Quotient | Func::Divide | Func::Remainder) && !is_sure {
            operands[1] = self.divisor(operands[1].clone())?;
        }
        if func == Func::Remainder && !is_whole {
            return self.decimal_remainder(Expr::call(ty, func, operands));
        }
        if func != Func::Quotient && !hidden.contains(&true) {
            return Ok(Expr::call(ty, func, operands));
        }
        Ok(Expr::call(ty, Func::Shown, [Expr::call(Type::numeric(Some(kept)), func, operands)]))
    }

    /// That of a negative multiple is `-0.0`, which MariaDB shows, and takes to be less than zero.
    fn decimal_remainder(&mut self, mut remainder: Expr) -> Result<Expr> {
        let dividend = self.0.copy(remainder.children()[0])?;
        let signs = [
            self.compare(Func::Compare(Comparison::Ge), vec![dividend, zero()])?,
            self.compare(Func::Compare(Comparison::Ne), vec![remainder.clone(), zero()])?,
        ];
        self.0.copy(&provided(any(signs), remainder))
    }

    /// Dividing by zero gives NULL in a query. In a write it depends on the clause.
    pub(super) fn divisor(&mut self, divisor: Expr) -> Result<Expr> {
        let mut is_safe = divisor.is_closed();
        self.0.copy(&divisor)?.walk(&mut |part| {
            is_safe &= matches!(&part.node, Node::Call(Func::Cast { .. }, _))
                || matches!(&part.node, Node::Const(value) if !value.is_zero());
        });
        if is_safe {
            return Ok(divisor);
        }
        if !self.0.is_query {
            self.0.keep_native("a write that divides by anything but a fixed number");
        }
        let is_zero = self.compare(Func::Compare(Comparison::Eq), vec![divisor.clone(), zero()])?;
        Ok(Expr::call(
            divisor.ty,
            Func::Case,
            [is_zero, Expr::constant(divisor.ty, Value::Null), divisor],
        ))
    }

    /// Notes the divisors that are reached whenever an assignment's value is worked out. MariaDB
    /// passes over a right operand if the left one is NULL.
    pub(super) fn note_sure_divisors(&mut self, mut value: &Ast) {
        loop {
            value = match value {
                Ast::Nested(inner) => inner,
                Ast::BinaryOp { left, op: Op::Divide, right } => {
                    self.0
                        .sure_divisors
                        .extend(Some(right.span()).filter(|it| *it != Span::empty()));
                    left
                }
                Ast::BinaryOp { left, op: Op::Plus | Op::Minus | Op::Multiply, right } => {
                    let is_number = matches!(&**left, Ast::Value(it) if matches!(it.value, ast::Value::Number(..)));
                    if is_number { right } else { left }
                }
                _ if let Some([number, ..]) = arguments_of(value, "round").as_deref() => number,
                _ => return,
            }
        }
    }

    pub(super) fn is_sure_divisor(&self, divisor: &Ast) -> bool {
        let is_never_zero = |it: Vec<&Ast>| matches!(it[..], [_, zero] if zero.to_string() == "0");
        !self.0.is_query
            && (self.0.sure_divisors.contains(&divisor.span())
                || arguments_of(divisor, "nullif").is_some_and(is_never_zero))
    }
}

/// If it is a call of this function.
fn arguments_of<'e>(expr: &'e Ast, function: &str) -> Option<Vec<&'e Ast>> {
    let Ast::Function(ast::Function { name, args: ast::FunctionArguments::List(list), .. }) = expr
    else {
        return None;
    };
    let plain = list.args.iter().map(|argument| match argument {
        ast::FunctionArg::Unnamed(ast::FunctionArgExpr::Expr(expr)) => Some(expr),
        _ => None,
    });
    name.to_string().eq_ignore_ascii_case(function).then(|| plain.collect())?
}
