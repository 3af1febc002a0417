//! Gives a client's SQL one meaning on every replica. Does no I/O.
//!
//! A [`Source`] is a statement's tokens. Unless it is a [`Command`] that the shepherd serves
//! itself, the [`Planner`] binds it to the [`Catalog`] and makes a [`Plan`]. With its values, that
//! becomes an [`Execution`]: a footprint for the lock table, and a [`Task`] for the replicas.
//!
//! The client's vendor defines what a statement means, and gets its own text. Other engines get
//! SQL written from the typed tree, but only for what they can be made to compute exactly.

mod bind;
mod catalog;
mod copy;
mod counters;
mod description;
mod dialect;
mod environment;
mod error;
mod eval;
mod footprint;
mod native;
mod plan;
mod planner;
pub mod specimen;
mod syntax;
mod task;
pub mod transfer;
mod tree;
mod types;
mod value;
mod writers;

pub use catalog::Catalog;
pub use copy::{CopyIn, CopyOut, Loader};
pub use counters::{Counters, Dealer, Drawn, Hand, Loan, Positions};
pub use description::{Description, Field, Form, MysqlForm, PostgresForm};
pub use dialect::{Dialect, Engine, Target};
use environment::Locale;
pub use environment::{Context, Environment, FORWARDED_SETTINGS};
pub use error::{Result, SqlError, code};
pub use eval::Signature;
pub use native::mysql::{Renewal, notes as mysql_notes};
pub use native::postgres::{builtins, functions as pinning_functions};
pub use plan::{Access, Deferrals, Execution, Plan, Stages, Tag, Wording};
pub use planner::Planner;
pub use syntax::{Command, Configure, Direction, Level, Modes, Source, Topic, mysql};
pub use task::{
    Argument, Call, InsertId, Moment, Output, Role, Script, Sent, Step, Task, Text, readable,
};
pub use types::{Digits, Extent, Type};
pub use value::{Decimal, Format, Value, Zone, collation, erase_user_types, parse_bool, utf8};
pub use writers::{bare_sqlite, db2, mariadb, postgres, sqlite};

/// The version of PostgreSQL whose behaviour the translators follow.
pub const SERVER_VERSION: &str = "15.0 (HRDB)";
