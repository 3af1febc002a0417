//! Errors as a client sees them.

use std::borrow::Cow;
use std::fmt::Display;

pub type Result<T, E = SqlError> = std::result::Result<T, E>;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message} ({code})")]
pub struct SqlError {
    /// The SQLSTATE.
    pub code: Cow<'static, str>,
    pub message: String,
    /// Further fields of PostgreSQL's error message, such as `D` for the detail.
    pub fields: Vec<(u8, String)>,
    /// MySQL's error number and SQLSTATE, where they do not follow from the code.
    pub mysql: Option<(u16, Cow<'static, str>)>,
    unsupported: bool,
}

impl SqlError {
    pub fn new(code: impl Into<Cow<'static, str>>, message: impl Into<String>) -> Self {
        Self {
            code: code.into(),
            message: message.into(),
            fields: Vec::new(),
            mysql: None,
            unsupported: false,
        }
    }

    /// Something outside the allow-list, which the client's own vendor may still be able to run.
    /// `construct` completes "the replica cannot run …".
    pub fn unsupported(construct: impl Display) -> Self {
        Self { unsupported: true, ..Self::new(code::NOT_SUPPORTED, construct.to_string()) }
    }

    /// Something that no set of replicas may run.
    pub fn refused(construct: impl Display, because: &str) -> Self {
        Self::new(code::NOT_SUPPORTED, format!("{construct} is not supported: {because}"))
    }

    pub fn is_unsupported(&self) -> bool {
        self.unsupported
    }

    /// Whether it is the parser's, which lacks some of each dialect's forms.
    pub fn is_unparsed(&self) -> bool {
        self.code == code::SYNTAX && self.message.starts_with("syntax error at")
    }

    /// Whether the statement must fail with it, whoever could run it.
    pub(crate) fn is_final(&self) -> bool {
        !self.unsupported
            && ([code::NOT_SUPPORTED, code::LIMIT_EXCEEDED].contains(&&*self.code)
                || self.mysql.is_some())
    }

    #[must_use]
    pub fn numbered(self, number: u16, state: impl Into<Cow<'static, str>>) -> Self {
        Self { mysql: Some((number, state.into())), ..self }
    }

    #[must_use]
    pub fn detail(mut self, detail: impl Into<String>) -> Self {
        self.fields.push((b'D', detail.into()));
        self
    }

    #[must_use]
    pub fn hint(mut self, hint: impl Into<String>) -> Self {
        self.fields.push((b'H', hint.into()));
        self
    }
}

/// Returns an error with one of the codes in [`code`].
#[macro_export]
macro_rules! fail {
    ($code:ident, $($message:tt)+) => {
        return Err($crate::SqlError::new($crate::code::$code, format!($($message)+)).into())
    };
}

/// Returns [`SqlError::unsupported`].
macro_rules! unsupported {
    ($($construct:tt)+) => { return Err($crate::SqlError::unsupported(format_args!($($construct)+))) };
}
pub(crate) use unsupported;

/// PostgreSQL's SQLSTATEs, which name errors throughout the shepherd.
pub mod code {
    pub const WARNING: &str = "01000";
    pub const PROTOCOL_VIOLATION: &str = "08P01";
    pub const NOT_SUPPORTED: &str = "0A000";
    pub const CARDINALITY: &str = "21000";
    pub const STRING_TOO_LONG: &str = "22001";
    pub const OUT_OF_RANGE: &str = "22003";
    pub const BAD_DATETIME: &str = "22007";
    pub const DATETIME_OVERFLOW: &str = "22008";
    pub const SEQUENCE_EXHAUSTED: &str = "2200H";
    pub const BAD_SUBSTRING: &str = "22011";
    pub const DIVISION_BY_ZERO: &str = "22012";
    pub const NEGATIVE_LIMIT: &str = "2201W";
    pub const NEGATIVE_OFFSET: &str = "2201X";
    pub const BAD_ENCODING: &str = "22021";
    pub const BAD_PARAMETER: &str = "22023";
    pub const BAD_TEXT: &str = "22P02";
    pub const BAD_BINARY: &str = "22P03";
    pub const BAD_COPY_DATA: &str = "22P04";
    pub const NOT_NULL_VIOLATION: &str = "23502";
    pub const FOREIGN_KEY_VIOLATION: &str = "23503";
    pub const UNIQUE_VIOLATION: &str = "23505";
    pub const CHECK_VIOLATION: &str = "23514";
    pub const IN_TRANSACTION: &str = "25001";
    pub const READ_ONLY: &str = "25006";
    pub const NO_TRANSACTION: &str = "25P01";
    pub const FAILED_TRANSACTION: &str = "25P02";
    pub const IDLE_IN_TRANSACTION: &str = "25P03";
    pub const UNDEFINED_STATEMENT: &str = "26000";
    pub const BAD_AUTHORIZATION: &str = "28000";
    pub const BAD_PASSWORD: &str = "28P01";
    pub const DEPENDENT_OBJECTS: &str = "2BP01";
    pub const UNDEFINED_PORTAL: &str = "34000";
    pub const UNDEFINED_SAVEPOINT: &str = "3B001";
    pub const UNDEFINED_DATABASE: &str = "3D000";
    pub const SERIALIZATION_FAILURE: &str = "40001";
    pub const DEADLOCK: &str = "40P01";
    pub const NO_PRIVILEGE: &str = "42501";
    pub const SYNTAX: &str = "42601";
    pub const DUPLICATE_COLUMN: &str = "42701";
    pub const AMBIGUOUS_COLUMN: &str = "42702";
    pub const UNDEFINED_COLUMN: &str = "42703";
    pub const UNDEFINED_OBJECT: &str = "42704";
    pub const DUPLICATE_OBJECT: &str = "42710";
    pub const DUPLICATE_ALIAS: &str = "42712";
    pub const GROUPING: &str = "42803";
    pub const TYPE_MISMATCH: &str = "42804";
    pub const WRONG_OBJECT: &str = "42809";
    pub const BAD_FOREIGN_KEY: &str = "42830";
    pub const CANNOT_CAST: &str = "42846";
    pub const GENERATED_ALWAYS: &str = "428C9";
    pub const UNDEFINED_FUNCTION: &str = "42883";
    pub const UNDEFINED_TABLE: &str = "42P01";
    pub const UNDEFINED_PARAMETER: &str = "42P02";
    pub const DUPLICATE_PORTAL: &str = "42P03";
    pub const DUPLICATE_STATEMENT: &str = "42P05";
    pub const DUPLICATE_TABLE: &str = "42P07";
    pub const BAD_COLUMN_REFERENCE: &str = "42P10";
    pub const BAD_TABLE_DEFINITION: &str = "42P16";
    pub const WINDOWING: &str = "42P20";
    pub const NO_RESOURCES: &str = "53000";
    pub const TOO_MANY_CONNECTIONS: &str = "53300";
    pub const LIMIT_EXCEEDED: &str = "54000";
    pub const TOO_COMPLEX: &str = "54001";
    pub const BAD_STATE: &str = "55000";
    pub const LOCK_TIMEOUT: &str = "55P03";
    pub const CANCELED: &str = "57014";
    pub const SHUTDOWN: &str = "57P01";
    pub const UNAVAILABLE: &str = "57P03";
    pub const INTERNAL: &str = "XX000";
    pub const DATA_CORRUPTED: &str = "XX001";
}
