//! What MariaDB's errors mean to the shepherd.

use hrdb_translators::mariadb::{BEYOND_LIMIT, MAX_SCALE, MAX_SORTED_CHARS, raised_code};
use hrdb_translators::{Dialect, SqlError, code};

use super::packet::Error;
use crate::Failure;
use crate::answer::violation;

pub(super) fn classify(error: Error, dialect: Dialect) -> Result<SqlError, Failure> {
    let Error::Server { number, state, message } = error else { return Err(error.into()) };
    match dialect {
        Dialect::Postgres => classify_translated(number, &message),
        // The client's own text can be wrong in any way, and MariaDB's word on that is the answer.
        Dialect::Mysql => {
            circumstance(number, &message)?;
            let own =
                data_error(number).map_or_else(|| state.clone().into(), std::borrow::Cow::from);
            Ok(SqlError::new(own, message).numbered(number, state))
        }
    }
}

/// For SQL from our own writer. Only errors that are known to be about the data are answers.
pub(crate) fn classify_translated(number: u16, message: &str) -> Result<SqlError, Failure> {
    const RAISED: [&str; 5] = [
        code::BAD_TEXT,
        code::DIVISION_BY_ZERO,
        code::STRING_TOO_LONG,
        code::BAD_SUBSTRING,
        code::FOREIGN_KEY_VIOLATION,
    ];
    circumstance(number, message)?;
    match (number, raised_code(message)) {
        (1690, Some(BEYOND_LIMIT)) => {
            let limits = format!(
                "it computes with less than {MAX_SCALE} decimal places, has no negative zero, and sorts text of up to {MAX_SORTED_CHARS} characters"
            );
            Err(declined(code::NOT_SUPPORTED, &limits))
        }
        (1690, Some(raised)) => Ok(violation(
            RAISED.into_iter().find(|code| *code == raised).unwrap_or(code::OUT_OF_RANGE),
            "",
        )),
        (1690, None) if message.contains("BIGINT value") || message.contains("DOUBLE value") => {
            Ok(violation(code::OUT_OF_RANGE, ""))
        }
        _ => match data_error(number).filter(|code| number != 1690 && *code != code::BAD_TEXT) {
            Some(code) => Ok(violation(code, message)),
            None => Err(declined(code::NOT_SUPPORTED, message)),
        },
    }
}

/// Fails if the error says nothing about the statement.
fn circumstance(number: u16, message: &str) -> Result<(), Failure> {
    match number {
        // A wait for a lock has ended, or has rolled an XA transaction back.
        1205 | 1213 | 1613 | 1614 => Err(Failure::Blocked),
        // A row or a table has changed since the snapshot.
        1020 | 1412 => Err(Failure::Blocked),
        // Shutting down, or the connection has been killed or has overrun a packet.
        1053 | 1927 | 1153 => Err(Failure::lost(message)),
        // Out of disk, memory, or room for prepared statements; interrupted; read-only.
        3 | 5 | 1021 | 1030 | 1037 | 1038 | 1041 | 1114 | 1180 | 1461 | 1317 | 1290 => {
            Err(declined(code::NO_RESOURCES, message))
        }
        // Out of files, threads, room for locks or transactions, or the account's quota.
        23 | 1004 | 1016 | 1026 | 1135 | 1197 | 1206 | 1226 | 1637 | 1705 => {
            Err(declined(code::NO_RESOURCES, message))
        }
        // Its caches of definitions have changed under the statement, time and again.
        1615 => Err(declined(code::NO_RESOURCES, message)),
        _ => Ok(()),
    }
}

fn data_error(number: u16) -> Option<&'static str> {
    Some(match number {
        1062 | 1586 | 1761 | 1762 => code::UNIQUE_VIOLATION,
        1048 | 1138 | 1263 | 1364 => code::NOT_NULL_VIOLATION,
        1216 | 1217 | 1451 | 1452 => code::FOREIGN_KEY_VIOLATION,
        4025 => code::CHECK_VIOLATION,
        1242 => code::CARDINALITY,
        1264 | 1690 => code::OUT_OF_RANGE,
        1406 => code::STRING_TOO_LONG,
        1365 => code::DIVISION_BY_ZERO,
        1265 | 1292 | 1366 => code::BAD_TEXT,
        // The binder has checked these names, so the replica's schema is not the catalog's.
        1146 => code::UNDEFINED_TABLE,
        1054 => code::UNDEFINED_COLUMN,
        _ => return None,
    })
}

fn declined(code: &'static str, why: &str) -> Failure {
    Failure::Declined(SqlError::new(code, format!("MariaDB could not finish: {why}")))
}
