//! The inputs that a fuzzer starts from. They are made afresh from the tests' SQL.

use std::path::PathBuf;

use hrdb_translators::Dialect::{self, Mysql, Postgres};

macro_rules! scripts {
    ($($dialect:ident $name:literal,)*) => {
        &[$(($dialect, include_str!(concat!("../../tests/", $name)))),*]
    };
}

/// Each has one statement to a line, or nearly so.
pub const SCRIPTS: &[(Dialect, &str)] = scripts![
    Postgres "sql/narrow.sql",
    Postgres "sql/native.sql",
    Postgres "sql/native_sessions.sql",
    Postgres "sql/postgres-floats.sql",
    Postgres "sql/postgres-reports.sql",
    Postgres "sql/postgres-strings.sql",
    Postgres "sql/postgres-writes.sql",
    Postgres "sql/queries.sql",
    Postgres "sql/sessions.sql",
    Postgres "sql/writes.sql",
    Postgres "cases/postgres-native.txt",
    Postgres "cases/postgres-portable.txt",
    Mysql "sql/mysql.sql",
    Mysql "sql/mysql_native.sql",
    Mysql "sql/mysql-floats.sql",
    Mysql "sql/mysql-reports.sql",
    Mysql "sql/mysql-strings.sql",
    Mysql "sql/mysql-writes.sql",
    Mysql "cases/mysql-native.txt",
    Mysql "cases/mysql-portable.txt",
];

pub fn statements(script: &str) -> impl Iterator<Item = &str> {
    script.lines().filter(|line| line.ends_with(';'))
}

/// A few statements of a dialect, for targets that do not look into them.
pub fn sample(dialect: Dialect) -> impl Iterator<Item = &'static str> {
    let scripts = SCRIPTS.iter().filter(move |(own, _)| *own == dialect);
    scripts.filter_map(|(_, script)| statements(script).min_by_key(|line| line.len()))
}

/// Writes seeds into the corpus that `fuzz/run` names, if it names one.
pub fn plant<S: IntoIterator<Item = Vec<u8>>>(seeds: impl FnOnce() -> S) {
    let Some(corpus) = std::env::var_os("HRDB_FUZZ_CORPUS").map(PathBuf::from) else { return };
    for (index, seed) in seeds().into_iter().enumerate() {
        std::fs::write(corpus.join(format!("seed-{index}")), seed).expect("the corpus is writable");
    }
}
