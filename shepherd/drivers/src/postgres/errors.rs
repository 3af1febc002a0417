//! What PostgreSQL's errors mean to the shepherd.

use fallible_iterator::FallibleIterator;
use hrdb_translators::mariadb::BEYOND_LIMIT;
use hrdb_translators::{SqlError, code};
use postgres_protocol::message::backend::{
    ErrorField, ErrorFields, ErrorResponseBody, NoticeResponseBody,
};

use crate::Failure;

/// The outer error ends the connection; the inner one only the batch.
pub(super) fn classify(body: &ErrorResponseBody) -> Result<Result<SqlError, Failure>, Failure> {
    let has = |tag: u8, values: &[&str]| {
        let matches = |field: ErrorField| {
            Ok(field.type_() == tag
                && values.iter().any(|value| value.as_bytes() == field.value_bytes()))
        };
        body.fields().any(matches).unwrap_or(false)
    };
    let error = read(body.fields())?;
    if has(b'V', &["FATAL", "PANIC"]) {
        return Err(Failure::lost(error.message));
    }
    Ok(match (error.code.get(..2), &*error.code) {
        (_, BEYOND_LIMIT) => Err(Failure::Declined(SqlError::unsupported(
            "an unsigned number of 2^63 or more, a TIMESTAMP outside 1970 to 2038, or GROUP_CONCAT() of more than 1 MiB",
        ))),
        // An application's own RAISE may use any code.
        _ if has(b'R', &["exec_stmt_raise"]) => Ok(error),
        (Some("40"), _) | (_, code::LOCK_TIMEOUT) => Err(Failure::Blocked),
        (Some("53" | "57" | "58" | "XX"), _) => Err(Failure::Declined(error)),
        _ => Ok(error),
    })
}

/// One that is a warning has that word as its last field.
pub(super) fn notice(body: &NoticeResponseBody) -> Result<SqlError, Failure> {
    let mut notice = read(body.fields())?;
    if body
        .fields()
        .any(|field| Ok(field.type_() == b'V' && field.value_bytes() == b"WARNING"))
        .map_err(Failure::lost)?
    {
        notice.fields.push((b'V', "WARNING".into()));
    }
    Ok(notice)
}

/// An error or a notice. Positions are dropped: they count in the text that the replica was sent.
pub(super) fn read(mut fields: ErrorFields) -> Result<SqlError, Failure> {
    let mut error = SqlError::new(code::INTERNAL, "");
    while let Some(field) = fields.next().map_err(Failure::lost)? {
        let value = String::from_utf8_lossy(field.value_bytes()).into_owned();
        match field.type_() {
            b'C' => error.code = value.into(),
            b'M' => error.message = value,
            tag @ (b'D' | b'H' | b'W' | b's' | b't' | b'c' | b'd' | b'n' | b'R') => {
                error.fields.push((tag, value))
            }
            _ => {}
        }
    }
    Ok(error)
}
