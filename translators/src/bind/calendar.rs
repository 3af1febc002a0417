//! PostgreSQL's ISO weeks, and times that are moved by a multiple of an interval.

use sqlparser::ast::{self, BinaryOperator as Op, Expr as Ast};

use super::Binder;
use super::compose::{assuming, compute, converted, holds, integer};
use super::formats::field;
use crate::tree::{Comparison, Expr, Func, Unit};
use crate::types::Family;
use crate::value::time::SECOND;
use crate::{Result, Type};

/// The count and the interval, if it is their product.
pub(super) fn multiple_of_interval(product: &Ast) -> Option<[&Ast; 2]> {
    let is_interval = |factor: &Ast| {
        matches!(
            factor,
            Ast::Interval(_) | Ast::Cast { data_type: ast::DataType::Interval { .. }, .. }
        )
    };
    match product {
        Ast::Nested(inner) => multiple_of_interval(inner),
        Ast::BinaryOp { left, op: Op::Multiply, right } if is_interval(right) => {
            Some([left, right])
        }
        Ast::BinaryOp { left, op: Op::Multiply, right } if is_interval(left) => Some([right, left]),
        _ => None,
    }
}

fn days_since_monday(time: &Expr) -> Expr {
    compute(
        compute(field(time, Unit::DayOfWeek), Func::Add, integer(6)),
        Func::Remainder,
        integer(7),
    )
}

/// That day of the time's week, counted from zero.
fn weekday(time: &Expr, day: i64) -> Expr {
    let days = compute(integer(day), Func::Subtract, days_since_monday(time));
    Expr::call(time.ty, Func::AddInterval, [time.clone(), integer(0), days, integer(0)])
}

impl Binder<'_> {
    /// A date becomes a timestamp of this type.
    fn calendar_time(&mut self, time: Expr, for_date: Type) -> Result<Expr> {
        let ty = if time.ty == Type::Date { for_date } else { time.ty.base() };
        if ty.is_zoned() {
            self.depends_on_zone(&time);
        }
        self.implicit(time, ty)
    }

    pub(super) fn start_of_week(&mut self, time: Expr) -> Result<Expr> {
        let time = self.calendar_time(time, Type::TIMESTAMPTZ)?;
        self.copy(&Expr::call(time.ty, Func::Truncate(Unit::Day), [weekday(&time, 0)]))
    }

    /// `None` if the field is none of these. A week belongs to the year of its Thursday.
    pub(super) fn week_field(&mut self, name: &str, time: &Expr) -> Result<Option<Expr>> {
        let of: fn(&Expr) -> Expr = match name.trim_matches('\'').to_ascii_lowercase().as_str() {
            _ if time.ty.family() != Family::Time => return Ok(None),
            "isodow" => |time| compute(days_since_monday(time), Func::Add, integer(1)),
            "isoyear" => |time| field(&weekday(time, 3), Unit::Year),
            "week" => |time| {
                let day = field(&weekday(time, 3), Unit::DayOfYear);
                compute(compute(day, Func::Add, integer(6)), Func::Divide, integer(7))
            },
            _ => return Ok(None),
        };
        let time = self.calendar_time(time.clone(), Type::TIMESTAMP)?;
        self.copy(&converted(of(&time), Type::numeric(Some(0)))).map(Some)
    }

    /// PostgreSQL multiplies as floats, which is exact for a whole count and whole seconds.
    pub(super) fn add_multiple(
        &mut self,
        func: Func,
        time: &Ast,
        factors: [&Ast; 2],
    ) -> Result<Expr> {
        const OTHERWISE: &str = "this multiple of an interval";
        let (time, mut count) = (self.expr(time)?, self.expr(factors[0])?);
        let interval = self.expr(factors[1])?;
        if count.ty == Type::Unknown {
            count = self.implicit(count, Type::Float8)?;
        }
        if count.ty == Type::Float8 && count.is_closed() {
            let whole = converted(count.clone(), Type::Int8);
            let is_whole = holds(converted(whole.clone(), Type::Float8), Comparison::Eq, count);
            count = assuming(is_whole, whole, OTHERWISE);
        }
        let is_plain = interval.ty == Type::Interval && interval.is_closed();
        if time.ty.family() != Family::Time || !count.ty.is_integer() || !is_plain {
            return Ok(self.opaque(OTHERWISE, Type::Other, [time, count, interval]));
        }
        let count = self.implicit(count, Type::Int8)?;
        let mut sum = self.add_interval(func, time, &interval)?;
        let mut parts = sum.children().split_off(1);
        let fraction = compute(parts[2].clone(), Func::Remainder, integer(SECOND));
        *parts[2] =
            assuming(holds(fraction, Comparison::Eq, integer(0)), parts[2].clone(), OTHERWISE);
        for part in parts {
            *part = compute(part.clone(), Func::Multiply, self.copy(&count)?);
        }
        if !count.is_closed() && sum.ty.is_zoned() {
            self.depends_on_zone(&count);
        }
        Ok(sum)
    }
}
