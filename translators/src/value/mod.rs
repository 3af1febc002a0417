//! Typed values, and their canonical form: the bytes that PostgreSQL would send for them.

pub(crate) mod array;
mod binary;
mod bytea;
pub mod collation;
mod decimal;
mod embedded;
pub(crate) mod float;
pub(crate) mod time;

use std::cmp::Ordering;
use std::num::IntErrorKind;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub use self::decimal::Decimal;
pub use self::embedded::erase_user_types;
pub use self::time::{Interval, Zone};
use crate::error::unsupported;
use crate::{Result, SqlError, Type, code, fail};

/// Stored in the log: add variants at the end.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Value {
    Null,
    Bool(bool),
    Int(i64),
    Decimal(Decimal),
    Text(String),
    /// Days since 2000-01-01.
    Date(i32),
    /// Microseconds since 2000-01-01, in UTC if the type has a zone.
    Timestamp(i64),
    Interval(Interval),
    Bytes(Bytes),
    Float(f64),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Format {
    #[default]
    Text,
    Binary,
}

impl Format {
    /// The format of item `index`. As on the wire, none means text, and one applies to all.
    pub fn of(formats: &[Self], index: usize) -> Self {
        formats.get(if formats.len() == 1 { 0 } else { index }).copied().unwrap_or_default()
    }
}

impl Value {
    /// Reads a value as a client sends it. Ignores the type's length, scale and precision.
    pub fn decode(bytes: &[u8], format: Format, ty: Type, zone: &Zone) -> Result<Self> {
        match format {
            Format::Text => Self::parse(utf8(bytes)?, ty, zone),
            Format::Binary => binary::decode(bytes, ty, zone),
        }
    }

    /// Appends the canonical form, which for NULL is empty.
    pub fn encode(&self, format: Format, ty: Type, zone: &Zone, out: &mut Vec<u8>) {
        if format == Format::Text || !binary::encode(self, ty, out) {
            out.extend_from_slice(self.print(ty, zone).as_bytes());
        }
    }

    /// An error is either PostgreSQL's own for this text, or "unsupported" if it might accept it.
    pub fn parse(text: &str, ty: Type, zone: &Zone) -> Result<Self> {
        let trimmed = text.trim_matches(|c| matches!(c, ' ' | '\t'..='\r'));
        let invalid = || {
            SqlError::new(
                code::BAD_TEXT,
                format!("invalid input syntax for type {}: \"{text}\"", ty.base()),
            )
        };
        match ty {
            Type::Text | Type::Varchar(_) | Type::Clob(_) | Type::Unknown => {
                Ok(Self::Text(text.into()))
            }
            Type::Char(_) => Ok(Self::Text(text.trim_end_matches(' ').into())),
            Type::Bool => parse_bool(trimmed).map(Self::Bool).ok_or_else(invalid),
            Type::Int2 | Type::Int4 | Type::Int8 | Type::Ranged { .. } => {
                match trimmed.parse::<i64>() {
                    Err(e)
                        if !matches!(
                            e.kind(),
                            IntErrorKind::PosOverflow | IntErrorKind::NegOverflow
                        ) =>
                    {
                        Err(invalid())
                    }
                    parsed => Self::integer(parsed.ok(), ty),
                }
            }
            Type::Numeric(_) => Decimal::parse(trimmed)?.map(Self::Decimal).ok_or_else(invalid),
            Type::Date | Type::Timestamp { .. } => time::parse(trimmed, ty, zone),
            Type::Interval => Interval::parse(trimmed).map(Self::Interval),
            Type::Uuid => parse_uuid(text).map(Self::uuid).ok_or_else(invalid),
            Type::Bytes(_) => bytea::parse(text).map(|bytes| Self::Bytes(bytes.into())),
            Type::Float4 | Type::Float8 => float::parse(trimmed, ty)?.ok_or_else(invalid),
            Type::National { .. } => Self::parse(text, ty.unrestricted(), zone),
            Type::Other => unsupported!("a value of this type"),
        }
    }

    /// PostgreSQL's text output.
    pub fn print(&self, ty: Type, zone: &Zone) -> String {
        match (self, ty) {
            (Self::Null | Self::Interval(_), _) => String::new(),
            (Self::Bool(truth), _) => if *truth { "t" } else { "f" }.into(),
            (Self::Int(number), _) => number.to_string(),
            (Self::Decimal(number), _) => number.to_string(),
            (Self::Text(text), Type::Char(Some(length))) => {
                text.clone() + &" ".repeat((length as usize).saturating_sub(text.chars().count()))
            }
            (Self::Text(text), _) => text.clone(),
            (Self::Bytes(bytes), _) => bytea::print(bytes),
            (Self::Float(number), _) => float::print_postgres(*number, ty),
            (Self::Date(days), _) => time::print_date(*days),
            (Self::Timestamp(micros), _) => time::print(*micros, ty.is_zoned().then_some(zone)),
        }
    }

    /// MySQL's text output.
    pub fn print_mysql(&self, ty: Type) -> Vec<u8> {
        match (self, ty) {
            (Self::Bytes(bytes), _) => bytes.to_vec(),
            (Self::Float(number), _) => float::print_mysql(*number, ty).into(),
            (Self::Timestamp(micros), Type::Timestamp { precision, .. }) => {
                let mut text = time::print_fixed(*micros);
                // A damaged replica's further digits must not pass unseen.
                let shown = text.len() - 6 + usize::from(precision);
                text.truncate(text.trim_end_matches('0').len().max(shown));
                text.trim_end_matches('.').into()
            }
            _ => self.stored_text().into(),
        }
    }

    /// About how much memory it holds on to.
    pub(crate) fn held_bytes(&self) -> usize {
        match self {
            Self::Text(text) => text.len(),
            Self::Bytes(bytes) => bytes.len(),
            _ => 0,
        }
    }

    pub(crate) fn is_zero(&self) -> bool {
        matches!(self, Self::Int(0) | Self::Float(0.0))
            || matches!(self, Self::Decimal(number) if number.compare(&0.into()).is_eq())
    }

    /// The text that other engines keep. Times are in UTC, and sort as text.
    pub fn stored_text(&self) -> String {
        match self {
            Self::Timestamp(micros) => time::print_fixed(*micros),
            Self::Bool(truth) => u8::from(*truth).to_string(),
            other => other.print(Type::Text, &Zone::UTC),
        }
    }

    /// Checks the result of integer arithmetic against its type. `None` stands for an overflow.
    pub(crate) fn integer(number: Option<i64>, ty: Type) -> Result<Self> {
        if number.is_none() && ty == Type::UNSIGNED {
            unsupported!("an unsigned number of 2^63 or more");
        }
        match number.filter(|number| ty.bounds().contains(number)) {
            Some(number) => Ok(Self::Int(number)),
            None => fail!(OUT_OF_RANGE, "{ty} out of range"),
        }
    }

    fn uuid(bytes: [u8; 16]) -> Self {
        let groups = [0..4, 4..6, 6..8, 8..10, 10..16];
        Self::Text(groups.map(|group| hex::encode(&bytes[group])).join("-"))
    }

    /// `None` if either is NULL. Text compares by code point.
    pub(crate) fn compare(&self, other: &Self) -> Result<Option<Ordering>> {
        Ok(Some(match (self, other) {
            (Self::Null, _) | (_, Self::Null) => return Ok(None),
            (Self::Bool(a), Self::Bool(b)) => a.cmp(b),
            (Self::Int(a), Self::Int(b)) | (Self::Timestamp(a), Self::Timestamp(b)) => a.cmp(b),
            (Self::Decimal(a), Self::Decimal(b)) => a.compare(b),
            (Self::Text(a), Self::Text(b)) => a.cmp(b),
            (Self::Bytes(a), Self::Bytes(b)) => a.cmp(b),
            (Self::Float(a), Self::Float(b)) => a.total_cmp(b),
            (Self::Date(a), Self::Date(b)) => a.cmp(b),
            _ => unsupported!("a comparison of these values"),
        }))
    }
}

/// Checks that bytes from a client are text that PostgreSQL can hold.
pub fn utf8(bytes: &[u8]) -> Result<&str> {
    let offset = match std::str::from_utf8(bytes) {
        Ok(text) => match text.find('\0') {
            None => return Ok(text),
            Some(offset) => offset,
        },
        Err(error) => error.valid_up_to(),
    };
    fail!(BAD_ENCODING, "invalid byte sequence for encoding \"UTF8\": 0x{:02x}", bytes[offset])
}

/// A hyphen may follow any group of four digits.
fn parse_uuid(text: &str) -> Option<[u8; 16]> {
    let text = text.strip_prefix('{').and_then(|text| text.strip_suffix('}')).unwrap_or(text);
    let mut bytes = [0; 16];
    hex::decode_to_slice(text.replace('-', ""), &mut bytes).ok()?;
    text.split('-').all(|group| !group.is_empty() && group.len() % 4 == 0).then_some(bytes)
}

pub fn parse_bool(text: &str) -> Option<bool> {
    let text = text.to_ascii_lowercase();
    let abbreviates = |word: &str| !text.is_empty() && word.starts_with(&text);
    match text.as_str() {
        "1" | "on" => Some(true),
        "0" | "of" | "off" => Some(false),
        _ if abbreviates("true") || abbreviates("yes") => Some(true),
        _ if abbreviates("false") || abbreviates("no") => Some(false),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reread(text: &str, ty: Type) -> String {
        let zone = Zone::named("Europe/Berlin").unwrap();
        let value = match Value::parse(text, ty, &zone) {
            Ok(value) => value,
            Err(error) => return error.code.into(),
        };
        let mut binary = Vec::new();
        value.encode(Format::Binary, ty, &zone, &mut binary);
        assert_eq!(Value::decode(&binary, Format::Binary, ty, &zone).as_ref(), Ok(&value));
        value.print(ty, &zone)
    }

    #[test]
    fn text_is_read_and_printed_as_postgres_does() {
        for (text, ty, expected) in [
            (" +42 ", Type::Int2, "42"),
            ("32768", Type::Int2, "22003"),
            ("1.0", Type::Int4, "22P02"),
            ("YE", Type::Bool, "t"),
            ("o", Type::Bool, "22P02"),
            ("-.00120", Type::NUMERIC, "-0.00120"),
            ("1.5e6", Type::NUMERIC, "1500000"),
            ("-0.0", Type::NUMERIC, "0.0"),
            ("1_0", Type::NUMERIC, "22P02"),
            ("NaN", Type::NUMERIC, "0A000"),
            ("1e23", Type::Float8, "9.999999999999999e+22"),
            ("-.00001", Type::Float4, "-1e-05"),
            ("1e-46", Type::Float4, "22003"),
            ("-0", Type::Float8, "0A000"),
            ("Infinity", Type::Float8, "0A000"),
            (r"a\\\377", Type::BYTEA, r"\x615cff"),
            ("é ", Type::Char(Some(3)), "é  "),
            ("2024-2-9", Type::Date, "2024-02-09"),
            ("2023-02-29", Type::Date, "22008"),
            ("soon", Type::Date, "22007"),
            ("Jan 5 2024", Type::Date, "0A000"),
            ("1999-12-31T23:59:59.50+09", Type::TIMESTAMP, "1999-12-31 23:59:59.5"),
            ("2024-07-01 12:00Z", Type::TIMESTAMPTZ, "2024-07-01 14:00:00+02"),
            ("2024-10-27 02:30", Type::TIMESTAMPTZ, "2024-10-27 02:30:00+01"),
            ("2024-03-31 02:30", Type::TIMESTAMPTZ, "2024-03-31 03:30:00+02"),
        ] {
            assert_eq!(reread(text, ty), expected, "{text}");
        }
    }
}
