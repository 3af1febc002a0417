//! Operators, and the types that they take and give.

use sqlparser::ast::{self, BinaryOperator as Op, UnaryOperator};

use super::Binder;
use super::calendar::multiple_of_interval;
use super::coerce::{Context, common_type};
use super::compose::{not, text};
use super::rows::comparison;
use crate::syntax::number_type;
use crate::tree::{Expr, Func, Node, Unit};
use crate::types::Family;
use crate::value::Zone;
use crate::{Result, Type, Value, fail};

pub(super) fn is_textual(expr: &Expr) -> bool {
    matches!(expr.ty.family(), Family::Text | Family::Unknown)
}

/// Whether the type in which IN compares depends on how many of its items are constant.
fn depends_on_list(operands: &[Expr]) -> bool {
    let any = |wanted: fn(Type) -> bool| operands.iter().any(|operand| wanted(operand.ty));
    match operands[0].ty {
        Type::Float8 => false,
        Type::Float4 => any(|ty| !matches!(ty, Type::Float4 | Type::Unknown)),
        _ => any(Type::is_float),
    }
}

impl Binder<'_> {
    pub(super) fn unary(&mut self, operator: &UnaryOperator, operand: &ast::Expr) -> Result<Expr> {
        if *operator == UnaryOperator::Not {
            return self.condition(operand).map(not);
        }
        // The least integer of a width has that width, though its digits alone do not.
        if let (UnaryOperator::Minus, ast::Expr::Value(literal)) = (operator, operand)
            && let ast::Value::Number(digits, _) = &literal.value
            && let negative = format!("-{digits}")
            && let ty = number_type(&negative)
            && (self.frozen || number_type(digits) != Type::Int4 && ty.is_integer())
        {
            return Ok(Expr::constant(ty, Value::parse(&negative, ty, &Zone::UTC)?));
        }
        let operand = self.expr(operand)?;
        match operator {
            UnaryOperator::Plus if operand.ty.is_number() => Ok(operand),
            UnaryOperator::Minus if operand.ty.is_float() => {
                let minus_one = Expr::constant(operand.ty, Value::Float(-1.0));
                self.float_arithmetic(Func::Multiply, operand, minus_one)
            }
            UnaryOperator::Minus if operand.ty.family() == Family::Number => self.negative(operand),
            _ => Ok(self.opaque(
                format!("the operator {operator} on {}", operand.ty),
                Type::Other,
                [operand],
            )),
        }
    }

    fn negative(&mut self, operand: Expr) -> Result<Expr> {
        self.arithmetic(Func::Subtract, Expr::constant(Type::Int2, Value::Int(0)), operand)
    }

    pub(super) fn binary(
        &mut self,
        left: &ast::Expr,
        operator: &Op,
        right: &ast::Expr,
    ) -> Result<Expr> {
        if let (Op::Plus | Op::Minus, Some(factors)) = (operator, multiple_of_interval(right)) {
            let func = if *operator == Op::Plus { Func::Add } else { Func::Subtract };
            return self.add_multiple(func, left, factors);
        }
        let (left, right) = (self.expr(left)?, self.expr(right)?);
        self.operator(left, operator, right)
    }

    fn operator(&mut self, left: Expr, operator: &Op, right: Expr) -> Result<Expr> {
        let func = match operator {
            Op::And => return self.connect(Func::And, left, right),
            Op::Or => return self.connect(Func::Or, left, right),
            Op::StringConcat => return self.concatenate(left, right),
            _ if let Some(by) = comparison(operator) => Func::Compare(by),
            Op::Plus => Func::Add,
            Op::Minus => Func::Subtract,
            Op::Multiply => Func::Multiply,
            Op::Divide => Func::Divide,
            Op::Modulo => Func::Remainder,
            _ => {
                return Ok(self.opaque(
                    format_args!("the operator {operator}"),
                    Type::Other,
                    [left, right],
                ));
            }
        };
        match func {
            Func::Compare(_) => self.compare(func, vec![left, right]),
            _ => self.arithmetic(func, left, right),
        }
    }

    /// A chain of ANDs or ORs becomes one call.
    pub(super) fn connect(&mut self, func: Func, left: Expr, right: Expr) -> Result<Expr> {
        let mut operands = match self.implicit(left, Type::Bool)? {
            Expr { node: Node::Call(inner, operands), .. } if inner == func => operands,
            left => vec![left],
        };
        operands.push(self.implicit(right, Type::Bool)?);
        Ok(Expr::call(Type::Bool, func, operands))
    }

    pub(super) fn compare(&mut self, func: Func, mut operands: Vec<Expr>) -> Result<Expr> {
        if func == Func::In && depends_on_list(&operands) {
            return Ok(self.opaque(
                "IN on this mix of floats and other numbers",
                Type::Bool,
                operands,
            ));
        }
        Ok(match self.comparable(&mut operands)? {
            Some(_) => Expr::call(Type::Bool, func, operands),
            None => self.opaque(
                "a comparison of intervals, or of types that have no translation",
                Type::Bool,
                operands,
            ),
        })
    }

    pub(super) fn arithmetic(&mut self, func: Func, left: Expr, right: Expr) -> Result<Expr> {
        use Family::{Float, Number, Time, Unknown};
        let additive = matches!(func, Func::Add | Func::Subtract);
        let short = |ty: Type| matches!(ty, Type::Int2 | Type::Int4);
        match (left.ty.family(), right.ty.family()) {
            (Number, Number | Unknown) | (Unknown, Number) => {
                self.number_arithmetic(func, left, right)
            }
            (Float, Float | Number | Unknown) | (Number | Unknown, Float)
                if func != Func::Remainder =>
            {
                self.float_arithmetic(func, left, right)
            }
            (Number | Family::Interval, Time) if func == Func::Add => {
                self.arithmetic(func, right, left)
            }
            (Time, Number) if additive && left.ty == Type::Date && short(right.ty) => {
                let days = self.implicit(right, Type::Int4)?;
                Ok(Expr::call(Type::Date, Func::AddDays, [left, self.signed(func, days)?]))
            }
            (Time, Time)
                if func == Func::Subtract && (left.ty, right.ty) == (Type::Date, Type::Date) =>
            {
                Ok(Expr::call(Type::Int4, Func::DaysBetween, [left, right]))
            }
            (Time, Family::Interval) if additive && right.is_closed() => {
                self.add_interval(func, left, &right)
            }
            (Family::Bool | Family::Text, Family::Bool | Family::Text | Number)
            | (Number, Family::Bool | Family::Text) => {
                fail!(
                    UNDEFINED_FUNCTION,
                    "operator does not exist: arithmetic on {} and {}",
                    left.ty.base(),
                    right.ty.base()
                )
            }
            _ => Ok(self.opaque(
                format!("this arithmetic on {} and {}", left.ty, right.ty),
                Type::Other,
                [left, right],
            )),
        }
    }

    fn number_arithmetic(&mut self, func: Func, left: Expr, right: Expr) -> Result<Expr> {
        let common = common_type([left.ty, right.ty])?.base();
        let (left, right) = (self.implicit(left, common)?, self.implicit(right, common)?);
        let scales = left.ty.scale().zip(right.ty.scale());
        let ty = match func {
            _ if common.is_integer() => common,
            Func::Divide => Type::NUMERIC,
            Func::Multiply => Type::numeric(scales.map(|(a, b)| a + b)),
            _ => Type::numeric(scales.map(|(a, b)| a.max(b))),
        };
        Ok(Expr::call(ty, func, [left, right]))
    }

    fn float_arithmetic(&mut self, func: Func, left: Expr, right: Expr) -> Result<Expr> {
        let mut operands = vec![left, right];
        let ty = self.comparable(&mut operands)?.unwrap_or(Type::Float8);
        // An engine that meets negative zero declines, which it may not do in a write.
        if matches!(func, Func::Multiply | Func::Divide) && !self.is_query {
            match (operands[0].is_closed(), operands[1].is_closed()) {
                (true, true) => {}
                (false, false) => self.keep_native(
                    "a write that multiplies or divides one float from a row by another",
                ),
                (_, is_second) => {
                    let factor = &mut operands[usize::from(is_second)];
                    *factor = Expr::call(ty, Func::Positive, [factor.clone()]);
                }
            }
        }
        Ok(Expr::call(ty, func, operands))
    }

    fn signed(&mut self, func: Func, amount: Expr) -> Result<Expr> {
        if func == Func::Subtract { self.negative(amount) } else { Ok(amount) }
    }

    /// The shepherd takes the interval apart, so that no replica needs such a type.
    pub(super) fn add_interval(&mut self, func: Func, time: Expr, interval: &Expr) -> Result<Expr> {
        let ty = if time.ty.is_zoned() { Type::TIMESTAMPTZ } else { Type::TIMESTAMP };
        if ty.is_zoned() {
            self.depends_on_zone(&time);
        }
        let mut operands = vec![self.implicit(time, ty)?];
        for unit in [Unit::Month, Unit::Day, Unit::Second] {
            let part = Expr::call(Type::Int8, Func::Extract(unit), [self.copy(interval)?]);
            operands.push(self.signed(func, part)?);
        }
        Ok(Expr::call(ty, Func::AddInterval, operands))
    }

    fn concatenate(&mut self, left: Expr, right: Expr) -> Result<Expr> {
        if [left.ty, right.ty].iter().any(|ty| matches!(ty, Type::Other | Type::Bytes(_))) {
            return Ok(self.opaque(
                "|| on bytea, or on a type that has no translation",
                Type::Other,
                [left, right],
            ));
        }
        if !is_textual(&left) && !is_textual(&right) {
            fail!(
                UNDEFINED_FUNCTION,
                "operator does not exist: {} || {}",
                left.ty.base(),
                right.ty.base()
            );
        }
        let left = self.coerce(left, Type::Text, Context::Explicit)?;
        Ok(Expr::call(
            Type::Text,
            Func::Concat,
            [left, self.coerce(right, Type::Text, Context::Explicit)?],
        ))
    }

    /// The operands are the text, the pattern, and perhaps the escape character.
    pub(super) fn like(&mut self, operands: Vec<Expr>, ignore_case: bool) -> Result<Expr> {
        if operands.iter().any(|operand| matches!(operand.ty, Type::Other | Type::Bytes(_)))
            || matches!(operands[0].ty, Type::Char(_))
        {
            return Ok(self.opaque(
                "LIKE on char(n) or bytea, or on a type that has no translation",
                Type::Bool,
                operands,
            ));
        }
        if let Some(operand) = operands.iter().find(|operand| !is_textual(operand)) {
            fail!(UNDEFINED_FUNCTION, "operator does not exist: LIKE on {}", operand.ty.base());
        }
        let mut operands: Vec<Expr> = operands
            .into_iter()
            .map(|operand| self.implicit(operand, Type::Text))
            .collect::<Result<_>>()?;
        let escape = if operands.len() == 3 { operands.pop() } else { None };
        let last = match &mut operands[1] {
            Expr { node: Node::Call(Func::Concat, parts), .. }
                if escape.is_none() && !parts[0].is_closed() =>
            {
                &mut parts[1]
            }
            whole => whole,
        };
        // The end of the pattern has to be checked: engines differ on a dangling escape.
        *last = Expr::call(
            Type::Text,
            Func::LikePattern,
            [last.clone(), escape.unwrap_or_else(|| text("\\"))],
        );
        if !last.is_closed() {
            return Ok(self.opaque("a LIKE pattern that ends in a column", Type::Bool, operands));
        }
        if ignore_case {
            operands = operands
                .into_iter()
                .map(|operand| self.change_case(Func::Lower, operand))
                .collect();
        }
        Ok(Expr::call(Type::Bool, Func::Like, operands))
    }

    pub(super) fn change_case(&mut self, func: Func, operand: Expr) -> Expr {
        if self.locale.ascii_case {
            Expr::call(Type::Text, func, [operand])
        } else {
            self.opaque(
                "lower, upper or ILIKE where PostgreSQL's LC_CTYPE is not C",
                Type::Text,
                [operand],
            )
        }
    }
}
