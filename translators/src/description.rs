//! What a client is told of a statement's parameters and result columns.

use crate::{Digits, Extent, Type};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Description {
    /// The parameters' type OIDs, in PostgreSQL's dialect.
    pub parameters: Vec<u32>,
    /// `None` if it returns no rows.
    pub fields: Option<Vec<Field>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Field {
    pub name: String,
    pub form: Form,
}

/// The binder's type for a column, or what a replica of the client's vendor said of it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Form {
    Typed(Type),
    Postgres(PostgresForm),
    Mysql(MysqlForm),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PostgresForm {
    pub oid: u32,
    pub size: i16,
    pub modifier: i32,
    /// The table's OID and the column's number, if it comes straight from one.
    pub origin: (u32, i16),
}

impl PostgresForm {
    /// What users define has this OID or a higher one, and another on each replica.
    pub const FIRST_USER_OID: u32 = 16_384;
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MysqlForm {
    pub code: u8,
    pub flags: u16,
    pub length: u32,
    pub decimals: u8,
    pub collation: u16,
    /// The table under its alias, the table, and the column, if it comes straight from one.
    pub origin: [String; 3],
}

impl Field {
    pub fn new(name: impl Into<String>, ty: Type) -> Self {
        Self { name: name.into(), form: Form::Typed(ty) }
    }

    fn ty(&self) -> Type {
        if let Form::Typed(ty) = self.form { ty } else { Type::Text }
    }

    pub fn postgres(&self) -> PostgresForm {
        match (&self.form, self.ty()) {
            (Form::Postgres(form), _) => *form,
            (_, ty) => PostgresForm {
                oid: ty.oid(),
                size: ty.size(),
                modifier: ty.modifier(),
                origin: (0, 0),
            },
        }
    }

    pub fn mysql(&self) -> MysqlForm {
        if let Form::Mysql(form) = &self.form { form.clone() } else { MysqlForm::of(self.ty()) }
    }
}

impl MysqlForm {
    pub const TINY: u8 = 1;
    pub const SHORT: u8 = 2;
    pub const LONG: u8 = 3;
    pub const FLOAT: u8 = 4;
    pub const DOUBLE: u8 = 5;
    pub const NULL: u8 = 6;
    pub const TIMESTAMP: u8 = 7;
    pub const LONGLONG: u8 = 8;
    pub const INT24: u8 = 9;
    pub const DATE: u8 = 10;
    pub const TIME: u8 = 11;
    pub const DATETIME: u8 = 12;
    pub const YEAR: u8 = 13;
    pub const DECIMAL: u8 = 246;
    const BLOB: u8 = 252;
    const VAR_STRING: u8 = 253;
    const STRING: u8 = 254;

    pub const UNSIGNED_FLAG: u16 = 32;
    pub const GENERAL_CI: u16 = 45;
    const BLOB_FLAG: u16 = 16;
    const BINARY_FLAG: u16 = 128;
    /// In place of a number of decimals.
    const NOT_FIXED: u32 = 31;
    const BINARY: u16 = 63;

    fn of(ty: Type) -> Self {
        let plain = |code: u8, length: u32, decimals: u32| Self {
            code,
            length,
            decimals: decimals as u8,
            collation: Self::BINARY,
            ..Self::default()
        };
        let text = |code: u8, characters: u32| Self {
            collation: Self::GENERAL_CI,
            ..plain(code, characters.saturating_mul(4), 0)
        };
        match ty {
            Type::Bool | Type::Int4 => plain(Self::LONG, 11, 0),
            Type::Int2 => plain(Self::SHORT, 6, 0),
            Type::Int8 => plain(Self::LONGLONG, 20, 0),
            Type::Ranged { bytes, unsigned } => {
                let codes = [
                    (Self::TINY, 4),
                    (Self::SHORT, 6),
                    (Self::INT24, 9),
                    (Self::LONG, 11),
                    (Self::LONGLONG, 21),
                ];
                let (code, length) = codes[usize::from(bytes.clamp(1, 5)) - 1];
                Self {
                    flags: if unsigned { Self::UNSIGNED_FLAG } else { 0 },
                    ..plain(code, length - u32::from(unsigned), 0)
                }
            }
            Type::Numeric(Digits::Declared { precision, scale }) => {
                plain(Self::DECIMAL, precision + 1 + scale.min(1), scale)
            }
            Type::Numeric(_) => plain(Self::DECIMAL, 67, ty.scale().unwrap_or(0)),
            Type::Char(Some(length)) => text(Self::STRING, length),
            Type::Varchar(Some(length)) => text(Self::VAR_STRING, length),
            Type::Clob(bytes) => Self { flags: Self::BLOB_FLAG, ..text(Self::BLOB, bytes) },
            Type::Bytes(extent) => {
                let (code, flags) = match extent {
                    Extent::Fixed(_) => (Self::STRING, 0),
                    Extent::Varying(_) | Extent::Any => (Self::VAR_STRING, 0),
                    Extent::Blob(_) => (Self::BLOB, Self::BLOB_FLAG),
                };
                Self { flags: flags | Self::BINARY_FLAG, ..plain(code, extent.most(), 0) }
            }
            Type::Float4 => plain(Self::FLOAT, 12, Self::NOT_FIXED),
            Type::Float8 => plain(Self::DOUBLE, 22, Self::NOT_FIXED),
            Type::National { .. } => Self::of(ty.unrestricted()),
            Type::Date => plain(Self::DATE, 10, 0),
            Type::Timestamp { zoned, precision } => {
                let places = u32::from(precision);
                plain(
                    if zoned { Self::TIMESTAMP } else { Self::DATETIME },
                    19 + places + places.min(1),
                    places,
                )
            }
            Type::Unknown => plain(Self::NULL, 0, 0),
            _ => text(Self::VAR_STRING, 16_383),
        }
    }
}
