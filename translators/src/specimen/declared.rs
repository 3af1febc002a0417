//! Types and values, as a client would write them.

use crate::syntax::quote_text;
use crate::{Dialect, Digits, Extent, Type, mysql};

/// `None` if no column of this type is understood.
pub(super) fn name(ty: Type, dialect: Dialect) -> Option<String> {
    match dialect {
        Dialect::Postgres => in_postgres(ty),
        Dialect::Mysql => in_mysql(ty),
    }
}

fn in_postgres(ty: Type) -> Option<String> {
    match ty {
        Type::Timestamp { zoned, precision } => {
            Some(format!("timestamp{}({precision})", if zoned { "tz" } else { "" }))
        }
        Type::Char(None) => Some("bpchar".into()),
        _ => (ty.oid() != 0).then(|| ty.to_string()),
    }
}

fn in_mysql(ty: Type) -> Option<String> {
    let size = |bytes: u32| match bytes {
        0..=0xff => "TINY",
        0x100..=0xffff => "",
        0x1_0000..=0xff_ffff => "MEDIUM",
        _ => "LONG",
    };
    Some(match ty {
        Type::Int2 => "SMALLINT".into(),
        Type::Int4 => "INT".into(),
        Type::Int8 => "BIGINT".into(),
        Type::Ranged { bytes, unsigned } => {
            let width = ["TINY", "SMALL", "MEDIUM", ""].get(usize::from(bytes).wrapping_sub(1));
            format!("{}INT{}", width.unwrap_or(&"BIG"), if unsigned { " UNSIGNED" } else { "" })
        }
        Type::Numeric(Digits::Declared { precision, scale }) => {
            format!("DECIMAL({precision},{scale})")
        }
        Type::Char(Some(length)) => format!("CHAR({length})"),
        Type::Varchar(Some(length)) => format!("VARCHAR({length})"),
        Type::National { length, varying: false } => format!("NCHAR({length})"),
        Type::National { length, varying: true } => format!("NVARCHAR({length})"),
        Type::Clob(bytes) => format!("{}TEXT", size(bytes)),
        Type::Bytes(Extent::Fixed(bytes)) => format!("BINARY({bytes})"),
        Type::Bytes(Extent::Varying(bytes)) => format!("VARBINARY({bytes})"),
        Type::Bytes(Extent::Blob(bytes)) => format!("{}BLOB", size(bytes)),
        Type::Date => "DATE".into(),
        Type::Timestamp { zoned: false, precision } => format!("DATETIME({precision})"),
        Type::Timestamp { zoned: true, precision } => format!("TIMESTAMP({precision})"),
        Type::Float4 => "FLOAT".into(),
        Type::Float8 => "DOUBLE".into(),
        _ => return None,
    })
}

/// For a cell in its canonical form, where it is stored in a column of its type.
pub(super) fn literal(cell: Option<&[u8]>, ty: Type, dialect: Dialect) -> String {
    let Some(cell) = cell else { return "NULL".into() };
    let text = String::from_utf8_lossy(cell);
    let is_plain = cell.iter().all(|byte| matches!(byte, b'0'..=b'9' | b'-' | b'.'));
    match dialect {
        _ if ty.is_number() && is_plain => text.into(),
        Dialect::Mysql if ty.is_float() => text.into(),
        Dialect::Mysql if ty.is_bytes() => format!("x'{}'", hex::encode(cell)),
        Dialect::Mysql => mysql::quote(&text),
        Dialect::Postgres if ty == Type::Bool => (cell == b"t").to_string(),
        Dialect::Postgres => quote_text(&text),
    }
}
