//! Types, as far as the shepherd understands them: PostgreSQL's, and those that MySQL adds.

use std::fmt;
use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

/// Stored in the log and in SQLite's schema: add variants at the end, and rename none.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Type {
    Bool,
    Int2,
    Int4,
    Int8,
    Numeric(Digits),
    Text,
    Varchar(Option<u32>),
    /// Values are held without their padding, which is added on the way out.
    Char(Option<u32>),
    Date,
    Timestamp {
        zoned: bool,
        precision: u8,
    },
    Interval,
    /// Values are held as lower-case text.
    Uuid,
    /// A quoted literal, NULL or parameter that its context has yet to give a type.
    Unknown,
    /// Any other type. Only the client's vendor can work with it.
    Other,
    /// MySQL's other integers. Those above 2^63 are left to MariaDB.
    Ranged {
        bytes: u8,
        unsigned: bool,
    },
    /// MySQL's TEXT types, which hold so many bytes.
    Clob(u32),
    /// A binary string.
    Bytes(Extent),
    /// Values are held, and stored on other engines, as the double that equals them.
    Float4,
    Float8,
    /// MySQL's NCHAR and NVARCHAR, which lack the characters beyond U+FFFF.
    National {
        length: u32,
        varying: bool,
    },
}

/// How many bytes a binary string holds. All but the first are MySQL's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Extent {
    Any,
    /// Shorter values are padded with zeros, which are then part of them.
    Fixed(u32),
    Varying(u32),
    Blob(u32),
}

impl Extent {
    pub(crate) fn most(self) -> u32 {
        match self {
            Self::Any => u32::MAX,
            Self::Fixed(bytes) | Self::Varying(bytes) | Self::Blob(bytes) => bytes,
        }
    }
}

/// What is known of a decimal's digits before it is computed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Digits {
    /// Each value has a scale of its own.
    Any,
    Scale(u32),
    Declared {
        precision: u32,
        scale: u32,
    },
}

/// Types convert implicitly only within their family.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Family {
    Bool,
    Number,
    Text,
    Time,
    Interval,
    Uuid,
    Unknown,
    Other,
    Bytes,
    /// Other numbers convert to these implicitly too.
    Float,
}

/// Each type without a modifier, with PostgreSQL's OID, size in bytes, and name.
const BASE_TYPES: [(Type, u32, i16, &str); 16] = [
    (Type::Bool, 16, 1, "boolean"),
    (Type::BYTEA, 17, -1, "bytea"),
    (Type::Int8, 20, 8, "bigint"),
    (Type::Int2, 21, 2, "smallint"),
    (Type::Int4, 23, 4, "integer"),
    (Type::Text, 25, -1, "text"),
    (Type::Float4, 700, 4, "real"),
    (Type::Float8, 701, 8, "double precision"),
    (Type::Char(None), 1042, -1, "character"),
    (Type::Varchar(None), 1043, -1, "character varying"),
    (Type::Date, 1082, 4, "date"),
    (Type::TIMESTAMP, 1114, 8, "timestamp without time zone"),
    (Type::TIMESTAMPTZ, 1184, 8, "timestamp with time zone"),
    (Type::Interval, 1186, 16, "interval"),
    (Type::NUMERIC, 1700, -1, "numeric"),
    (Type::Uuid, 2950, 16, "uuid"),
];

const UNKNOWN_OID: u32 = 705;

impl Type {
    pub(crate) const UNSIGNED: Self = Self::Ranged { bytes: 8, unsigned: true };
    pub(crate) const BYTEA: Self = Self::Bytes(Extent::Any);
    pub const NUMERIC: Self = Self::Numeric(Digits::Any);
    pub(crate) const TIMESTAMP: Self = Self::Timestamp { zoned: false, precision: 6 };
    pub const TIMESTAMPTZ: Self = Self::Timestamp { zoned: true, precision: 6 };

    pub fn from_oid(oid: u32) -> Self {
        match BASE_TYPES.iter().find(|entry| entry.1 == oid) {
            Some(entry) => entry.0,
            None if oid == 0 || oid == UNKNOWN_OID => Self::Unknown,
            None => Self::Other,
        }
    }

    /// Zero, which leaves the type to the server, if the shepherd does not know it.
    pub(crate) fn oid(self) -> u32 {
        self.entry().map_or(0, |entry| entry.1)
    }

    pub(crate) fn size(self) -> i16 {
        self.entry().map_or(-1, |entry| entry.2)
    }

    /// PostgreSQL's `atttypmod`.
    pub(crate) fn modifier(self) -> i32 {
        match self {
            Self::Varchar(Some(length)) | Self::Char(Some(length)) => length as i32 + 4,
            Self::Numeric(Digits::Declared { precision, scale }) => {
                (precision << 16 | scale) as i32 + 4
            }
            Self::Timestamp { precision, .. } if precision < 6 => precision.into(),
            _ => -1,
        }
    }

    /// The type without its length, scale or precision.
    pub(crate) fn base(self) -> Self {
        match self {
            Self::Numeric(_) => Self::NUMERIC,
            Self::Varchar(_) => Self::Varchar(None),
            Self::Char(_) => Self::Char(None),
            Self::Timestamp { zoned, .. } => Self::Timestamp { zoned, precision: 6 },
            Self::Ranged { .. } => Self::Int8,
            Self::Clob(_) => Self::Text,
            Self::Bytes(_) => Self::BYTEA,
            Self::National { .. } => self.unrestricted().base(),
            plain => plain,
        }
    }

    /// The type that differs from it at most in holding any character.
    pub(crate) fn unrestricted(self) -> Self {
        match self {
            Self::National { length, varying: true } => Self::Varchar(Some(length)),
            Self::National { length, varying: false } => Self::Char(Some(length)),
            other => other,
        }
    }

    pub(crate) fn family(self) -> Family {
        match self {
            Self::Bool => Family::Bool,
            Self::Int2 | Self::Int4 | Self::Int8 | Self::Ranged { .. } | Self::Numeric(_) => {
                Family::Number
            }
            Self::Text
            | Self::Varchar(_)
            | Self::Char(_)
            | Self::Clob(_)
            | Self::National { .. } => Family::Text,
            Self::Date | Self::Timestamp { .. } => Family::Time,
            Self::Interval => Family::Interval,
            Self::Uuid => Family::Uuid,
            Self::Bytes(_) => Family::Bytes,
            Self::Float4 | Self::Float8 => Family::Float,
            Self::Unknown => Family::Unknown,
            Self::Other => Family::Other,
        }
    }

    /// Within a family, a type converts implicitly to those of the same or a higher rank.
    pub(crate) fn rank(self) -> u8 {
        match self {
            Self::Int4 | Self::Timestamp { zoned: false, .. } => 1,
            Self::Int8 | Self::Ranged { .. } | Self::Timestamp { zoned: true, .. } => 2,
            Self::Numeric(_) => 3,
            Self::Float4 => 4,
            Self::Float8 => 5,
            _ => 0,
        }
    }

    pub fn is_integer(self) -> bool {
        matches!(self, Self::Int2 | Self::Int4 | Self::Int8 | Self::Ranged { .. })
    }

    pub fn is_text(self) -> bool {
        self.family() == Family::Text
    }

    pub fn is_float(self) -> bool {
        self.family() == Family::Float
    }

    pub fn is_bytes(self) -> bool {
        self.family() == Family::Bytes
    }

    /// Whether it is a number, exact or not.
    pub(crate) fn is_number(self) -> bool {
        matches!(self.family(), Family::Number | Family::Float)
    }

    /// The values of an integer type.
    pub(crate) fn bounds(self) -> RangeInclusive<i64> {
        let (bytes, unsigned) = match self {
            Self::Int2 => (2, false),
            Self::Int4 => (4, false),
            Self::Ranged { bytes, unsigned } => (bytes.clamp(1, 8), unsigned),
            _ => (8, false),
        };
        let high = i64::MAX >> (64 - 8 * bytes).saturating_sub(unsigned.into());
        if unsigned { 0..=high } else { !high..=high }
    }

    pub(crate) fn is_zoned(self) -> bool {
        matches!(self, Self::Timestamp { zoned: true, .. })
    }

    /// The number of decimal places, if all values of the type have the same.
    pub fn scale(self) -> Option<u32> {
        match self {
            Self::Numeric(Digits::Scale(scale) | Digits::Declared { scale, .. }) => Some(scale),
            _ => self.is_integer().then_some(0),
        }
    }

    pub(crate) fn numeric(scale: Option<u32>) -> Self {
        Self::Numeric(scale.map_or(Digits::Any, Digits::Scale))
    }

    /// Whether every value of this type is, unchanged, a value of `target`.
    pub(crate) fn fits(self, target: Self) -> bool {
        match (self, target) {
            _ if self == target => true,
            (Self::National { .. }, _) => self.unrestricted().fits(target),
            _ if self.is_integer() && target.is_integer() => {
                [self.bounds().start(), self.bounds().end()]
                    .iter()
                    .all(|end| target.bounds().contains(end))
            }
            (Self::Numeric(_), Self::NUMERIC) | (Self::Char(_), Self::Char(None)) => true,
            (Self::Bytes(ours), Self::Bytes(theirs)) => {
                !matches!(theirs, Extent::Fixed(_)) && ours.most() <= theirs.most()
            }
            (_, Self::Text | Self::Varchar(None)) => self.family() == Family::Text,
            (Self::Varchar(Some(ours)) | Self::Char(Some(ours)), Self::Varchar(Some(theirs)))
            | (Self::Char(Some(ours)), Self::Char(Some(theirs))) => ours <= theirs,
            (Self::Timestamp { precision: ours, .. }, Self::Timestamp { zoned, precision }) => {
                self.is_zoned() == zoned && ours <= precision
            }
            _ => false,
        }
    }

    fn entry(self) -> Option<&'static (Self, u32, i16, &'static str)> {
        BASE_TYPES.iter().find(|entry| entry.0 == self.base())
    }
}

impl fmt::Display for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.entry().map_or("unknown", |entry| entry.3))?;
        match self {
            Self::Varchar(Some(length)) | Self::Char(Some(length)) => write!(f, "({length})"),
            Self::Numeric(Digits::Declared { precision, scale }) => {
                write!(f, "({precision},{scale})")
            }
            Self::Timestamp { precision: precision @ ..6, .. } => {
                write!(f, " of precision {precision}")
            }
            _ => Ok(()),
        }
    }
}
