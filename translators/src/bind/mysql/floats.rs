//! MySQL's floats. It computes and compares in doubles, and rounds to a FLOAT only to store one.

use sqlparser::ast::{DataType, ExactNumberInfo};

use super::My;
use crate::bind::type_names;
use crate::tree::{Expr, Func, Node};
use crate::{Digits, Result, Type};

pub(super) fn column_type(name: &DataType) -> Option<Type> {
    match name {
        DataType::Float(ExactNumberInfo::None) => Some(Type::Float4),
        DataType::Real | DataType::Double(ExactNumberInfo::None) => Some(Type::Float8),
        _ => type_names::resolve(name).ok().filter(|ty| ty.is_float()),
    }
}

/// Whether MariaDB compares the first with each of the rest as doubles, whatever its plan.
pub(super) fn compare_as_doubles(operands: &[Expr]) -> bool {
    let converts = |operand: &Expr| match operand.ty {
        ty if operand.is_closed() => ty.is_number() || ty.is_text() || operand.is_null(),
        ty if !matches!(operand.node, Node::Column(..) | Node::Opaque(_)) => ty.is_number(),
        // It may convert the float to a column's type instead, which then must not be the finer.
        Type::Numeric(Digits::Declared { precision, .. }) => precision <= f64::DIGITS,
        ty => ty.is_float() || ty.is_integer() && *ty.bounds().end() <= u32::MAX.into(),
    };
    let is_float = |operand: &Expr| operand.ty.is_float();
    (is_float(&operands[0]) || operands[1..].iter().all(is_float)) && operands.iter().all(converts)
}

/// The type of a choice between these, where it is a float of no fixed scale.
pub(super) fn common_type(types: &[Type]) -> Option<Type> {
    if types.contains(&Type::Float8) && types.iter().all(|ty| ty.is_number()) {
        return Some(Type::Float8);
    }
    types.iter().all(|ty| *ty == Type::Float4).then_some(Type::Float4)
}

impl My<'_, '_> {
    /// A number, NULL or quoted value, as a double.
    pub(super) fn double(&mut self, value: Expr) -> Result<Expr> {
        if value.ty.is_text() {
            return Ok(Expr::call(Type::Float8, Func::StrictNumber, [value]));
        }
        self.cast(value, Type::Float8)
    }

    pub(super) fn assign_to_float(&mut self, value: Expr, ty: Type) -> Result<Expr> {
        let double = self.double(value)?;
        Ok(if ty == Type::Float4 { Expr::call(ty, Func::Narrow, [double]) } else { double })
    }

    /// To an integer or a decimal.
    pub(super) fn assign_from_float(&mut self, value: Expr, ty: Type) -> Result<Expr> {
        if value.is_closed() {
            let exact = if ty.is_integer() { ty } else { Type::NUMERIC };
            return self.cast(Expr::call(exact, Func::StrictFloat, [value]), ty);
        }
        if ty.is_integer() && *ty.bounds().end() < i64::MAX {
            return self.cast(value, ty);
        }
        Ok(self.0.opaque(
            format!("storing a float from a row in a column of type {ty}"),
            ty,
            [value],
        ))
    }

    /// Both are numbers, and one is a float.
    pub(super) fn float_arithmetic(&mut self, func: Func, left: Expr, right: Expr) -> Result<Expr> {
        let (left, right) = (self.double(left)?, self.double(right)?);
        let (func, right) = match func {
            Func::Add | Func::Subtract => (func, right),
            Func::Multiply => (Func::LenientMultiply, right),
            Func::Quotient => (Func::LenientDivide, self.divisor(right)?),
            _ => return Ok(self.left_to_mariadb("DIV or MOD on floats", [left, right])),
        };
        Ok(Expr::call(Type::Float8, func, [left, right]))
    }
}
