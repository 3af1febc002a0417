//! CAST. In a query it makes a value fit, with a warning; in a write that is an error.

use sqlparser::ast::{self, DataType};

use super::My;
use super::quotients::{has_hidden_places, rounded};
use crate::bind::compose::{converted, either, holds};
use crate::tree::{Comparison, Expr, Func, Rounding};
use crate::types::Family;
use crate::{Digits, Result, Type, Value, Zone};

impl My<'_, '_> {
    pub(super) fn explicit_cast(&mut self, operand: &ast::Expr, to: &DataType) -> Result<Expr> {
        let value = self.expr(operand)?;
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
                Expr::call(Type::Varchar(most), Func::Cast { explicit: self.0.is_query }, [text])
            }
            (Family::Number, DataType::Signed | DataType::SignedInteger)
                if from.is_integer() || has_few_digits || has_hidden_places(&value) =>
            {
                let whole =
                    if from.is_integer() { value } else { rounded(value, Rounding::Nearest, 0) };
                converted(whole, Type::Int8)
            }
            (Family::Text, DataType::Signed | DataType::SignedInteger) if is_literal => {
                Expr::call(Type::Int8, Func::StrictNumber, [value])
            }
            (Family::Number, DataType::Decimal(_) | DataType::Dec(_))
                if let Type::Numeric(Digits::Declared { precision, scale }) = ty =>
            {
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
