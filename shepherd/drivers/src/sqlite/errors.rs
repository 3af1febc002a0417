//! What SQLite's errors mean to the shepherd.

use hrdb_translators::{SqlError, code};
use rusqlite::{Error, ErrorCode, ffi};

use crate::Failure;
use crate::answer::violation;

/// Starts the message of an error from one of our functions. Its SQLSTATE and message follow.
const RAISED: &str = "hrdb ";

pub(super) fn raise(error: SqlError) -> Error {
    Error::UserFunctionError(format!("{RAISED}{} {}", error.code, error.message).into())
}

/// An answer, or a failure. Only errors that are known to be about the data are answers.
pub(super) fn classify(error: Error) -> Result<SqlError, Failure> {
    let message = match &error {
        Error::SqlInputError { msg, .. } => msg.clone(),
        other => other.to_string(),
    };
    let declined = |code: &'static str| {
        Err(Failure::Declined(SqlError::new(code, format!("SQLite could not finish: {message}"))))
    };
    if let Some((code, text)) = message.strip_prefix(RAISED).and_then(|rest| rest.split_once(' ')) {
        let error = SqlError::new(code.to_owned(), text);
        return if code == code::NOT_SUPPORTED { Err(Failure::Declined(error)) } else { Ok(error) };
    }
    let code = match error.sqlite_error().map(|error| (error.code, error.extended_code)) {
        Some((ErrorCode::DatabaseBusy | ErrorCode::DatabaseLocked, _)) => {
            return Err(Failure::Blocked);
        }
        Some((
            ErrorCode::DatabaseCorrupt
            | ErrorCode::NotADatabase
            | ErrorCode::SystemIoFailure
            | ErrorCode::CannotOpen,
            _,
        )) => {
            return Err(Failure::Lost(message));
        }
        Some((
            ErrorCode::DiskFull
            | ErrorCode::OutOfMemory
            | ErrorCode::ReadOnly
            | ErrorCode::OperationInterrupted,
            _,
        )) => {
            return declined(code::NO_RESOURCES);
        }
        Some((_, ffi::SQLITE_CONSTRAINT_UNIQUE | ffi::SQLITE_CONSTRAINT_PRIMARYKEY)) => {
            code::UNIQUE_VIOLATION
        }
        Some((_, ffi::SQLITE_CONSTRAINT_NOTNULL)) => code::NOT_NULL_VIOLATION,
        Some((_, ffi::SQLITE_CONSTRAINT_FOREIGNKEY)) => code::FOREIGN_KEY_VIOLATION,
        Some((_, ffi::SQLITE_CONSTRAINT_CHECK)) => code::CHECK_VIOLATION,
        // The binder has checked these names, so the replica's schema is not the catalog's.
        _ if message.starts_with("no such table") => code::UNDEFINED_TABLE,
        _ if message.starts_with("no such column") || message.contains("has no column named") => {
            code::UNDEFINED_COLUMN
        }
        _ => return declined(code::NOT_SUPPORTED),
    };
    Ok(violation(code, &message))
}

/// For the shepherd's own SQL, which has no error as its answer.
pub(super) fn failure(error: Error) -> Failure {
    classify(error).map_or_else(|failure| failure, Failure::Declined)
}
