//! CAST. In a query it makes a value fit, with a warning; in a write that is an error.

use sqlparser::ast::{self, DataType};

use super::My;
use super::quotients::{has_hidden_places, rounded};
use crate::bind::compose::{converted, either, holds, integer, provided};
use crate::tree::{Comparison, Expr, Func, Rounding, Unit};
use crate::types::Family;
use crate::{Digits, Result, Type, Value, Zone};

impl My<'_, '_> {
    pub(super) fn explicit_cast(&mut self, operand: &ast::Expr, to: &DataType) -> Result<Expr> {
        let value = match truncation(operand)
            .filter(|_| matches!(to, DataType::Date | DataType::Datetime(_)))
        {
            Some((time, unit)) => match self.expr(time)? {
                time if time.ty.family() == Family::Time => {
                    let time = self.cast(time, Type::TIMESTAMP)?;
                    Expr::call(Type::TIMESTAMP, Func::Truncate(unit), [time])
                }
                other => self.left_to_mariadb("DATE_FORMAT() on this type", [other]),
            },
            None => self.expr(operand)?,
        };
        let (from, ty) = (value.ty, super::ddl::column_type(to));
        let is_literal = from.is_text() && value.is_closed();
        let has_few_digits = matches!(from, Type::Numeric(Digits::Declared { precision, scale })
            if precision - scale < 19);
        Ok(match (from.family(), to) {
            (
                Family::Text | Family::Number | Family::Time | Family::Unknown,
                DataType::Char(size),
            ) if size.is_none() || ty != Type::Other => {
                let text = self.printed(value)?;
                let (Some(_), Type::Char(most)) = (size, ty) else { return Ok(text) };
                if !self.0.is_query && !text.is_closed() {
                    self.0.keep_native("a write that casts a column to CHAR(n)");
                }
                self.0.strict = Some("a cast to CHAR(n)");
                Expr::call(Type::Varchar(most), Func::Cast { explicit: self.0.is_query }, [text])
            }
            (Family::Number, DataType::Signed | DataType::SignedInteger)
                if from.is_integer() || has_few_digits || has_hidden_places(&value) =>
            {
                let whole =
                    if from.is_integer() { value } else { rounded(value, Rounding::Nearest, 0) };
                converted(whole, Type::Int8)
            }
            // Below zero it would wrap round.
            (Family::Number, DataType::Unsigned | DataType::UnsignedInteger)
                if from.is_integer() || has_few_digits =>
            {
                let pair = vec![self.0.copy(&value)?, integer(0)];
                let has_no_sign = self.compare(Func::Compare(Comparison::Ge), pair)?;
                let whole =
                    if from.is_integer() { value } else { rounded(value, Rounding::Nearest, 0) };
                converted(provided(has_no_sign, converted(whole, Type::Int8)), Type::UNSIGNED)
            }
            (Family::Text, DataType::Signed | DataType::SignedInteger) if is_literal => {
                Expr::call(Type::Int8, Func::StrictNumber, [value])
            }
            (Family::Number, DataType::Decimal(_) | DataType::Dec(_))
                if let Type::Numeric(Digits::Declared { precision, scale }) = ty =>
            {
                if !has_room(from, precision, scale) {
                    self.0.strict = Some("a cast to a DECIMAL that may be too narrow");
                }
                let number = rounded(self.cast(value, Type::NUMERIC)?, Rounding::Nearest, scale);
                let number =
                    if self.0.is_query { self.clamped(number, precision, scale)? } else { number };
                converted(number, ty)
            }
            (family, DataType::Date | DataType::Datetime(_))
                if ty != Type::Other && (family == Family::Time || is_literal) =>
            {
                self.assign(value, ty)?
            }
            _ => self.left_to_mariadb(format_args!("a cast from {from} to {to}"), [value]),
        })
    }

    fn clamped(&mut self, number: Expr, precision: u32, scale: u32) -> Result<Expr> {
        let nines = |count: u32| "9".repeat(count as usize);
        let mut clamped = number.clone();
        for (sign, beyond) in [("", Comparison::Gt), ("-", Comparison::Lt)] {
            let digits = format!("{sign}0{}.{}", nines(precision - scale), nines(scale));
            let limit = Expr::constant(number.ty, Value::parse(&digits, number.ty, &Zone::UTC)?);
            clamped = either(holds(self.0.copy(&number)?, beyond, limit.clone()), limit, clamped);
        }
        Ok(clamped)
    }
}

/// Whether a decimal with these digits holds every value of the type, once that is rounded.
fn has_room(from: Type, precision: u32, scale: u32) -> bool {
    let needed = match from {
        Type::Numeric(Digits::Declared { precision: digits, scale: places }) => {
            digits - places + u32::from(places > scale)
        }
        _ if from.is_integer() => from.bounds().end().ilog10() + 1,
        _ => return false,
    };
    needed <= precision - scale
}

/// MySQL's way to the start of a period is to print a time with fixed parts, and read it back.
fn truncation(text: &ast::Expr) -> Option<(&ast::Expr, Unit)> {
    use ast::{FunctionArg::Unnamed, FunctionArgExpr::Expr as Given};
    let ast::Expr::Function(ast::Function {
        name, args: ast::FunctionArguments::List(list), ..
    }) = text
    else {
        return None;
    };
    let [Unnamed(Given(time)), Unnamed(Given(ast::Expr::Value(pattern)))] = &list.args[..] else {
        return None;
    };
    let unit = match pattern.clone().into_string()?.trim_end_matches(" 00:00:00") {
        "%Y-01-01" => Unit::Year,
        "%Y-%m-01" => Unit::Month,
        "%Y-%m-%d" => Unit::Day,
        "%Y-%m-%d %H:00:00" => Unit::Hour,
        "%Y-%m-%d %H:%i:00" => Unit::Minute,
        "%Y-%m-%d %H:%i:%s" => Unit::Second,
        _ => return None,
    };
    name.to_string().eq_ignore_ascii_case("date_format").then_some((time, unit))
}
