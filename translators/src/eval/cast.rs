//! Converting a value to another type, and fitting it to that type's length, scale or precision.

use crate::error::unsupported;
use crate::value::time::{self, DAY};
use crate::value::{Decimal, Zone};
use crate::{Digits, Result, SqlError, Type, Value, fail};

pub(crate) fn cast(
    value: Value,
    from: Type,
    to: Type,
    explicit: bool,
    zone: &Zone,
) -> Result<Value> {
    let wall = |micros: i64| micros + if from.is_zoned() { zone.offset(micros) } else { 0 };
    let instant =
        |wall: i64| time::timestamp(if to.is_zoned() { zone.instant(wall)? } else { wall });
    let converted = match (value, to) {
        (Value::Null, _) => Value::Null,
        (Value::Text(text), _) => Value::parse(&text, to, zone)?,
        (Value::Bool(truth), _) if to.is_text() => Value::Text(truth.to_string()),
        (value, _) if to.is_text() => Value::Text(value.print(from, zone)),
        (Value::Float(number), _) => super::float::cast(number, from, to)?,
        (exact, Type::Float4 | Type::Float8) => Value::parse(&exact.stored_text(), to, zone)?,
        (Value::Bool(truth), Type::Int4) => Value::Int(truth.into()),
        (Value::Int(number), Type::Bool) => Value::Bool(number != 0),
        (Value::Int(number), Type::Numeric(_)) => Value::Decimal(number.into()),
        (Value::Int(number), _) => Value::integer(Some(number), to)?,
        (Value::Decimal(number), _) if to.is_integer() => Value::integer(number.to_integer(), to)?,
        (Value::Date(days), Type::Timestamp { .. }) => instant(i64::from(days) * DAY)?,
        (Value::Timestamp(micros), Type::Date) => time::date(wall(micros).div_euclid(DAY))?,
        (Value::Timestamp(micros), _) if from.is_zoned() != to.is_zoned() => instant(wall(micros))?,
        (value, _) => value,
    };
    match (converted, to) {
        (Value::Text(text), Type::Varchar(Some(length)) | Type::Char(Some(length))) => {
            fit_text(text, length as usize, to, explicit)
        }
        (Value::Text(text), Type::Clob(bytes)) if text.len() > bytes as usize => {
            fail!(STRING_TOO_LONG, "value too long for a column of {bytes} bytes")
        }
        (Value::Bytes(bytes), Type::Bytes(extent)) => super::bytes::fit(bytes, extent),
        (Value::Decimal(number), Type::Numeric(Digits::Declared { precision, scale })) => {
            fit_decimal(&number, precision.into(), scale.into())
        }
        (Value::Timestamp(micros), Type::Timestamp { precision: precision @ ..6, .. }) => {
            let unit = 10_i64.pow(6 - u32::from(precision));
            time::timestamp(micros.signum() * ((micros.abs() + unit / 2) / unit * unit))
        }
        (value, _) => Ok(value),
    }
}

pub(super) fn strict_number(text: &str, ty: Type) -> Result<Value> {
    /// MySQL compares text with a number as floats, which are exact up to here.
    const MAX_DIGITS: usize = 15;
    match Value::parse(text, ty, &Zone::UTC) {
        Ok(number) if text.len() <= MAX_DIGITS || ty.is_float() => Ok(number),
        _ => unsupported!("the text '{text}' as a number"),
    }
}

pub(super) fn strict_time(value: &Value, ty: Type) -> Result<Value> {
    /// MySQL's TIMESTAMP, in seconds since 1970.
    const RANGE: std::ops::RangeInclusive<i64> = 1..=i32::MAX as i64;
    let value = match value {
        Value::Text(text) => {
            // Drivers send a date as the midnight that starts it.
            let text = text.strip_suffix(" 00:00:00").unwrap_or(text);
            let is_bare_date = text.bytes().all(|byte| byte.is_ascii_digit() || byte == b'/');
            // Text that is printed back as it was written has no part that MySQL would read otherwise.
            let is_plain = |parsed: &Value| {
                parsed.stored_text().starts_with(text) && text.len() >= "yyyy-mm-dd".len()
                    || is_bare_date
            };
            let plain = Value::parse(text, ty, &Zone::UTC).ok().filter(is_plain);
            plain.ok_or_else(|| {
                SqlError::unsupported(format_args!("the text '{text}' as a value of type {ty}"))
            })?
        }
        time => time.clone(),
    };
    match (value, ty) {
        (Value::Timestamp(micros), Type::Timestamp { zoned, precision }) => {
            if zoned && !RANGE.contains(&(micros - time::UNIX_EPOCH).div_euclid(time::SECOND)) {
                unsupported!("a TIMESTAMP outside the years 1970 to 2038");
            }
            Ok(Value::Timestamp(
                micros - micros.rem_euclid(10_i64.pow(6 - u32::from(precision.min(6)))),
            ))
        }
        (other, _) => Ok(other),
    }
}

fn fit_text(mut text: String, length: usize, ty: Type, explicit: bool) -> Result<Value> {
    if let Some((end, _)) = text.char_indices().nth(length) {
        if !explicit && text[end..].bytes().any(|byte| byte != b' ') {
            fail!(STRING_TOO_LONG, "value too long for type {ty}");
        }
        text.truncate(if matches!(ty, Type::Char(_)) {
            text[..end].trim_end_matches(' ').len()
        } else {
            end
        });
    }
    Ok(Value::Text(text))
}

fn fit_decimal(number: &Decimal, precision: i64, scale: i64) -> Result<Value> {
    let rounded = number.round(scale);
    if rounded.magnitude() > precision - scale {
        fail!(OUT_OF_RANGE, "numeric field overflow");
    }
    Ok(Value::Decimal(rounded))
}
