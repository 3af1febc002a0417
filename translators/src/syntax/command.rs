//! Sorting statements into those that the shepherd serves itself, refuses, or plans.

use super::modes::{Modes, modes};
use super::topic::Topic;
use super::{Configure, Cursor, Source, quote_name};
use crate::copy::{self, CopyIn, CopyOut};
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
    /// For the transactions that follow.
    SetDefaults(Modes),
    /// Without a value, the setting goes back to its default.
    Set {
        name: String,
        value: Option<String>,
        local: bool,
    },
    /// Without a name, all settings.
    Reset(Option<String>),
    Show(String),
    ShowHrdb(Topic),
    Configure(Configure),
    DiscardAll,
    DiscardSequences,
    Prepare {
        name: String,
        types: Vec<String>,
        statement: Source,
    },
    Execute {
        name: String,
        arguments: Vec<String>,
    },
    Declare {
        name: String,
        is_held: bool,
        is_binary: bool,
        query: Source,
    },
    Fetch {
        name: String,
        direction: Direction,
        only_moves: bool,
    },
    /// Without a name, all cursors.
    Close(Option<String>),
    /// LOCK TABLE. The query finds out whether the tables exist.
    Lock {
        query: Source,
        exclusive: bool,
    },
    /// It has nothing to do here, such as changing an owner.
    Idle {
        tag: String,
    },
    /// Without a name, all prepared statements.
    Deallocate(Option<String>),
    CopyIn(CopyIn),
    CopyOut(CopyOut),
    /// VACUUM, ANALYZE or REINDEX: changes no data, so each PostgreSQL replica runs it by itself.
    Maintenance {
        tag: &'static str,
        sql: String,
    },
    /// Anything else goes to the planner.
    Plan,
}

#[derive(Clone, Copy, Debug)]
pub enum Direction {
    /// So many rows, backwards if it is negative.
    Through(i64),
    /// The row at this position, from the end if it is negative.
    Absolute(i64),
    Relative(i64),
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
            "show" if !source.is(2, ".") && cursor.eat("hrdb") => {
                Self::ShowHrdb(Topic::read(cursor)?)
            }
            "show" => Self::Show(setting(cursor)?),
            "discard" if cursor.eat("all") => Self::DiscardAll,
            "discard" if cursor.eat("sequences") => Self::DiscardSequences,
            "discard" if cursor.eat("plans") => Self::Idle { tag: "DISCARD PLANS".into() },
            "discard" if cursor.eat_any(&["temp", "temporary"]) => {
                Self::Idle { tag: "DISCARD TEMP".into() }
            }
            "unlisten" if cursor.eat("*") => Self::Idle { tag: "UNLISTEN".into() },
            "checkpoint" => Self::Idle { tag: "CHECKPOINT".into() },
            "alter"
                if source.reads(source.len().wrapping_sub(3), "owner to")
                    && !source.level(0).any(|at| source.is(at, ",")) =>
            {
                let kind = source.slice(1..if source.is(1, "materialized") { 3 } else { 2 });
                return Ok(Self::Idle { tag: format!("ALTER {}", kind.to_uppercase()) });
            }
            "prepare" => {
                let (name, types) = (cursor.name()?, cursor.arguments());
                cursor.expect("as")?;
                Self::Prepare { name, types, statement: cursor.rest()? }
            }
            "execute" => Self::Execute { name: cursor.name()?, arguments: cursor.arguments() },
            "declare" => declare(cursor)?,
            word @ ("fetch" | "move") => {
                let direction = direction(cursor)?;
                cursor.eat_any(&["from", "in"]);
                Self::Fetch { name: cursor.name()?, direction, only_moves: word == "move" }
            }
            "close" => Self::Close(if cursor.eat("all") { None } else { Some(cursor.name()?) }),
            "lock" => return lock(cursor),
            "deallocate" => {
                cursor.eat("prepare");
                Self::Deallocate(if cursor.eat("all") { None } else { Some(cursor.name()?) })
            }
            "copy" => return copy::parse(source),
            word @ ("vacuum" | "analyze" | "analyse" | "reindex" | "cluster") => {
                crate::native::postgres::screen(source, false)?;
                let tag = ["VACUUM", "REINDEX", "CLUSTER"]
                    .into_iter()
                    .find(|tag| tag.eq_ignore_ascii_case(word))
                    .unwrap_or("ANALYZE");
                return Ok(Self::Maintenance { tag, sql: source.slice(0..source.len()).into() });
            }
            _ => return Ok(Configure::find(source)?.map_or(Self::Plan, Self::Configure)),
        };
        cursor.finish(command)
    }

    /// The part of it that can have parameters.
    pub fn planned<'s>(&'s self, source: &'s Source) -> Option<&'s Source> {
        match self {
            Self::Plan => Some(source),
            Self::Declare { query, .. } => Some(query),
            Self::Configure(configure) => Some(&configure.arguments),
            _ => None,
        }
    }
}

fn declare(cursor: &mut Cursor) -> Result<Command> {
    let (name, is_binary) = (cursor.name()?, cursor.eat("binary"));
    while cursor.eat_any(&["asensitive", "insensitive", "no scroll", "scroll"]) {}
    cursor.expect("cursor")?;
    let is_held = !cursor.eat("without hold") && cursor.eat("with hold");
    cursor.expect("for")?;
    if !cursor.source.is_any(cursor.at, &["select", "with", "values", "table", "("]) {
        return Err(cursor.error());
    }
    Ok(Command::Declare { name, is_held, is_binary, query: cursor.rest()? })
}

fn direction(cursor: &mut Cursor) -> Result<Direction> {
    use Direction::{Absolute, Relative, Through};
    let words = [
        ("next", Through(1)),
        ("prior", Through(-1)),
        ("first", Absolute(1)),
        ("last", Absolute(-1)),
    ];
    if let Some((_, direction)) = words.into_iter().find(|(word, _)| cursor.eat(word)) {
        return Ok(direction);
    } else if cursor.eat("absolute") {
        return cursor.integer().map(Absolute);
    } else if cursor.eat("relative") {
        return cursor.integer().map(Relative);
    }
    let sign = if !cursor.eat("forward") && cursor.eat("backward") { -1 } else { 1 };
    let count = if cursor.eat("all") { i64::MAX } else { cursor.integer().unwrap_or(1) };
    Ok(if count == 0 { Relative(0) } else { Through(count.saturating_mul(sign)) })
}

fn lock(cursor: &mut Cursor) -> Result<Command> {
    cursor.eat("table");
    let table = |cursor: &mut Cursor| {
        cursor.eat("only");
        Ok(Vec::from_iter(cursor.list(".", Cursor::name)?.iter().map(|name| quote_name(name)))
            .join("."))
    };
    let tables = cursor
        .list(",", table)?
        .into_iter()
        .enumerate()
        .map(|(index, table)| format!("{table} t{index}"));
    let query = format!("SELECT 1 FROM {} WHERE false", Vec::from_iter(tables).join(", "));
    let exclusive =
        !cursor.eat_any(&["in access share", "in row share", "in row exclusive", "in share mode"]);
    Ok(Command::Lock { query: Source::whole(&query, cursor.source.dialect)?, exclusive })
}

fn two_phase() -> SqlError {
    SqlError::refused("two-phase commit", "the shepherd alone decides commits")
}

fn chain(cursor: &mut Cursor) -> bool {
    !cursor.eat("and no chain") && cursor.eat("and chain")
}

fn set(cursor: &mut Cursor) -> Result<Command> {
    if cursor.eat("session characteristics as transaction") {
        return modes(cursor).map(Command::SetDefaults);
    }
    let local = !cursor.eat("session") && cursor.eat("local");
    if cursor.eat("transaction") {
        return modes(cursor).map(Command::SetTransaction);
    }
    let name = setting(cursor)?;
    cursor.eat_any(&["to", "="]);
    let value = match cursor.eat_any(&["default", "local"]) {
        true => None,
        false if name == "timezone" && cursor.eat("interval") => {
            let offset = cursor.value()?;
            let is_in_hours = !cursor.eat("hour to minute") && cursor.eat("hour");
            Some(format!("INTERVAL '{offset}{}'", if is_in_hours { " hours" } else { "" }))
        }
        false => {
            let is_plain = |part: &str| {
                !part.is_empty()
                    && part.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_'))
            };
            let part = |part: String| {
                if name == "search_path" && !is_plain(&part) { quote_name(&part) } else { part }
            };
            Some(Vec::from_iter(cursor.list(",", Cursor::value)?.into_iter().map(part)).join(", "))
        }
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
