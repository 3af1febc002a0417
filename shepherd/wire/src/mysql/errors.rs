//! MySQL's number and SQLSTATE for each of the shepherd's errors.

use hrdb_translators::{SqlError, code};

const NUMBERS: [(&[&str], u16, &str); 38] = [
    (&[code::SERIALIZATION_FAILURE, code::DEADLOCK], 1213, "40001"),
    (&[code::NOT_SUPPORTED], 1235, "42000"),
    (&[code::UNAVAILABLE], 1047, "08S01"),
    (&[code::SHUTDOWN], 1053, "08S01"),
    (&[code::TOO_COMPLEX], 1473, "HY000"),
    (&[code::LOCK_TIMEOUT], 1205, "HY000"),
    (&[code::CANCELED], 1317, "70100"),
    (&[code::LIMIT_EXCEEDED, code::NO_RESOURCES], 1041, "HY000"),
    (&[code::TOO_MANY_CONNECTIONS], 1040, "08004"),
    (&[code::PROTOCOL_VIOLATION], 1835, "HY000"),
    (&[code::IDLE_IN_TRANSACTION], 1159, "08S01"),
    (&[code::BAD_PASSWORD, code::BAD_AUTHORIZATION], 1045, "28000"),
    (&[code::UNDEFINED_DATABASE], 1049, "42000"),
    (&[code::NO_PRIVILEGE], 1142, "42000"),
    (&[code::READ_ONLY], 1792, "25006"),
    (&[code::SYNTAX], 1064, "42000"),
    (&[code::UNDEFINED_TABLE], 1146, "42S02"),
    (&[code::UNDEFINED_COLUMN], 1054, "42S22"),
    (&[code::UNDEFINED_OBJECT], 1091, "42000"),
    (&[code::DEPENDENT_OBJECTS], 1451, "23000"),
    (&[code::BAD_TABLE_DEFINITION], 1075, "42000"),
    (&[code::AMBIGUOUS_COLUMN], 1052, "23000"),
    (&[code::DUPLICATE_TABLE], 1050, "42S01"),
    (&[code::DUPLICATE_COLUMN], 1060, "42S21"),
    (&[code::DUPLICATE_OBJECT], 1061, "42000"),
    (&[code::UNDEFINED_SAVEPOINT, code::NO_TRANSACTION], 1305, "42000"),
    (&[code::UNDEFINED_STATEMENT], 1243, "HY000"),
    (&[code::BAD_PARAMETER], 1231, "42000"),
    (&[code::BAD_ENCODING], 1300, "HY000"),
    (&[code::UNIQUE_VIOLATION], 1062, "23000"),
    (&[code::NOT_NULL_VIOLATION], 1048, "23000"),
    (&[code::FOREIGN_KEY_VIOLATION], 1452, "23000"),
    (&[code::CHECK_VIOLATION], 4025, "23000"),
    (&[code::CARDINALITY], 1242, "21000"),
    (&[code::OUT_OF_RANGE], 1264, "22003"),
    (&[code::STRING_TOO_LONG], 1406, "22001"),
    (&[code::DIVISION_BY_ZERO], 1365, "22012"),
    (&[code::BAD_TEXT], 1366, "22007"),
];

pub fn number_and_state(error: &SqlError) -> (u16, &str) {
    const UNKNOWN: (u16, &str) = (1105, "HY000");
    match &error.mysql {
        Some((number, state)) => (*number, state),
        None => NUMBERS
            .iter()
            .find(|(codes, ..)| codes.contains(&&*error.code))
            .map_or(UNKNOWN, |(_, number, state)| (*number, state)),
    }
}
