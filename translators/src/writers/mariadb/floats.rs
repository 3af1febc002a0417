//! PostgreSQL's floats, in MariaDB's doubles. MariaDB fails by itself only if a double overflows.

use super::{BEYOND_LIMIT, guarded};
use crate::error::unsupported;
use crate::tree::Func;
use crate::{Result, Type, code};

/// Doubles from here on round to an infinite real, and those up to here to zero.
const REAL_OVERFLOW: &str = "3.4028235677973366e38";
const REAL_UNDERFLOW: &str = "7.006492321624085e-46";
const GREATEST_REAL: f64 = f32::MAX as f64;

/// `from` is the type of the first operand.
pub(super) fn call(func: Func, operands: &[&str], from: Type, to: Type) -> Result<String> {
    Ok(match (func, operands) {
        (Func::Cast { .. }, [x]) => cast(x, from, to)?,
        (Func::Abs, [x]) => format!("ABS({x})"),
        (Func::Add, [a, b]) => fitted(&format!("({a} + {b})"), to),
        (Func::Subtract, [a, b]) => fitted(&format!("({a} - {b})"), to),
        (Func::Multiply, [a, b]) => fitted(&scaled(a, '*', b), to),
        (Func::Divide, [a, b]) => {
            let by_zero = format!("{b} = 0 AND {a} IS NOT NULL");
            fitted(&guarded(&by_zero, code::DIVISION_BY_ZERO, &scaled(a, '/', b)), to)
        }
        (Func::LenientMultiply, [a, b]) => format!("({a} * {b} + 0e0)"),
        (Func::LenientDivide, [a, b]) => format!("({a} / {b} + 0e0)"),
        (Func::Narrow, [x]) => {
            let overflows = format!("ABS({x}) > {GREATEST_REAL:e}");
            guarded(&overflows, code::OUT_OF_RANGE, &format!("({} + 0e0)", real(x)))
        }
        _ => unsupported!("{func:?} on a float"),
    })
}

fn scaled(a: &str, operator: char, b: &str) -> String {
    let result = format!("({a} {operator} {b})");
    let underflows = format!("{result} = 0 AND {a} <> 0 AND {b} <> 0");
    let is_negative_zero = format!("({a} = 0 AND {b} < 0 OR {a} < 0 AND {b} = 0)");
    guarded(&underflows, code::OUT_OF_RANGE, &guarded(&is_negative_zero, BEYOND_LIMIT, &result))
}

fn real(x: &str) -> String {
    format!("CAST(CAST({x} AS FLOAT) AS DOUBLE)")
}

/// A double, rounded to the type.
fn fitted(x: &str, ty: Type) -> String {
    if ty == Type::Float8 {
        return x.into();
    }
    let fails =
        format!("(ABS({x}) >= {REAL_OVERFLOW} OR ABS({x}) BETWEEN 5e-324 AND {REAL_UNDERFLOW})");
    let clamped = format!("LEAST(GREATEST({x}, -{GREATEST_REAL:e}), {GREATEST_REAL:e})");
    guarded(&fails, code::OUT_OF_RANGE, &real(&clamped))
}

fn cast(x: &str, from: Type, to: Type) -> Result<String> {
    Ok(match to {
        _ if from.is_float() && to.is_float() => fitted(x, to),
        // A longer number would be rounded twice on its way to a real.
        _ if to == Type::Float8 && from.is_number() || from.fits(Type::Int4) => {
            fitted(&format!("CAST({x} AS DOUBLE)"), to)
        }
        _ if to.is_integer() => {
            let (low, beyond) = (*to.bounds().start() as f64, *to.bounds().end() as f64 + 1.0);
            let fails = format!("(ROUND({x}) < {low:e} OR ROUND({x}) >= {beyond:e})");
            guarded(&fails, code::OUT_OF_RANGE, &format!("CAST({x} AS SIGNED)"))
        }
        _ => unsupported!("a cast of a column from {from} to {to}"),
    })
}
