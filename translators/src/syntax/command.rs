//! Sorting statements into those that the shepherd serves itself, refuses, or plans.

use super::{Cursor, Source};
use crate::copy::CopyIn;
use crate::{Result, SqlError};

#[derive(Clone, Debug)]
pub enum Command {
    Begin {
        tag: &'static str,
        modes: Modes,
    },
    Commit {
        chain: bool,
    },
    Rollback {
        chain: bool,
    },
    Savepoint(String),
    Release(String),
    RollbackTo(String),
    SetTransaction(Modes),
    /// Without a value, the setting goes back to its default.
    Set {
        name: String,
        value: Option<String>,
        local: bool,
    },
    /// Without a name, all settings.
    Reset(Option<String>),
    Show(String),
    DiscardAll,
    /// Without a name, all prepared statements.
    Deallocate(Option<String>),
    CopyIn(CopyIn),
    /// VACUUM or ANALYZE: changes no data, so each PostgreSQL replica runs it by itself.
    Maintenance {
        tag: &'static str,
        sql: String,
    },
    /// Anything else goes to the planner.
    Plan,
}

/// Every isolation level is served as serializable, so only this remains of a transaction's modes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Modes {
    pub read_only: Option<bool>,
}

impl Command {
    pub fn of(source: &Source) -> Result<Self> {
        let cursor = &mut Cursor::new(source, 1);
        let command = match source.raw(0).to_ascii_lowercase().as_str() {
            "begin" => {
                cursor.eat_any(&["work", "transaction"]);
                Self::Begin { tag: "BEGIN", modes: modes(cursor)? }
            }
            "start" => {
                cursor.expect("transaction")?;
                Self::Begin { tag: "START TRANSACTION", modes: modes(cursor)? }
            }
            "commit" | "rollback" if cursor.eat("prepared") => return Err(two_phase()),
            "prepare" if cursor.eat("transaction") => return Err(two_phase()),
            "commit" | "end" => {
                cursor.eat_any(&["work", "transaction"]);
                Self::Commit { chain: chain(cursor) }
            }
            "rollback" | "abort" => {
                cursor.eat_any(&["work", "transaction"]);
                match cursor.eat_any(&["to savepoint", "to"]) {
                    true => Self::RollbackTo(cursor.name()?),
                    false => Self::Rollback { chain: chain(cursor) },
                }
            }
            "savepoint" => Self::Savepoint(cursor.name()?),
            "release" => {
                cursor.eat("savepoint");
                Self::Release(cursor.name()?)
            }
            "set" if !source.is(1, "constraints") => set(cursor)?,
            "reset" if cursor.eat("all") => Self::Reset(None),
            "reset" => Self::Reset(Some(setting(cursor)?)),
            "show" => Self::Show(setting(cursor)?),
            "discard" if cursor.eat("all") => Self::DiscardAll,
            "deallocate" => {
                cursor.eat("prepare");
                Self::Deallocate(if cursor.eat("all") { None } else { Some(cursor.name()?) })
            }
            "copy" => return CopyIn::parse(source).map(Self::CopyIn),
            word @ ("vacuum" | "analyze" | "analyse") => {
                let tag = if word == "vacuum" { "VACUUM" } else { "ANALYZE" };
                return Ok(Self::Maintenance { tag, sql: source.slice(0..source.len()).into() });
            }
            _ => return Ok(Self::Plan),
        };
        cursor.finish(command)
    }
}

fn two_phase() -> SqlError {
    SqlError::refused("two-phase commit", "the shepherd alone decides commits")
}

fn chain(cursor: &mut Cursor) -> bool {
    !cursor.eat("and no chain") && cursor.eat("and chain")
}

pub(super) fn modes(cursor: &mut Cursor) -> Result<Modes> {
    const LEVELS: [&str; 4] =
        ["serializable", "repeatable read", "read committed", "read uncommitted"];
    let mut modes = Modes::default();
    while !cursor.is_done() {
        if cursor.eat("read only") {
            modes.read_only = Some(true);
        } else if cursor.eat("read write") {
            modes.read_only = Some(false);
        } else {
            let ignored = if cursor.eat("isolation level") {
                &LEVELS[..]
            } else {
                &["deferrable", "not deferrable", ","]
            };
            if !cursor.eat_any(ignored) {
                return Err(cursor.error());
            }
        }
    }
    Ok(modes)
}

fn set(cursor: &mut Cursor) -> Result<Command> {
    if cursor.eat("session characteristics as transaction") {
        let (name, value) = match modes(cursor)?.read_only {
            Some(read_only) => ("default_transaction_read_only", read_only.to_string()),
            None => ("default_transaction_isolation", "serializable".into()),
        };
        return Ok(Command::Set { name: name.into(), value: Some(value), local: false });
    }
    let local = !cursor.eat("session") && cursor.eat("local");
    if cursor.eat("transaction") {
        return modes(cursor).map(Command::SetTransaction);
    }
    let name = setting(cursor)?;
    cursor.eat_any(&["to", "="]);
    let value = match cursor.eat_any(&["default", "local"]) {
        true => None,
        false => Some(cursor.list(",", Cursor::value)?.join(", ")),
    };
    Ok(Command::Set { name, value, local })
}

fn setting(cursor: &mut Cursor) -> Result<String> {
    const PHRASES: [(&str, &str); 5] = [
        ("time zone", "timezone"),
        ("names", "client_encoding"),
        ("schema", "search_path"),
        ("transaction isolation level", "transaction_isolation"),
        ("session authorization", "session_authorization"),
    ];
    match PHRASES.iter().find(|(phrase, _)| cursor.eat(phrase)) {
        Some((_, name)) => Ok((*name).into()),
        None => Ok(cursor.list(".", Cursor::name)?.join(".").to_ascii_lowercase()),
    }
}
