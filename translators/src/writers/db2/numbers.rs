//! Db2's arithmetic. Integers are computed as BIGINT, which fails on overflow. A DECIMAL has 31
//! digits and drops the places that do not fit, so an expression is written only if its operands'
//! types show that all of it does.

use super::storage;
use crate::error::unsupported;
use crate::tree::{Aggregate, Expr, Func, Node, Rounding};
use crate::{Digits, Result, Type, Value};

const MAX_DIGITS: u32 = 31;
/// The room that a parameter is given where its type does not say.
const ASSUMED: Size = Size { whole: 15, scale: 12 };
/// A sum is given room for ten billion terms.
const SUM_DIGITS: u32 = 10;

/// Digits before and after the point.
#[derive(Clone, Copy)]
pub(super) struct Size {
    whole: u32,
    scale: u32,
}

impl Size {
    pub(super) fn of_type(ty: Type) -> Self {
        match ty {
            Type::Numeric(Digits::Declared { precision, scale }) => {
                Self { whole: precision.saturating_sub(scale), scale }
            }
            Type::Numeric(_) => Self { scale: ty.scale().unwrap_or(ASSUMED.scale), ..ASSUMED },
            _ => Self { whole: ty.bounds().end().ilog10() + 1, scale: 0 },
        }
    }

    /// That of the type which Db2 gives it, or more.
    pub(super) fn of(expr: &Expr) -> Result<Self> {
        let expr = expr.relabelled();
        let widest = |operands: &mut dyn Iterator<Item = &Expr>| {
            operands.map(Self::of).try_fold(Self { whole: 0, scale: 0 }, |a, b| {
                b.map(|b| Self { whole: a.whole.max(b.whole), scale: a.scale.max(b.scale) })
            })
        };
        Ok(match (&expr.node, expr.ty) {
            (Node::Const(Value::Decimal(number)), _) => Self {
                whole: number.magnitude().clamp(1, 99) as u32,
                scale: number.scale().clamp(0, 99) as u32,
            },
            (Node::Aggregate { func: Aggregate::Sum, argument: Some(term), .. }, _) => {
                let term = Self::of(term)?;
                Self { whole: term.whole + SUM_DIGITS, ..term }.sql()?;
                Self { whole: MAX_DIGITS - term.scale, ..term }
            }
            (Node::Call(Func::Add | Func::Subtract, operands), Type::Numeric(_)) => {
                let size = widest(&mut operands.iter())?;
                Self { whole: size.whole + 1, ..size }
            }
            (Node::Call(Func::Multiply, operands), Type::Numeric(_)) => {
                let (a, b) = (Self::of(&operands[0])?, Self::of(&operands[1])?);
                Self { whole: a.whole + b.whole, scale: a.scale + b.scale }
            }
            (Node::Const(_) | Node::Slot(_), ty)
            | (_, ty @ Type::Numeric(Digits::Declared { .. })) => Self::of_type(ty),
            (_, ty) if ty.is_integer() => Self::of_type(ty),
            (Node::Call(Func::Cast { .. } | Func::Abs | Func::Coalesce, operands), _) => {
                widest(&mut operands.iter())?
            }
            (Node::Call(Func::Case, operands), _) => {
                widest(&mut operands.chunks(2).filter_map(<[Expr]>::last))?
            }
            (Node::Call(Func::Round(_), operands), ty) => {
                Self { whole: Self::of(&operands[0])?.whole + 1, scale: ty.scale().unwrap_or(0) }
            }
            (_, Type::Numeric(Digits::Scale(scale))) => {
                Self { whole: MAX_DIGITS.saturating_sub(scale), scale }
            }
            _ => unsupported!("this use of a decimal of no fixed scale"),
        })
    }

    pub(super) fn sql(self) -> Result<String> {
        let digits = self.whole + self.scale;
        if digits > MAX_DIGITS {
            unsupported!("a decimal that could have more than {MAX_DIGITS} digits");
        }
        Ok(format!("DECIMAL({}, {})", digits.max(1), self.scale))
    }
}

pub(super) fn arithmetic(
    func: Func,
    operands: &[Expr],
    sql: &[String],
    ty: Type,
) -> Result<String> {
    let first =
        if ty.is_integer() { format!("CAST({} AS BIGINT)", sql[0]) } else { sql[0].clone() };
    let result = match (func, sql) {
        (Func::Add, [_, b]) => format!("({first} + {b})"),
        (Func::Subtract, [_, b]) => format!("({first} - {b})"),
        (Func::Multiply, [_, b]) => format!("({first} * {b})"),
        (Func::Divide, [_, b]) if ty.is_integer() => format!("({first} / {b})"),
        (Func::Remainder, [_, b]) if ty.is_integer() => format!("MOD({first}, {b})"),
        (Func::Abs, _) => format!("ABS({first})"),
        (Func::Round(Rounding::Nearest), _) if !ty.is_integer() => {
            let (from, scale) = (Size::of(&operands[0])?, ty.scale().unwrap_or(0));
            let to = Size { whole: from.whole + 1, scale }.sql()?;
            return Ok(format!("CAST({} AS {to})", rounded(&first, from, scale)?));
        }
        _ => unsupported!("{func:?} on a column of type {}", operands[0].ty),
    };
    if ty.is_integer() { narrowed(&result, ty) } else { Ok(result) }
}

pub(super) fn cast(x: &str, operand: &Expr, to: Type) -> Result<String> {
    let is_number = operand.ty.is_integer() || matches!(operand.ty, Type::Numeric(_));
    match to {
        Type::Int4 if operand.ty == Type::Bool => narrowed(x, to),
        Type::Bool if operand.ty.is_integer() => {
            Ok(format!("(CASE WHEN {x} <> 0 THEN 1 WHEN {x} = 0 THEN 0 END)"))
        }
        _ if is_number && to.is_integer() => narrowed(&rounded(x, Size::of(operand)?, 0)?, to),
        Type::Numeric(Digits::Declared { scale, .. }) if is_number => {
            Ok(format!("CAST({} AS {})", rounded(x, Size::of(operand)?, scale)?, storage(to)?))
        }
        Type::Numeric(_) if operand.ty.is_integer() => {
            Ok(format!("CAST({x} AS {})", Size::of(operand)?.sql()?))
        }
        _ => unsupported!("a cast of a column from {} to {to}", operand.ty),
    }
}

/// Adds half a unit away from zero, for a cast that will then cut the further places off.
fn rounded(x: &str, size: Size, scale: u32) -> Result<String> {
    if size.scale <= scale {
        return Ok(x.into());
    }
    Size { whole: size.whole + 1, ..size }.sql()?;
    let half = format!("0.{}5", "0".repeat(scale as usize));
    Ok(format!("(CASE WHEN {x} < 0 THEN {x} - {half} ELSE {x} + {half} END)"))
}

/// Only Db2's own integer types have their ranges checked.
fn narrowed(x: &str, ty: Type) -> Result<String> {
    match [Type::Int2, Type::Int4, Type::Int8].into_iter().find(|own| own.bounds() == ty.bounds()) {
        Some(own) => Ok(format!("CAST({x} AS {})", storage(own)?)),
        None => unsupported!("a computed value for an unsigned, TINYINT or MEDIUMINT type"),
    }
}
