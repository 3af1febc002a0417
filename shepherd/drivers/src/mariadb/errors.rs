//! What MariaDB's errors mean to the shepherd.

use hrdb_translators::mariadb::{MAX_SCALE, TOO_PRECISE, raised_code};
use hrdb_translators::{SqlError, code};
use mysql_async::Error;

use crate::Failure;
use crate::answer::violation;

/// An answer, or a failure. Only errors that are known to be about the data are answers.
pub(super) fn classify(error: Error) -> Result<SqlError, Failure> {
    let Error::Server(error) = error else { return Err(lost(error)) };
    let declined = |code: &'static str, why: &str| {
        Failure::Declined(SqlError::new(code, format!("MariaDB could not finish: {why}")))
    };
    let code = match error.code {
        1205 | 1213 => return Err(Failure::Blocked),
        // Shutting down, or the connection has been killed or has overrun a packet.
        1053 | 1927 | 1153 => return Err(Failure::lost(error.message)),
        1690 if let Some(raised) = raised_code(&error.message) => {
            const RAISED: [&str; 5] = [
                code::DIVISION_BY_ZERO,
                code::STRING_TOO_LONG,
                code::OUT_OF_RANGE,
                code::BAD_SUBSTRING,
                code::FOREIGN_KEY_VIOLATION,
            ];
            return match RAISED.into_iter().find(|code| *code == raised) {
                Some(code) => Ok(violation(code, "")),
                None if raised == TOO_PRECISE => Err(declined(
                    code::NOT_SUPPORTED,
                    &format!("a number needs {MAX_SCALE} decimal places or more"),
                )),
                None => Ok(violation(code::OUT_OF_RANGE, "")),
            };
        }
        1690 if error.message.starts_with("BIGINT") => {
            return Ok(violation(code::OUT_OF_RANGE, ""));
        }
        1062 | 1586 | 1761 | 1762 => code::UNIQUE_VIOLATION,
        1048 | 1138 | 1263 => code::NOT_NULL_VIOLATION,
        1216 | 1217 | 1451 | 1452 => code::FOREIGN_KEY_VIOLATION,
        4025 => code::CHECK_VIOLATION,
        1242 => code::CARDINALITY,
        1264 => code::OUT_OF_RANGE,
        1406 => code::STRING_TOO_LONG,
        // The binder has checked these names, so the replica's schema is not the catalog's.
        1146 => code::UNDEFINED_TABLE,
        1054 => code::UNDEFINED_COLUMN,
        // Out of disk, memory, or room for prepared statements; interrupted; read-only.
        3 | 5 | 1021 | 1030 | 1037 | 1041 | 1114 | 1180 | 1461 | 1317 | 1290 => {
            return Err(declined(code::NO_RESOURCES, &error.message));
        }
        _ => return Err(declined(code::NOT_SUPPORTED, &error.message)),
    };
    Ok(violation(code, &error.message))
}

pub(super) fn lost(error: Error) -> Failure {
    match error {
        Error::Server(error) => Failure::lost(error.message),
        Error::Io(mysql_async::IoError::Io(error)) => Failure::lost(error),
        other => Failure::lost(other),
    }
}
