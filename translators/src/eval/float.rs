//! Arithmetic on floats, and casts to and from them.

use super::misapplied;
use crate::error::unsupported;
use crate::tree::Func;
use crate::value::float::{checked, nearest, print_mysql, significant};
use crate::{Result, SqlError, Type, Value, Zone, code, fail};

/// 2^63.
const BEYOND_INTEGERS: f64 = -(i64::MIN as f64);

pub(super) fn unary(func: Func, x: f64, ty: Type) -> Result<Value> {
    match func {
        Func::Abs => checked(x.abs()),
        Func::Positive if x > 0.0 => checked(x),
        Func::Positive => {
            unsupported!("a write that scales floats by a number that is not positive")
        }
        Func::Narrow if x.abs() > f32::MAX.into() => Err(out_of_range("overflow")),
        Func::Narrow => unsigned_zero(nearest(x, ty)),
        Func::StrictFloat if !ty.is_integer() => {
            Value::parse(&print_mysql(x, Type::Float8), ty, &Zone::UTC)
        }
        // MariaDB takes this one for the greatest integer.
        Func::StrictFloat if x == BEYOND_INTEGERS => unsupported!("the float {x:e} as an integer"),
        Func::StrictFloat => cast(x, Type::Float8, ty),
        _ => Err(misapplied(func)),
    }
}

/// A result that is computed as a double and then rounded is the one computed as a real.
pub(super) fn binary(func: Func, a: f64, b: f64, ty: Type) -> Result<Value> {
    let wide = match func {
        Func::Add => a + b,
        Func::Subtract => a - b,
        Func::Multiply | Func::LenientMultiply => a * b,
        Func::Divide | Func::LenientDivide if b == 0.0 => {
            fail!(DIVISION_BY_ZERO, "division by zero")
        }
        Func::Divide | Func::LenientDivide => a / b,
        _ => return Err(misapplied(func)),
    };
    let result = nearest(wide, ty);
    match func {
        _ if result.is_infinite() => {
            Err(out_of_range("overflow").numbered(1690, code::OUT_OF_RANGE))
        }
        Func::LenientMultiply | Func::LenientDivide => unsigned_zero(result),
        Func::Multiply | Func::Divide if result == 0.0 && a != 0.0 && b != 0.0 => {
            Err(out_of_range("underflow"))
        }
        _ => checked(result),
    }
}

/// To another type of number.
pub(super) fn cast(x: f64, from: Type, to: Type) -> Result<Value> {
    if to.is_integer() {
        let whole = x.round_ties_even();
        let fits = (-BEYOND_INTEGERS..BEYOND_INTEGERS).contains(&whole);
        return Value::integer(fits.then_some(whole as i64), to);
    }
    match nearest(x, to) {
        _ if !to.is_float() => Value::parse(&significant(x, from), to, &Zone::UTC),
        result if result.is_infinite() => Err(out_of_range("overflow")),
        0.0 if x != 0.0 => Err(out_of_range("underflow")),
        result => checked(result),
    }
}

fn unsigned_zero(number: f64) -> Result<Value> {
    checked(number + 0.0)
}

fn out_of_range(how: &str) -> SqlError {
    SqlError::new(code::OUT_OF_RANGE, format!("value out of range: {how}"))
}
