//! Whose SQL a client speaks, and whose a replica is given.

use std::fmt;

use serde::{Deserialize, Serialize};

/// The client's. It defines what a statement means.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Dialect {
    #[default]
    Postgres,
    Mysql,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Engine {
    Postgres,
    Mariadb,
    Sqlite,
    Db2,
}

/// What a replica is given. Stored in the log: add variants at the end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Target {
    /// The client's own text, for a replica of its vendor.
    Native,
    Postgres,
    Mariadb,
    Sqlite,
    /// A SQLite that is not embedded, and so lacks the shepherd's functions.
    BareSqlite,
    Db2,
}

impl Dialect {
    pub fn engine(self) -> Engine {
        match self {
            Self::Postgres => Engine::Postgres,
            Self::Mysql => Engine::Mariadb,
        }
    }

    pub(crate) fn placeholder(self, number: usize) -> String {
        match self {
            Self::Postgres => format!("${number}"),
            Self::Mysql => "?".into(),
        }
    }

    /// The lexer has already folded PostgreSQL's names. MySQL keeps their case, and ignores it.
    pub(crate) fn same_column(self, a: &str, b: &str) -> bool {
        a == b
            || self == Self::Mysql
                && a.chars().flat_map(char::to_lowercase).eq(b.chars().flat_map(char::to_lowercase))
    }
}

impl Engine {
    /// The one whose way of quoting names it has.
    pub fn dialect(self) -> Dialect {
        if self == Self::Mariadb { Dialect::Mysql } else { Dialect::Postgres }
    }

    /// Whether a rollback takes DDL back.
    pub fn has_transactional_ddl(self) -> bool {
        self != Self::Mariadb
    }

    pub fn has_single_writer(self) -> bool {
        self == Self::Sqlite
    }

    pub fn has_two_phase_locking(self) -> bool {
        matches!(self, Self::Mariadb | Self::Db2)
    }
}

impl fmt::Display for Engine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Postgres => "PostgreSQL",
            Self::Mariadb => "MariaDB",
            Self::Sqlite => "SQLite",
            Self::Db2 => "Db2",
        })
    }
}
