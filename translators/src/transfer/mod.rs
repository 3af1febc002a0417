//! The SQL with which whole databases are compared and copied, across vendors.
//!
//! An [`Inventory`] is a replica's schema as that replica tells it, and is held against the catalog
//! or against other replicas'. A [`Sheet`] is one table as rows in their canonical form: it reads
//! them from any engine, and writes them to any. A [`Manual`] has the rest of what an engine needs.
//!
//! Db2 has no manual, since it has no snapshots.

mod expected;
mod inventory;
mod mariadb;
mod postgres;
mod sheet;
mod sqlite;

pub use self::inventory::{Flaw, Inventory, TableName};
pub use self::sheet::{Row, Sheet, Writes};
use crate::error::unsupported;
use crate::{Dialect, Engine, Result, Target, Type, Value};

/// A WITH clause that names the objects of the application in a PostgreSQL database.
pub const POSTGRES_OBJECTS: &str = include_str!("postgres/owned.sql");

pub struct Manual {
    /// Opens a transaction that sees what is committed at this moment, and no more.
    pub snapshot: &'static [&'static str],
    /// Gives a row if a table has been replaced in a way that the open snapshot is not proof against.
    pub spoilage: Option<&'static str>,
    /// Gives the rows of an [`Inventory`].
    pub inventory: &'static str,
    /// Has a connection wait for locks. The engine's own background work takes some.
    pub patience: &'static [&'static str],
    /// Gives statements that drop all but the bookkeeping.
    pub wipe: &'static str,
    /// Gives pairs of statements. The first ones keep triggers and constraints out of the way of
    /// rows that are written as they are, and the second ones bring those back. A third value is a
    /// query whose own third value completes the second statement.
    pub rules: &'static str,
    /// Comes before all of that, and COMMIT after it.
    pub begin: &'static [&'static str],
    /// Whether a rollback takes back all since `begin`.
    pub is_atomic: bool,
    /// Whether a failed statement spoils its transaction, unless there is a savepoint.
    pub needs_savepoints: bool,
    grammar: Grammar,
}

struct Grammar {
    name: fn(&str) -> String,
    /// Keeps a statement from the rows of a table's heirs.
    only: &'static str,
    clear: &'static str,
    values: &'static str,
    /// May add statements that have to come first.
    literal: fn(&Value, Target, &mut Vec<String>) -> Result<String>,
    /// The type in which a column that is declared so has to be carried.
    carrier: fn(&str) -> Type,
    /// Selects a column so that nothing of its value is lost.
    item: fn(String, Type, Target) -> String,
    /// Whether a column that is declared so is what this target has for a column of this type.
    holds: fn(&str, Type, Target) -> bool,
}

/// A replica, as far as it matters here.
#[derive(Clone, Copy)]
pub struct Site {
    pub manual: &'static Manual,
    pub target: Target,
    dialect: Dialect,
}

impl Site {
    pub fn new(engine: Engine, target: Target, dialect: Dialect) -> Result<Self> {
        let manual = match engine {
            Engine::Postgres => &postgres::MANUAL,
            Engine::Mariadb => &mariadb::MANUAL,
            Engine::Sqlite => &sqlite::MANUAL,
            Engine::Db2 => unsupported!("Db2 cannot be compared or repaired"),
        };
        Ok(Self { manual, target, dialect })
    }
}
