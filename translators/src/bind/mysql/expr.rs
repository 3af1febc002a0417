//! MySQL's literals, operators and predicates.

use sqlparser::ast::{self, BinaryOperator as Op, DateTimeField, Expr as Ast, UnaryOperator};

use super::My;
use super::bytes::decoded;
use super::convert::{as_number, collated};
use super::quotients::{all_places, as_shown};
use crate::bind::compose::{assuming, holds, integer, not, null, text};
use crate::bind::rows::comparison;
use crate::bind::{Input, Origin};
use crate::error::unsupported;
use crate::syntax::{Kind, number_type, parse, truncate_name};
use crate::tree::{Comparison, Expr, Func, Node};
use crate::types::Family;
use crate::value::time::{HOUR, MINUTE, SECOND};
use crate::{Format, Result, Type, Value, Zone};

pub(super) const MAX_SCALE: u32 = 30;

pub(super) fn zero() -> Expr {
    integer(0)
}

/// MariaDB reads `a = b IN (c)` as `a = (b IN (c))`, and `a LIKE b = c` as `(a LIKE b) = c`. The
/// parser crate groups such chains the other way.
fn check_grouping(predicate: &Ast) -> Result<()> {
    let (name, operands) = match predicate {
        Ast::Between { expr, low, high, .. } => ("BETWEEN", vec![expr, low, high]),
        Ast::In { expr, .. } => ("IN", vec![expr]),
        Ast::Like { expr, pattern, escape_char, .. } => {
            ("LIKE", [expr, pattern].into_iter().chain(escape_char).collect())
        }
        _ => return Ok(()),
    };
    let is_test = |operand: &Ast| match operand {
        Ast::BinaryOp { op, .. } => {
            matches!(op, Op::Eq | Op::NotEq | Op::Lt | Op::LtEq | Op::Gt | Op::GtEq | Op::Spaceship)
        }
        other => matches!(other, Ast::Between { .. } | Ast::In { .. } | Ast::Like { .. }),
    };
    if operands.into_iter().any(|operand| is_test(operand)) {
        unsupported!("{name} next to another comparison, without parentheses");
    }
    Ok(())
}

impl My<'_, '_> {
    pub(super) fn expr(&mut self, expr: &Ast) -> Result<Expr> {
        match expr {
            Ast::Nested(inner) => self.expr(inner),
            Ast::Value(literal) => self.literal(literal),
            Ast::Identifier(name) => self.0.column(None, &name.value),
            Ast::CompoundIdentifier(parts) if parts.len() == 2 => {
                self.0.column(Some(&parts[0].value), &parts[1].value)
            }
            _ if let Some(truth) = self.0.compound_comparison(expr) => truth.map(as_number),
            Ast::BinaryOp { left, op, right } => self.binary(left, op, right),
            Ast::UnaryOp { op: UnaryOperator::Plus, expr } => self.expr(expr),
            // A count may decide what a function means, and has to be seen whole.
            Ast::UnaryOp { op: UnaryOperator::Minus, expr }
                if self.0.frozen
                    && let Ok(number) = expr.to_string().parse::<i32>() =>
            {
                Ok(integer(-i64::from(number)))
            }
            Ast::UnaryOp { op: UnaryOperator::Minus, expr } => {
                let operand = self.expr(expr)?;
                let signed =
                    if operand.ty.is_integer() { self.cast(operand, Type::Int8)? } else { operand };
                self.arithmetic(Func::Subtract, zero(), signed)
            }
            Ast::Case { operand, conditions, else_result, .. } => {
                self.case(operand.as_deref(), conditions, else_result.as_deref())
            }
            Ast::Subquery(query) => {
                let query = self.0.single_column(query)?;
                Ok(Expr::new(query.columns[0].1, Node::Scalar(Box::new(query))))
            }
            _ => match self.predicate(expr)? {
                Some(truth) => Ok(as_number(truth)),
                None => self.function(expr),
            },
        }
    }

    pub(super) fn exprs<'e>(
        &mut self,
        exprs: impl IntoIterator<Item = &'e Ast>,
    ) -> Result<Vec<Expr>> {
        exprs.into_iter().map(|expr| self.expr(expr)).collect()
    }

    fn unrounded<'e>(&mut self, exprs: impl IntoIterator<Item = &'e Ast>) -> Result<Vec<Expr>> {
        Ok(self.exprs(exprs)?.into_iter().map(all_places).collect())
    }

    fn literal(&mut self, literal: &ast::ValueWithSpan) -> Result<Expr> {
        let (source, at) = (self.0.source, parse::position(literal.span)?);
        let (ty, text) = match &literal.value {
            ast::Value::Null => return Ok(null()),
            ast::Value::Boolean(truth) => return Ok(integer((*truth).into())),
            ast::Value::Number(digits, _)
                if number_type(digits).scale().is_some_and(|scale| scale <= MAX_SCALE) =>
            {
                (number_type(digits), digits.as_str())
            }
            _ if source.kind(at) == Some(Kind::Bytes) => return Ok(self.bytes_literal(at)),
            _ if source.kind(at) == Some(Kind::Float) => (Type::Float8, source.raw(at)),
            _ if source.may_hold_nul(at) => return Ok(decoded(self.bytes_literal(at))),
            ast::Value::SingleQuotedString(text) => (Type::Text, text.as_str()),
            _ => return Ok(self.left_to_mariadb("this number, or a literal with this prefix", [])),
        };
        if !self.0.frozen {
            self.0.inputs.push(Input { ty, origin: Origin::Literal(at) });
            return Ok(Expr::new(ty, Node::Input(self.0.inputs.len() - 1)));
        }
        Ok(match Value::decode(text.as_bytes(), Format::Text, ty, &Zone::UTC) {
            Ok(value) => Expr::constant(ty, value),
            Err(_) => self.left_to_mariadb("this literal", []),
        })
    }

    fn predicate(&mut self, expr: &Ast) -> Result<Option<Expr>> {
        check_grouping(expr)?;
        let negated_if = |negated: bool, truth: Expr| if negated { not(truth) } else { truth };
        let is = |truth: Expr, value: bool| {
            Expr::call(
                Type::Bool,
                Func::NotDistinct,
                [truth, Expr::constant(Type::Bool, Value::Bool(value))],
            )
        };
        Ok(Some(match expr {
            Ast::UnaryOp { op: UnaryOperator::Not, expr } => not(self.0.condition(expr)?),
            Ast::IsNull(operand) | Ast::IsNotNull(operand) => negated_if(
                matches!(expr, Ast::IsNotNull(_)),
                Expr::call(Type::Bool, Func::IsNull, [self.expr(operand)?]),
            ),
            Ast::IsTrue(operand) | Ast::IsFalse(operand) => {
                is(self.0.condition(operand)?, matches!(expr, Ast::IsTrue(_)))
            }
            Ast::IsNotTrue(operand) | Ast::IsNotFalse(operand) => {
                not(is(self.0.condition(operand)?, matches!(expr, Ast::IsNotTrue(_))))
            }
            Ast::Between { expr, negated, low, high } => {
                let operands = self.unrounded([&**expr, low, high])?;
                negated_if(*negated, self.between(operands)?)
            }
            Ast::In { expr, target: ast::InTarget::List(list), negated, .. }
                if !list.is_empty() =>
            {
                let operands = self.unrounded([&**expr].into_iter().chain(list))?;
                negated_if(*negated, self.compare(Func::In, operands)?)
            }
            Ast::In { expr, target: ast::InTarget::Subquery(query), negated, .. } => {
                negated_if(*negated, self.in_query(expr, query)?)
            }
            Ast::Exists { subquery, negated } => negated_if(
                *negated,
                Expr::new(Type::Bool, Node::Exists(Box::new(self.0.subquery(subquery)?))),
            ),
            Ast::Like { negated, any: false, expr, pattern, escape_char: None }
                if let Ast::Cast {
                    expr: pattern, data_type: ast::DataType::Binary(None), ..
                } = &**pattern =>
            {
                let operands = self.exprs([&**expr, pattern])?;
                negated_if(*negated, self.like_binary(operands))
            }
            Ast::Like { negated, any: false, expr, pattern, escape_char } => {
                let operands =
                    self.exprs([&**expr, pattern].into_iter().chain(escape_char.as_deref()))?;
                negated_if(*negated, self.like(operands))
            }
            _ => return Ok(None),
        }))
    }

    fn between(&mut self, operands: Vec<Expr>) -> Result<Expr> {
        let mut operands = match self.comparable(operands)? {
            Ok(operands) => operands,
            Err(operands) => {
                return Ok(self.0.opaque("BETWEEN on these types", Type::Bool, operands));
            }
        };
        let above = Expr::call(
            Type::Bool,
            Func::Compare(Comparison::Ge),
            [self.0.copy(&operands[0])?, operands.remove(1)],
        );
        Ok(Expr::call(
            Type::Bool,
            Func::And,
            [above, Expr::call(Type::Bool, Func::Compare(Comparison::Le), operands)],
        ))
    }

    fn in_query(&mut self, needle: &Ast, query: &ast::Query) -> Result<Expr> {
        let (needle, query) = (self.expr(needle)?, self.0.single_column(query)?);
        if query.is_limited() {
            unsupported!("LIMIT directly inside IN");
        }
        let member = Expr::new(query.columns[0].1, Node::Opaque(Vec::new()));
        let Ok(mut pair) = self.comparable(vec![needle.clone(), member])? else {
            return Ok(self.0.opaque(
                "IN on these types",
                Type::Bool,
                [needle, Expr::new(Type::Other, Node::Scalar(Box::new(query)))],
            ));
        };
        let common = pair[1].ty.base();
        let query = self.0.map_columns(query, |binder, _, column| {
            My(binder).cast(column, common).map(collated)
        })?;
        Ok(Expr::new(Type::Bool, Node::InQuery(Box::new(pair.swap_remove(0)), Box::new(query))))
    }

    fn like(&mut self, mut operands: Vec<Expr>) -> Expr {
        let has_own_escape = operands.len() == 3;
        if !operands.iter().all(|operand| operand.ty.is_text())
            || !operands[1..].iter().all(Expr::is_closed)
        {
            return self.0.opaque(
                "LIKE on other than text, or with a pattern from a column",
                Type::Bool,
                operands,
            );
        }
        operands.extend((!has_own_escape).then(|| text("\\")));
        let pattern = Expr::call(Type::Text, Func::LikePattern, operands.split_off(1));
        Expr::call(
            Type::Bool,
            Func::Like,
            [operands.remove(0), pattern]
                .map(|operand| Expr::call(Type::Text, Func::Fold, [operand])),
        )
    }

    /// There `_` stands for a byte, which no other engine has.
    fn like_binary(&mut self, mut operands: Vec<Expr>) -> Expr {
        if !operands.iter().all(|operand| operand.ty.is_text()) || !operands[1].is_closed() {
            return self.0.opaque("this LIKE BINARY", Type::Bool, operands);
        }
        let pattern = Expr::call(Type::Text, Func::LikePattern, [operands.remove(1), text("\\")]);
        let unescaped = ["\\\\", "\\_"].into_iter().fold(pattern.clone(), |rest, escape| {
            Expr::call(Type::Text, Func::Replace, [rest, text(escape), text("")])
        });
        let wildcard = Expr::call(Type::Int4, Func::Position, [unescaped, text("_")]);
        let pattern =
            assuming(holds(wildcard, Comparison::Eq, zero()), pattern, "LIKE BINARY with _");
        Expr::call(Type::Bool, Func::Like, [operands.remove(0), pattern])
    }

    fn binary(&mut self, left: &Ast, operator: &Op, right: &Ast) -> Result<Expr> {
        let func = match operator {
            Op::And | Op::Or => {
                let (left, right) = (self.0.condition(left)?, self.0.condition(right)?);
                return self
                    .0
                    .connect(if *operator == Op::And { Func::And } else { Func::Or }, left, right)
                    .map(as_number);
            }
            Op::Plus | Op::Minus if let Ast::Interval(interval) = right => {
                let time = self.expr(left)?;
                return self.add_interval(time, interval, *operator == Op::Minus);
            }
            _ if let Some(by) = comparison(operator) => Func::Compare(by),
            Op::Spaceship => Func::NotDistinct,
            Op::Plus => Func::Add,
            Op::Minus => Func::Subtract,
            Op::Multiply => Func::Multiply,
            Op::Divide => Func::Quotient,
            Op::MyIntegerDivide => Func::Divide,
            Op::Modulo => Func::Remainder,
            // The parser crate gives XOR another precedence, which could make a footprint too narrow.
            Op::Xor => unsupported!("XOR"),
            _ => {
                let operands = self.exprs([left, right])?;
                return Ok(self.left_to_mariadb(format_args!("the operator {operator}"), operands));
            }
        };
        let left = self.expr(left)?;
        let is_sure = func == Func::Quotient && self.is_sure_divisor(right);
        let divides = matches!(func, Func::Quotient | Func::Divide | Func::Remainder);
        let right =
            if divides { self.0.freezing(|binder| binder.expr(right))? } else { self.expr(right)? };
        match func {
            Func::Compare(_) | Func::NotDistinct => {
                self.compare(func, vec![as_shown(left), as_shown(right)]).map(as_number)
            }
            _ => self.calculate(func, [left, right], is_sure),
        }
    }

    pub(super) fn add_interval(
        &mut self,
        time: Expr,
        interval: &ast::Interval,
        subtract: bool,
    ) -> Result<Expr> {
        let (position, unit) = match (&interval.leading_field, &interval.last_field) {
            (Some(DateTimeField::Year), None) => (0, 12),
            (Some(DateTimeField::Quarter), None) => (0, 3),
            (Some(DateTimeField::Month), None) => (0, 1),
            (Some(DateTimeField::Week(None)), None) => (1, 7),
            (Some(DateTimeField::Day), None) => (1, 1),
            (Some(DateTimeField::Hour), None) => (2, HOUR),
            (Some(DateTimeField::Minute), None) => (2, MINUTE),
            (Some(DateTimeField::Second), None) => (2, SECOND),
            _ => unsupported!("the interval {}", truncate_name(&interval.to_string())),
        };
        let count = self.expr(&interval.value)?;
        if time.ty.family() != Family::Time || !count.ty.is_integer() {
            return Ok(self.left_to_mariadb("an interval on these types", [time, count]));
        }
        let (from, unit) =
            (time.ty, Expr::constant(Type::Int8, Value::Int(if subtract { -unit } else { unit })));
        let mut operands = vec![self.cast(time, Type::TIMESTAMP)?, zero(), zero(), zero()];
        operands[1 + position] =
            Expr::call(Type::Int8, Func::Multiply, [self.cast(count, Type::Int8)?, unit]);
        let precision = if let Type::Timestamp { precision, .. } = from { precision } else { 0 };
        let sum =
            Expr::call(Type::Timestamp { zoned: false, precision }, Func::AddInterval, operands);
        if from == Type::Date && position < 2 { self.cast(sum, from) } else { Ok(sum) }
    }

    fn case(
        &mut self,
        operand: Option<&Ast>,
        branches: &[ast::CaseWhen],
        otherwise: Option<&Ast>,
    ) -> Result<Expr> {
        let operand = operand.map(|operand| self.expr(operand)).transpose()?;
        let (mut conditions, mut results) = (Vec::new(), Vec::new());
        for branch in branches {
            let condition = self.expr(&branch.condition)?;
            conditions.push(match &operand {
                Some(operand) => {
                    let pair = vec![self.0.copy(operand)?, condition];
                    self.compare(Func::Compare(Comparison::Eq), pair)?
                }
                None => self.truth(condition)?,
            });
            results.push(self.expr(&branch.result)?);
        }
        results.push(otherwise.map_or(Ok(null()), |otherwise| self.expr(otherwise))?);
        self.choose(conditions, results)
    }

    /// There is one more result than conditions.
    pub(super) fn choose(&mut self, conditions: Vec<Expr>, results: Vec<Expr>) -> Result<Expr> {
        Ok(match self.alternatives(results)? {
            Ok((ty, results)) => {
                let mut conditions = conditions.into_iter();
                Expr::call(
                    ty,
                    Func::Case,
                    Vec::from_iter(
                        results
                            .into_iter()
                            .flat_map(|result| conditions.next().into_iter().chain([result])),
                    ),
                )
            }
            Err(results) => {
                self.left_to_mariadb("a choice between these types", [conditions, results].concat())
            }
        })
    }
}
