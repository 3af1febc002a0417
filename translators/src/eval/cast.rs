//! Converting a value to another type, and fitting it to that type's length, scale or precision.

use crate::value::time::{self, DAY};
use crate::value::{Decimal, Zone};
use crate::{Digits, Result, Type, Value, fail};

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
        (Value::Bool(truth), Type::Text | Type::Varchar(_) | Type::Char(_)) => {
            Value::Text(truth.to_string())
        }
        (value, Type::Text | Type::Varchar(_) | Type::Char(_)) => {
            Value::Text(value.print(from, zone))
        }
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
