//! Gives a client's SQL one meaning on every replica. Does no I/O.
//!
//! A [`Source`] is a statement's tokens. Unless it is a [`Command`] that the shepherd serves
//! itself, the [`Planner`] binds it to the [`Catalog`] and makes a [`Plan`]. With its values, that
//! becomes an [`Execution`]: a footprint for the lock table, and a [`Task`] for the replicas.
//!
//! PostgreSQL defines what a statement means, and gets the client's own text. Other engines get
//! SQL written from the typed tree, but only for what they can be made to compute exactly.

mod bind;
mod catalog;
mod copy;
mod error;
mod eval;
mod footprint;
mod native;
mod plan;
mod planner;
mod syntax;
mod task;
mod tree;
mod types;
mod value;
mod writers;

pub use catalog::Catalog;
pub use copy::{CopyIn, Loader};
pub use error::{Result, SqlError, code};
pub use eval::Signature;
pub use native::{CLOCK_FUNCTIONS, builtins};
pub use plan::{Access, Execution, Plan, Tag};
use planner::Dialect;
pub use planner::{Context, Planner};
pub use syntax::{Command, Modes, Source};
pub use task::{Argument, Call, Engine, Moment, Output, Role, Script, Step, Task, Text};
pub use types::{Description, Digits, Field, Type};
pub use value::{Decimal, Format, Value, Zone, parse_bool, utf8};
pub use writers::{mariadb, sqlite};

/// The version of PostgreSQL whose behaviour the translators follow.
pub const SERVER_VERSION: &str = "15.0 (HRDB)";
