//! Floats, as each vendor reads and prints them.
//!
//! A value is finite and never negative zero, which not every engine can hold. So floats that are
//! equal are the same, and it does not matter which of them an engine picks.

use bigdecimal::BigDecimal;

use super::Value;
use crate::error::unsupported;
use crate::{Result, Type, fail};

/// The significant digits that survive in each width.
const SINGLE_DIGITS: usize = f32::DIGITS as usize;
const DOUBLE_DIGITS: usize = f64::DIGITS as usize;
/// This many tell any two doubles apart.
const MAX_DIGITS: usize = 17;

pub(crate) fn checked(number: f64) -> Result<Value> {
    if !number.is_finite() || number == 0.0 && number.is_sign_negative() {
        unsupported!("a float that is NaN, infinite or negative zero");
    }
    Ok(Value::Float(number))
}

/// The nearest value of the type.
pub(crate) fn nearest(number: f64, ty: Type) -> f64 {
    if ty == Type::Float4 { f64::from(number as f32) } else { number }
}

fn read(text: &str, ty: Type) -> Option<f64> {
    if ty == Type::Float4 { text.parse::<f32>().ok().map(f64::from) } else { text.parse().ok() }
}

/// `None` if the text is not a number.
pub(super) fn parse(text: &str, ty: Type) -> Result<Option<Value>> {
    // The C library also reads hexadecimal, infinities, and several forms of NaN.
    let unsigned = text.trim_start_matches(['+', '-']).to_ascii_lowercase();
    if ["0x", "inf", "nan"].iter().any(|start| unsigned.starts_with(start)) {
        unsupported!("the float {text}");
    }
    let Some(number) = read(text, ty) else { return Ok(None) };
    let is_zero = !unsigned.bytes().take_while(|byte| *byte != b'e').any(|byte| byte > b'0');
    if number.is_infinite() || number == 0.0 && !is_zero {
        fail!(OUT_OF_RANGE, "\"{text}\" is out of range for type {ty}");
    }
    checked(number).map(Some)
}

/// The digits that PostgreSQL keeps in a cast to `numeric`.
pub(crate) fn significant(number: f64, ty: Type) -> String {
    Scientific::of(&rounded(number, reliable_digits(ty))).plain()
}

pub(super) fn print_postgres(number: f64, ty: Type) -> String {
    let ty = width(number, ty);
    let number = Scientific::of(&shortest(number, ty, |text| !is_midpoint(text, number, ty)));
    if (-4..reliable_digits(ty) as i32).contains(&number.exponent) {
        number.plain()
    } else {
        format!("{}e{:+03}", number.mantissa(), number.exponent)
    }
}

/// MariaDB shows only six digits of a FLOAT.
pub(crate) fn print_mysql(number: f64, ty: Type) -> String {
    let number = Scientific::of(&match width(number, ty) {
        Type::Float4 => rounded(number, SINGLE_DIGITS),
        ty => shortest(number, ty, |_| true),
    });
    let end = DOUBLE_DIGITS.max(number.digits.len() - 1);
    if (-(DOUBLE_DIGITS as i32)..end as i32).contains(&number.exponent) {
        number.plain()
    } else {
        format!("{}e{}", number.mantissa(), number.exponent)
    }
}

/// A damaged replica can hold more digits than its type. They must not pass unseen.
pub(super) fn width(number: f64, ty: Type) -> Type {
    if ty == Type::Float4 && nearest(number, ty) == number { ty } else { Type::Float8 }
}

fn reliable_digits(ty: Type) -> usize {
    if ty == Type::Float4 { SINGLE_DIGITS } else { DOUBLE_DIGITS }
}

fn rounded(number: f64, digits: usize) -> String {
    format!("{number:.0$e}", digits - 1)
}

/// Of the shortest texts that read back as the number and are `allowed`, the nearest.
fn shortest(number: f64, ty: Type, allowed: impl Fn(&str) -> bool) -> String {
    let own =
        if ty == Type::Float4 { format!("{:e}", number as f32) } else { format!("{number:e}") };
    let least = Scientific::of(&own).digits.len();
    // Rust's own rounds a tie upwards, and the vendors' to an even digit.
    let longer = (least + 1..MAX_DIGITS).map(|digits| rounded(number, digits));
    let mut candidates = [rounded(number, least), own].into_iter().chain(longer);
    let found = candidates.find(|text| read(text, ty) == Some(number) && allowed(text));
    found.unwrap_or_else(|| rounded(number, MAX_DIGITS))
}

/// Whether the text lies just halfway between the number and a neighbour.
fn is_midpoint(text: &str, number: f64, ty: Type) -> bool {
    let (neighbours, bits) = match ty {
        Type::Float4 => {
            let single = number as f32;
            ([single.next_down(), single.next_up()].map(f64::from), f32::MANTISSA_DIGITS)
        }
        _ => ([number.next_down(), number.next_up()], f64::MANTISSA_DIGITS),
    };
    let halves = |neighbour: f64| {
        let sum = BigDecimal::try_from(number).ok()? + BigDecimal::try_from(neighbour).ok()?;
        Some(text.parse::<BigDecimal>().ok()?.double() == sum)
    };
    // A midpoint that is not whole has more digits than the number needs.
    number.abs() >= (1_u64 << bits) as f64 && neighbours.map(halves).contains(&Some(true))
}

struct Scientific {
    sign: &'static str,
    /// At least one, and no zeros at the end.
    digits: String,
    exponent: i32,
}

impl Scientific {
    fn of(text: &str) -> Self {
        let (mantissa, exponent) = text.split_once('e').unwrap_or((text, "0"));
        let mut digits = mantissa.replace(['-', '.'], "");
        digits.truncate(digits.trim_end_matches('0').len().max(1));
        let sign = if text.starts_with('-') { "-" } else { "" };
        Self { sign, digits, exponent: exponent.parse().unwrap_or(0) }
    }

    fn mantissa(&self) -> String {
        self.with_point_after(1)
    }

    fn plain(&self) -> String {
        match usize::try_from(self.exponent) {
            Ok(exponent) => self.with_point_after(exponent + 1),
            Err(_) => {
                format!("{}0.{}{}", self.sign, "0".repeat(!self.exponent as usize), self.digits)
            }
        }
    }

    fn with_point_after(&self, whole: usize) -> String {
        match self.digits.split_at_checked(whole) {
            Some((before, after)) if !after.is_empty() => format!("{}{before}.{after}", self.sign),
            _ => format!("{}{:0<whole$}", self.sign, self.digits),
        }
    }
}
