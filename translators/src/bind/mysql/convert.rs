//! The conversions that MariaDB makes by itself, as far as they are exact.

use super::My;
use super::bytes::{are_bytes, decoded, mixes_widths};
use super::expr::zero;
use super::floats;
use super::quotients::{all_places, has_hidden_places, rounded};
use super::texts::is_printable;
use crate::bind::coerce::Context;
use crate::bind::compose::either;
use crate::tree::{Comparison, Expr, Func, Node, Rounding};
use crate::types::Family;
use crate::{Result, Type};

/// The operands come back as they were if only MariaDB could convert them.
type OrAsGiven<T> = Result<T, Vec<Expr>>;

/// A truth as MySQL has it: 1, 0 or NULL.
pub(super) fn as_number(truth: Expr) -> Expr {
    Expr::call(Type::Int4, Func::Cast { explicit: true }, [truth])
}

/// What text is compared, sorted and grouped by.
pub(super) fn collated(expr: Expr) -> Expr {
    if expr.ty.is_text() { Expr::call(Type::Text, Func::Key, [expr]) } else { expr }
}

impl My<'_, '_> {
    pub(super) fn left_to_mariadb(
        &mut self,
        construct: impl std::fmt::Display,
        operands: impl Into<Vec<Expr>>,
    ) -> Expr {
        self.0.opaque(construct, Type::Other, operands)
    }

    /// A NULL takes any type, and every other conversion has been checked by the caller.
    pub(super) fn cast(&mut self, value: Expr, ty: Type) -> Result<Expr> {
        if value.ty.is_integer() && ty.is_integer() && value.ty != ty {
            return Ok(Expr::call(ty, Func::Cast { explicit: false }, [value]));
        }
        self.0.coerce(value, ty, Context::Assignment)
    }

    pub(super) fn truth(&mut self, value: Expr) -> Result<Expr> {
        match value.node {
            Node::Call(Func::Cast { .. }, mut operands) if operands[0].ty == Type::Bool => {
                Ok(operands.remove(0))
            }
            _ => self.compare(Func::Compare(Comparison::Ne), vec![value, zero()]),
        }
    }

    pub(super) fn assign(&mut self, value: Expr, ty: Type) -> Result<Expr> {
        let is_literal = value.ty.is_text() && value.is_closed();
        match (value.ty.family(), ty.family()) {
            (_, Family::Bool) => self.truth(value),
            _ if matches!(ty, Type::National { .. }) => self.assign_to_national(value, ty),
            _ if value.ty == ty && ty != Type::Other || value.is_null() => self.cast(value, ty),
            // Below zero it is out of range, even if it would round to zero.
            (Family::Number, _)
                if matches!(ty, Type::Ranged { unsigned: true, .. })
                    && value.ty.scale() > Some(0) =>
            {
                let exact = all_places(self.0.copy(&value)?);
                let is_negative =
                    self.compare(Func::Compare(Comparison::Lt), vec![exact, zero()])?;
                let below = rounded(self.0.copy(&value)?, Rounding::Floor, 0);
                self.cast(either(is_negative, below, rounded(value, Rounding::Nearest, 0)), ty)
            }
            (Family::Number, Family::Number) if has_hidden_places(&value) => {
                self.cast(rounded(value, Rounding::Nearest, ty.scale().unwrap_or(0)), ty)
            }
            (Family::Number, Family::Number | Family::Text) | (Family::Text, Family::Text) => {
                self.cast(value, ty)
            }
            (Family::Time, Family::Text) => {
                let text = self.printed(value)?;
                self.cast(text, ty)
            }
            (Family::Text | Family::Bytes, Family::Bytes) => self.binary_string(value, ty),
            (Family::Bytes, Family::Text) if value.is_closed() => self.cast(decoded(value), ty),
            (_, Family::Float) if value.ty.is_number() || is_literal => {
                self.assign_to_float(value, ty)
            }
            (Family::Float, Family::Number) => self.assign_from_float(value, ty),
            (Family::Text, Family::Number) if is_literal => {
                self.cast(Expr::call(Type::NUMERIC, Func::Cast { explicit: true }, [value]), ty)
            }
            (Family::Text, Family::Time) if is_literal => {
                Ok(Expr::call(ty, Func::StrictTime, [value]))
            }
            (Family::Time, Family::Time) if ty == Type::Date => self.cast(value, ty),
            (Family::Time, Family::Time) => {
                let wide = self.cast(value, ty.base())?;
                Ok(Expr::call(ty, Func::StrictTime, [wide]))
            }
            _ => Ok(self.0.opaque(
                format!("storing {} in a column of type {ty}", value.ty),
                ty,
                [value],
            )),
        }
    }

    pub(super) fn compare(&mut self, func: Func, operands: Vec<Expr>) -> Result<Expr> {
        Ok(match self.comparable(operands)? {
            Ok(operands) => Expr::call(Type::Bool, func, operands),
            Err(operands) => {
                self.0.opaque("a comparison between these types", Type::Bool, operands)
            }
        })
    }

    /// Gives the operands back if MariaDB would compare them in some inexact way.
    pub(super) fn comparable(&mut self, operands: Vec<Expr>) -> Result<OrAsGiven<Vec<Expr>>> {
        if are_bytes(&operands) {
            return self.binary_strings(operands).map(Ok);
        }
        if floats::compare_as_doubles(&operands) {
            return operands
                .into_iter()
                .map(|operand| self.double(operand))
                .collect::<Result<_>>()
                .map(Ok);
        }
        // A quoted value is read as what it is compared with.
        let is_quoted = |operand: &Expr| operand.ty.is_text() && operand.is_closed();
        let firm: Vec<Type> = operands
            .iter()
            .filter(|operand| !is_quoted(operand) && !operand.is_null())
            .map(|operand| operand.ty)
            .collect();
        let has_quoted = operands.iter().any(is_quoted);
        let common = match firm.first().map(|ty| ty.family()) {
            family if firm.iter().any(|ty| Some(ty.family()) != family) => {
                return Ok(Err(operands));
            }
            None | Some(Family::Text) => Type::Text,
            Some(Family::Number) if firm.iter().all(|ty| ty.is_integer()) => Type::Int8,
            Some(Family::Number) => Type::NUMERIC,
            Some(Family::Time) => {
                firm.iter().find(|ty| **ty != Type::Date).map_or(Type::Date, |ty| ty.base())
            }
            Some(_) => return Ok(Err(operands)),
        };
        let convert = |operand: Expr| match common.family() {
            Family::Number if has_quoted && is_quoted(&operand) => {
                Ok(Expr::call(common, Func::StrictNumber, [operand]))
            }
            Family::Time if has_quoted && is_quoted(&operand) => {
                Ok(Expr::call(common, Func::StrictTime, [operand]))
            }
            _ => self.cast(operand, common).map(collated),
        };
        operands.into_iter().map(convert).collect::<Result<_>>().map(Ok)
    }

    /// Brings alternative results to one type, or gives them back.
    pub(super) fn unify(&mut self, results: Vec<Expr>) -> Result<OrAsGiven<(Type, Vec<Expr>)>> {
        if are_bytes(&results)
            && !mixes_widths(
                results.iter().filter(|result| !result.is_null()).map(|result| result.ty),
            )
        {
            return Ok(Ok((Type::BYTEA, self.binary_strings(results)?)));
        }
        let types: Vec<Type> =
            results.iter().filter(|result| !result.is_null()).map(|result| result.ty).collect();
        let common = match types.first() {
            None => Type::Text,
            Some(_) if let Some(float) = floats::common_type(&types) => float,
            Some(first) if types.iter().any(|ty| ty.family() != first.family()) => {
                return Ok(Err(results));
            }
            Some(first) if first.is_text() => Type::Text,
            Some(_) if types.iter().all(|ty| matches!(ty, Type::Ranged { unsigned: true, .. })) => {
                Type::UNSIGNED
            }
            Some(_) if types.iter().all(|ty| ty.is_integer()) => Type::Int8,
            Some(first) if first.family() == Family::Number => {
                Type::numeric(types.iter().filter_map(|ty| ty.scale()).max())
            }
            Some(first) if first.family() == Family::Time && types.iter().all(|ty| ty == first) => {
                *first
            }
            Some(_) => return Ok(Err(results)),
        };
        let convert = |result: Expr| match common {
            Type::Numeric(_) if !result.is_null() => {
                let (number, places) =
                    (self.cast(result, Type::NUMERIC)?, common.scale().unwrap_or(0));
                Ok(if number.ty.scale() == Some(places) {
                    number
                } else {
                    Expr::call(common, Func::Round(Rounding::Nearest), [number])
                })
            }
            _ => self.cast(result, common),
        };
        results.into_iter().map(convert).collect::<Result<_>>().map(|results| Ok((common, results)))
    }

    /// The same for CASE and its kin, where text makes text of numbers and times.
    pub(super) fn alternatives(
        &mut self,
        results: Vec<Expr>,
    ) -> Result<OrAsGiven<(Type, Vec<Expr>)>> {
        if !results.iter().any(|result| result.ty.is_text()) || !results.iter().all(is_printable) {
            return self.unify(results);
        }
        let texts = results.into_iter().map(|result| self.printed(result));
        Ok(Ok((Type::Text, texts.collect::<Result<_>>()?)))
    }
}
