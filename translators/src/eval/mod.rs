//! PostgreSQL's meaning for each operator and function of the typed tree.
//!
//! The shepherd works out whatever needs no row, once, so that replicas are given plain values.
//! SQLite calls the same code for what it cannot compute exactly itself.

mod bytes;
mod cast;
mod float;
mod text;
mod time;

use std::collections::HashSet;

use bigdecimal::RoundingMode;
use serde::{Deserialize, Serialize};

pub(crate) use self::cast::cast;
pub(crate) use self::text::indexable;
use crate::error::unsupported;
use crate::tree::{Comparison, Expr, Func, Node, Rounding};
use crate::value::{Decimal, Zone};
use crate::{Moment, Result, SqlError, Type, Value, code, fail};

pub(crate) struct Evaluator<'a> {
    /// An input that could not be read fails only what uses it.
    pub(crate) inputs: &'a [Result<Value>],
    pub(crate) moment: &'a Moment,
}

impl Evaluator<'_> {
    pub(crate) fn eval(&self, expr: &Expr) -> Result<Value> {
        match &expr.node {
            Node::Const(value) => Ok(value.clone()),
            Node::Input(index) => self.inputs[*index].clone(),
            Node::TransactionTime => Ok(Value::Timestamp(self.moment.transaction)),
            Node::StatementTime => Ok(Value::Timestamp(self.moment.statement)),
            Node::Call(func, operands) => self.call(*func, expr.ty, operands),
            _ => unsupported!("a value that depends on a row"),
        }
    }

    /// Operands that cannot matter are not evaluated, and so cannot fail.
    fn call(&self, func: Func, ty: Type, operands: &[Expr]) -> Result<Value> {
        let mut values = operands.iter().map(|operand| self.eval(operand));
        match func {
            Func::Case => {
                for branch in operands.chunks(2) {
                    if branch.len() == 1 || self.eval(&branch[0])? == Value::Bool(true) {
                        return self.eval(&branch[branch.len() - 1]);
                    }
                }
                Ok(Value::Null)
            }
            Func::Coalesce => {
                values.find(|value| *value != Ok(Value::Null)).unwrap_or(Ok(Value::Null))
            }
            Func::And => settle(values, false),
            Func::Or => settle(values, true),
            _ => {
                let values: Vec<Value> = values.collect::<Result<_>>()?;
                apply(func, operands[0].ty, ty, &values, &self.moment.zone)
            }
        }
    }
}

/// Three-valued AND or OR: one `decisive` operand settles it.
fn settle(operands: impl Iterator<Item = Result<Value>>, decisive: bool) -> Result<Value> {
    let mut result = Value::Bool(!decisive);
    for operand in operands {
        match operand? {
            Value::Null => result = Value::Null,
            value if value == Value::Bool(decisive) => return Ok(value),
            _ => {}
        }
    }
    Ok(result)
}

/// One function at given types, in the form in which SQLite is told to call it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Signature(pub(crate) Func, pub(crate) Vec<Type>, pub(crate) Type);

impl Signature {
    pub fn parse(text: &str) -> Result<Self> {
        serde_json::from_str(text).map_err(|error| SqlError::new(code::INTERNAL, error.to_string()))
    }

    pub fn operand_types(&self) -> &[Type] {
        &self.1
    }

    /// What depends on the time zone is left to SQLite only in UTC.
    pub fn apply(&self, operands: &[Value]) -> Result<Value> {
        apply(
            self.0,
            self.1.first().copied().unwrap_or(Type::Unknown),
            self.2,
            operands,
            &Zone::UTC,
        )
    }
}

/// `from` is the type of the first operand, and `to` that of the result.
fn apply(func: Func, from: Type, to: Type, operands: &[Value], zone: &Zone) -> Result<Value> {
    use Value::{Bool, Int, Null};
    Ok(match (func, operands) {
        (Func::IsNull, [value]) => Bool(*value == Null),
        (Func::NotDistinct, [a, b]) => Bool(a.compare(b)?.map_or(a == b, |order| order.is_eq())),
        (Func::In, [needle, list @ ..]) => {
            settle(list.iter().map(|item| compare(Comparison::Eq, needle, item)), true)?
        }
        (Func::Greatest, _) => extreme(Comparison::Gt, operands)?,
        (Func::Least, _) => extreme(Comparison::Lt, operands)?,
        (Func::Limit, [Int(..0)]) => fail!(NEGATIVE_LIMIT, "LIMIT must not be negative"),
        (Func::Offset, [Int(..0)]) => fail!(NEGATIVE_OFFSET, "OFFSET must not be negative"),
        (Func::Limit, [Null]) => Int(i64::MAX),
        (Func::Offset, [Null]) => Int(0),
        (Func::Limit | Func::Offset, [count]) => count.clone(),
        (Func::Unrepeated(width), _) => {
            let mut seen = HashSet::new();
            let mut keys = operands.chunks(width.max(1)).filter(|key| !key.contains(&Null));
            Bool(keys.all(|key| seen.insert(Vec::from_iter(key.iter().map(Value::stored_text)))))
        }
        (Func::Fail, [Value::Text(code), Value::Text(message)]) => match &**code {
            code::NOT_SUPPORTED => unsupported!("{message}"),
            _ => return Err(SqlError::new(code.clone(), message)),
        },
        _ if operands.contains(&Null) => Null,
        (Func::Shown, _) => apply(Func::Round(Rounding::Nearest), from, to, operands, zone)?,
        (Func::Assured, [Bool(false)]) => {
            unsupported!("a value that MariaDB treats in its own way")
        }
        (Func::Assured, [truth]) => truth.clone(),
        (Func::Not, [Bool(truth)]) => Bool(!truth),
        (Func::Compare(comparison), [a, b]) => compare(comparison, a, b)?,
        (Func::Cast { explicit }, [value]) => cast(value.clone(), from, to, explicit, zone)?,
        (Func::StrictNumber, [Value::Text(text)]) => cast::strict_number(text, to)?,
        (Func::StrictTime, [value]) => cast::strict_time(value, to)?,
        (Func::Quotient, [Value::Decimal(a), Value::Decimal(b)]) => {
            Value::Decimal(a.quotient(b, to.scale().unwrap_or(0).into())?)
        }
        (Func::Abs, [Int(number)]) => Value::integer(number.checked_abs(), to)?,
        (Func::Abs, [Value::Decimal(number)]) => Value::Decimal(number.abs()),
        (Func::Scale, [Value::Decimal(number)]) => Int(number.scale()),
        (Func::Round(rounding), [Value::Decimal(number)]) => {
            let mode = match rounding {
                Rounding::Nearest => RoundingMode::HalfUp,
                Rounding::TowardsZero => RoundingMode::Down,
                Rounding::Floor => RoundingMode::Floor,
                Rounding::Ceiling => RoundingMode::Ceiling,
            };
            Value::Decimal(number.round_towards(to.scale().unwrap_or(0).into(), mode))
        }
        (_, [Int(a), Int(b)]) => Value::integer(integer_arithmetic(func, *a, *b)?, to)
            .map_err(|error| error.numbered(1690, code::OUT_OF_RANGE))?,
        (_, [Value::Decimal(a), Value::Decimal(b)]) => {
            Value::Decimal(decimal_arithmetic(func, a, b)?)
        }
        (_, [Value::Bytes(only)]) => bytes::apply(func, only)?,
        (_, [Value::Float(only)]) => float::unary(func, *only, to)?,
        (_, [Value::Float(a), Value::Float(b)]) => float::binary(func, *a, *b, to)?,
        (_, [Value::Text(first), rest @ ..]) => text::apply(func, first, rest)?,
        _ => time::apply(func, operands, if from.is_zoned() { zone } else { &Zone::UTC })?,
    })
}

fn compare(comparison: Comparison, a: &Value, b: &Value) -> Result<Value> {
    let Some(order) = a.compare(b)? else { return Ok(Value::Null) };
    Ok(Value::Bool(match comparison {
        Comparison::Eq => order.is_eq(),
        Comparison::Ne => order.is_ne(),
        Comparison::Lt => order.is_lt(),
        Comparison::Le => order.is_le(),
        Comparison::Gt => order.is_gt(),
        Comparison::Ge => order.is_ge(),
    }))
}

/// Ignores NULLs. Of equals, the first wins.
fn extreme(beats: Comparison, operands: &[Value]) -> Result<Value> {
    let mut best = &Value::Null;
    for operand in operands {
        if *best == Value::Null || compare(beats, operand, best)? == Value::Bool(true) {
            best = operand;
        }
    }
    Ok(best.clone())
}

fn integer_arithmetic(func: Func, a: i64, b: i64) -> Result<Option<i64>> {
    Ok(match func {
        Func::Add => a.checked_add(b),
        Func::Subtract => a.checked_sub(b),
        Func::Multiply => a.checked_mul(b),
        Func::Divide | Func::Remainder if b == 0 => fail!(DIVISION_BY_ZERO, "division by zero"),
        Func::Divide => a.checked_div(b),
        Func::Remainder => Some(a.wrapping_rem(b)),
        _ => return Err(misapplied(func)),
    })
}

fn decimal_arithmetic(func: Func, a: &Decimal, b: &Decimal) -> Result<Decimal> {
    match func {
        Func::Add => Ok(a.plus(b)),
        Func::Subtract => Ok(a.plus(&b.negate())),
        Func::Multiply => a.times(b),
        Func::Divide => a.divide(b),
        Func::Remainder => a.remainder(b),
        _ => Err(misapplied(func)),
    }
}

/// The binder rules this out, but SQLite passes on whatever a damaged table holds.
fn misapplied(func: Func) -> SqlError {
    SqlError::new(code::DATA_CORRUPTED, format!("{func:?} was given a value of the wrong type"))
}
