//! Types as SQL spells them.

use sqlparser::ast::{CharacterLength, DataType, ExactNumberInfo, TimezoneInfo};

use super::name_parts;
use crate::error::unsupported;
use crate::{Digits, Result, Type, fail};

const MAX_LENGTH: u64 = 10_485_760;
const MAX_PRECISION: u64 = 1000;

pub(super) fn resolve(name: &DataType) -> Result<Type> {
    Ok(match name {
        DataType::Bool | DataType::Boolean => Type::Bool,
        DataType::SmallInt(None) | DataType::Int2(None) => Type::Int2,
        DataType::Int(None) | DataType::Integer(None) | DataType::Int4(None) => Type::Int4,
        DataType::BigInt(None) | DataType::Int8(None) => Type::Int8,
        DataType::Numeric(digits) | DataType::Decimal(digits) | DataType::Dec(digits) => {
            numeric(digits)
        }
        DataType::Text => Type::Text,
        DataType::Varchar(size)
        | DataType::CharacterVarying(size)
        | DataType::CharVarying(size) => Type::Varchar(length(size)?),
        DataType::Char(size) | DataType::Character(size) => Type::Char(length(size)?.or(Some(1))),
        DataType::Date => Type::Date,
        DataType::Timestamp(precision, zone) => Type::Timestamp {
            zoned: matches!(zone, TimezoneInfo::WithTimeZone | TimezoneInfo::Tz),
            precision: precision.unwrap_or(6).min(6) as u8,
        },
        DataType::Interval { fields: None, precision: None } => Type::Interval,
        DataType::Uuid => Type::Uuid,
        DataType::Bytea => Type::BYTEA,
        DataType::Real | DataType::Float4 | DataType::Float(ExactNumberInfo::Precision(1..=24)) => {
            Type::Float4
        }
        DataType::DoublePrecision
        | DataType::Float8
        | DataType::Float(ExactNumberInfo::None | ExactNumberInfo::Precision(25..=53)) => {
            Type::Float8
        }
        // One of ours under another spelling must not pass for a type of its own.
        DataType::Custom(name, _) if name_parts(name).first() == Some(&"pg_catalog") => {
            unsupported!("the type {name}")
        }
        _ => Type::Other,
    })
}

/// What PostgreSQL calls a result column that is a cast to this type.
pub(super) fn label(ty: Type) -> &'static str {
    match ty {
        Type::Bool => "bool",
        Type::Int2 => "int2",
        Type::Int4 => "int4",
        Type::Int8 | Type::Ranged { .. } => "int8",
        Type::Numeric(_) => "numeric",
        Type::Text | Type::Clob(_) => "text",
        Type::Varchar(_) | Type::National { .. } => "varchar",
        Type::Char(_) => "bpchar",
        Type::Date => "date",
        Type::Timestamp { zoned: false, .. } => "timestamp",
        Type::Timestamp { zoned: true, .. } => "timestamptz",
        Type::Interval => "interval",
        Type::Uuid => "uuid",
        Type::Bytes(_) => "bytea",
        Type::Float4 => "float4",
        Type::Float8 => "float8",
        Type::Unknown | Type::Other => "?column?",
    }
}

fn numeric(digits: &ExactNumberInfo) -> Type {
    let (precision, scale) = match *digits {
        ExactNumberInfo::None => return Type::NUMERIC,
        ExactNumberInfo::Precision(precision) => (precision, 0),
        ExactNumberInfo::PrecisionAndScale(precision, scale) => (precision, scale),
    };
    if (1..=MAX_PRECISION).contains(&precision) && (0..=precision as i64).contains(&scale) {
        Type::Numeric(Digits::Declared { precision: precision as u32, scale: scale as u32 })
    } else {
        Type::Other
    }
}

fn length(size: &Option<CharacterLength>) -> Result<Option<u32>> {
    match size {
        None => Ok(None),
        Some(CharacterLength::IntegerLength { length: length @ 1..=MAX_LENGTH, unit: None }) => {
            Ok(Some(*length as u32))
        }
        Some(_) => {
            fail!(BAD_PARAMETER, "the length of a character type must be from 1 to {MAX_LENGTH}")
        }
    }
}
