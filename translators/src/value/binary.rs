//! PostgreSQL's binary format.

use super::decimal::MAX_DIGITS;
use super::{Decimal, Interval, Value, Zone, float, time, utf8};
use crate::error::unsupported;
use crate::{Result, SqlError, Type, code};

const NEGATIVE: u16 = 0x4000;

/// Returns false if the value's binary form is its text.
pub(super) fn encode(value: &Value, ty: Type, out: &mut Vec<u8>) -> bool {
    match value {
        Value::Bool(truth) => out.push(u8::from(*truth)),
        Value::Int(number) => {
            // A damaged replica can hold a number that its type cannot. It must not pass for another.
            let fits = ty.is_integer() && Value::integer(Some(*number), ty).is_ok();
            let size = if fits { ty.size() as usize } else { 8 };
            out.extend_from_slice(&number.to_be_bytes()[8 - size..]);
        }
        Value::Bytes(bytes) => out.extend_from_slice(bytes),
        Value::Float(number) if float::width(*number, ty) == Type::Float4 => {
            out.extend((*number as f32).to_be_bytes())
        }
        Value::Float(number) => out.extend(number.to_be_bytes()),
        Value::Date(days) => out.extend(days.to_be_bytes()),
        Value::Timestamp(micros) => out.extend(micros.to_be_bytes()),
        Value::Decimal(number) => {
            let (weight, groups) = number.groups();
            let sign = if number.is_negative() { NEGATIVE } else { 0 };
            let header = [groups.len() as u16, weight as u16, sign, number.scale() as u16];
            out.extend(header.iter().chain(&groups).flat_map(|word| word.to_be_bytes()));
        }
        Value::Text(text) if ty == Type::Uuid => {
            return super::parse_uuid(text).map(|bytes| out.extend(bytes)).is_some();
        }
        Value::Null | Value::Text(_) | Value::Interval(_) => return false,
    }
    true
}

pub(super) fn decode(bytes: &[u8], ty: Type, zone: &Zone) -> Result<Value> {
    Ok(match ty {
        Type::Bool => Value::Bool(exactly(bytes)? != [0]),
        Type::Int2 => Value::Int(i16::from_be_bytes(exactly(bytes)?).into()),
        Type::Int4 => Value::Int(i32::from_be_bytes(exactly(bytes)?).into()),
        Type::Int8 | Type::Ranged { .. } => Value::Int(i64::from_be_bytes(exactly(bytes)?)),
        Type::Numeric(_) => Value::Decimal(decimal(bytes)?),
        Type::Date => time::date(i32::from_be_bytes(exactly(bytes)?).into())?,
        Type::Timestamp { .. } => time::timestamp(i64::from_be_bytes(exactly(bytes)?))?,
        Type::Interval => {
            let all = i128::from_be_bytes(exactly(bytes)?);
            let (micros, days, months) = ((all >> 64) as i64, (all >> 32) as i32, all as i32);
            Value::Interval(Interval { months, days, micros })
        }
        Type::Bytes(_) => Value::Bytes(bytes.to_vec().into()),
        Type::Float4 => float::checked(f32::from_be_bytes(exactly(bytes)?).into())?,
        Type::Float8 => float::checked(f64::from_be_bytes(exactly(bytes)?))?,
        Type::Uuid => Value::uuid(exactly(bytes)?),
        Type::Text | Type::Varchar(_) | Type::Char(_) | Type::Clob(_) | Type::National { .. } => {
            Value::parse(utf8(bytes)?, ty, zone)?
        }
        Type::Unknown | Type::Other => unsupported!("a value of this type"),
    })
}

fn decimal(bytes: &[u8]) -> Result<Decimal> {
    let words = bytes.chunks(2).map(|pair| exactly(pair).map(u16::from_be_bytes));
    let words: Vec<u16> = words.collect::<Result<_>>()?;
    let [count, weight, sign, scale, ref groups @ ..] = words[..] else { return Err(malformed()) };
    if usize::from(count) != groups.len() || groups.iter().any(|group| *group > 9999) {
        return Err(malformed());
    }
    let (weight, scale) = (i64::from(weight as i16), i64::from(scale));
    if sign & !NEGATIVE != 0 || scale.max(4 * weight.abs()).max(count.into()) > MAX_DIGITS {
        unsupported!("a number that is not finite, or has more than {MAX_DIGITS} digits");
    }
    let number = Decimal::from_groups(weight, groups, scale);
    Ok(if sign == NEGATIVE { number.negate() } else { number })
}

fn exactly<const N: usize>(bytes: &[u8]) -> Result<[u8; N]> {
    bytes.try_into().map_err(|_| malformed())
}

fn malformed() -> SqlError {
    SqlError::new(code::BAD_BINARY, "incorrect binary data format in a bind parameter")
}
