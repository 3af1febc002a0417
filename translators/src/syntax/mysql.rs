//! The statements of MySQL's dialect that the shepherd serves itself.

use std::ops::Range;

use super::modes::{Modes, modes};
pub use super::references::Reference;
use super::topic::Topic;
use super::{Cursor, Kind, Rewrite, Source};
use crate::{Dialect, Result, SqlError};

/// MariaDB's default, which the binder assumes.
pub const SQL_MODE: &str =
    "STRICT_TRANS_TABLES,ERROR_FOR_DIVISION_BY_ZERO,NO_AUTO_CREATE_USER,NO_ENGINE_SUBSTITUTION";

/// The binder takes two literals to be compared under it.
pub const USUAL_COLLATION: &str = "utf8mb4_general_ci";

#[derive(Clone, Debug)]
pub enum Command {
    Begin {
        modes: Modes,
        /// WITH CONSISTENT SNAPSHOT.
        opens_snapshot: bool,
    },
    End {
        commit: bool,
        chain: bool,
    },
    Savepoint(String),
    Release(String),
    RollbackTo(String),
    /// For the next transaction, or for all that follow.
    SetTransaction {
        lasting: bool,
        modes: Modes,
    },
    Set(Vec<(Variable, Assigned)>),
    /// The variables hold for this statement only.
    SetFor(Vec<(Variable, Assigned)>, Source),
    /// SELECT … INTO, without its INTO.
    SelectInto(Source, Vec<Variable>),
    /// A SELECT with SQL_CALC_FOUND_ROWS, without that and its LIMIT, and the rows that are shown.
    Counted(Source, Range<u64>),
    /// DO, as a SELECT.
    Do(Source),
    /// The text comes from a SELECT.
    Prepare {
        name: String,
        text: Source,
    },
    /// With a SELECT of its text or of each argument.
    Execute {
        name: Result<String, Source>,
        arguments: Vec<Source>,
    },
    Deallocate(String),
    /// With a query that finds out whether the tables exist.
    LockTables(Source),
    UnlockTables,
    Kill {
        connection: i64,
        only_query: bool,
    },
    /// ANALYZE or OPTIMIZE TABLE: changes no data, so each MariaDB replica runs it by itself.
    Maintenance {
        verb: String,
        tables: Vec<String>,
    },
    /// What a dump asks of a sequence.
    NextOfSequence(String),
    Use(String),
    ShowHrdb(Topic),
    ShowWarnings,
    ShowDatabases,
    /// Anything else goes to the planner.
    Plan,
}

/// Names are in lower case.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Variable {
    User(String),
    System(String),
}

#[derive(Clone, Debug)]
pub enum Assigned {
    Default,
    /// A word, string or number.
    Plain(String),
    /// A SELECT of the value.
    Computed(Source),
}

impl Command {
    pub fn of(source: &Source) -> Result<Self> {
        let cursor = &mut Cursor::new(source, 0);
        let command = if cursor.eat_any(&["begin work", "begin", "start transaction"]) {
            if cursor.eat("not atomic") {
                return Err(SqlError::refused(
                    "BEGIN NOT ATOMIC",
                    "it could commit before the vote",
                ));
            }
            let mut modes = Modes::default();
            let mut opens_snapshot = false;
            while !cursor.is_done() {
                if cursor.eat("with consistent snapshot") {
                    opens_snapshot = true;
                } else {
                    modes.read_one(cursor)?;
                }
            }
            Self::Begin { modes, opens_snapshot }
        } else if cursor.eat_any(&["rollback work to", "rollback to"]) {
            cursor.eat("savepoint");
            Self::RollbackTo(cursor.name()?.to_lowercase())
        } else if cursor.eat_any(&["commit", "rollback"]) {
            cursor.eat("work");
            let chain = !cursor.eat("and no chain") && cursor.eat("and chain");
            cursor.eat("no release");
            Self::End { commit: source.is(0, "commit"), chain }
        } else if cursor.eat("savepoint") {
            Self::Savepoint(cursor.name()?.to_lowercase())
        } else if cursor.eat("release savepoint") {
            Self::Release(cursor.name()?.to_lowercase())
        } else if cursor.eat_any(&["set transaction", "set session transaction"]) {
            Self::SetTransaction { lasting: source.is(1, "session"), modes: modes(cursor)? }
        } else if cursor.eat("set statement") {
            cursor.at = source.until(2, &["for"]) + 1;
            Self::SetFor(assignments(&source.part(1..cursor.at - 1))?, cursor.rest()?)
        } else if cursor.eat("set") {
            return assignments(source).map(Self::Set);
        } else if cursor.eat("do") {
            return select_of(source, 1..source.len()).map(Self::Do);
        } else if let Some(into) = source
            .is(0, "select")
            .then(|| source.until(0, &["into"]))
            .filter(|at| variable(source, at + 1).is_some())
        {
            let targets: Vec<Variable> = (into + 1..)
                .step_by(2)
                .map_while(|at| {
                    variable(source, at).filter(|_| at == into + 1 || source.is(at - 1, ","))
                })
                .collect();
            let mut rewrite = Rewrite::new(source);
            rewrite.replace(into..into + 2 * targets.len(), "");
            return Ok(Self::SelectInto(
                Source::whole(&rewrite.finish(), Dialect::Mysql)?,
                targets,
            ));
        } else if let Some(word) =
            (1..4).find(|at| source.is(0, "select") && source.is(*at, "sql_calc_found_rows"))
        {
            let (mut rewrite, limit) = (Rewrite::new(source), source.limit());
            rewrite.replace(word..word + 1, "");
            // With a LIMIT its order is made total, so that pages fit together.
            limit.iter().for_each(|(tokens, _)| {
                rewrite.replace(tokens.clone(), format!("LIMIT {}", i32::MAX))
            });
            let shown = limit.map_or(0..u64::MAX, |(_, rows)| rows);
            return Ok(Self::Counted(Source::whole(&rewrite.finish(), Dialect::Mysql)?, shown));
        } else if cursor.eat("prepare") {
            let name = cursor.name()?.to_lowercase();
            cursor.expect("from")?;
            return Ok(Self::Prepare { name, text: select_of(source, cursor.at..source.len())? });
        } else if cursor.eat("execute") {
            let using = source.until(1, &["using"]);
            let name = if cursor.eat("immediate") {
                Err(select_of(source, 2..using)?)
            } else {
                Ok(cursor.name()?.to_lowercase())
            };
            let arguments = source
                .items(using + 1, &[])
                .into_iter()
                .filter(|item| !item.is_empty())
                .map(|item| select_of(source, item));
            return Ok(Self::Execute { name, arguments: arguments.collect::<Result<_>>()? });
        } else if cursor.eat_any(&["deallocate prepare", "drop prepare"]) {
            Self::Deallocate(cursor.name()?.to_lowercase())
        } else if cursor.eat_any(&["lock tables", "lock table"]) {
            let table = |item: Range<usize>| {
                format!(
                    "SELECT 1 FROM {} WHERE 0",
                    source.raw(item.start + 2 * usize::from(source.is(item.start + 1, ".")))
                )
            };
            let first = source.items(2, &[]).into_iter().map(table).next().unwrap_or_default();
            return Source::whole(&first, Dialect::Mysql).map(Self::LockTables);
        } else if cursor.eat("kill") {
            let only_query = !cursor.eat("connection") && cursor.eat("query");
            Self::Kill { connection: cursor.integer()?, only_query }
        } else if let Some(tables) = maintained(source) {
            return Ok(Self::Maintenance { verb: source.raw(0).to_lowercase(), tables });
        } else if cursor.eat("select next_not_cached_value from") {
            Self::NextOfSequence(cursor.name()?)
        } else if cursor.eat("use") {
            Self::Use(cursor.name()?)
        } else if cursor.eat_any(&["unlock tables", "unlock table"]) {
            Self::UnlockTables
        } else if cursor.eat("show hrdb") {
            Self::ShowHrdb(Topic::read(cursor)?)
        } else if cursor.eat_any(&["show warnings", "show errors"]) {
            return Ok(Self::ShowWarnings);
        } else if cursor.eat_any(&["show databases", "show schemas"]) {
            return Ok(Self::ShowDatabases);
        } else {
            return Ok(Self::Plan);
        };
        cursor.finish(command)
    }
}

/// The tables of a plain ANALYZE TABLE or OPTIMIZE TABLE.
fn maintained(source: &Source) -> Option<Vec<String>> {
    let cursor = &mut Cursor::new(source, 0);
    let is_one = cursor.eat_any(&["analyze", "optimize"]);
    cursor.eat_any(&["local", "no_write_to_binlog"]);
    (is_one && cursor.eat_any(&["table", "tables"])).then_some(())?;
    cursor.list(",", Cursor::name).and_then(|tables| cursor.finish(tables)).ok()
}

fn select_of(source: &Source, items: Range<usize>) -> Result<Source> {
    Source::whole(&format!("SELECT {}", Rewrite::new(source).render(items)), Dialect::Mysql)
}

pub(crate) fn assignments(source: &Source) -> Result<Vec<(Variable, Assigned)>> {
    let mut assignments = Vec::new();
    for item in source.items(1, &[]) {
        let cursor = &mut Cursor::new(source, item.start);
        if cursor.eat_any(&["names", "character set", "charset"]) {
            assignments.push((
                Variable::System("character_set_client".into()),
                Assigned::Plain(cursor.value()?),
            ));
            let collation =
                if cursor.eat("collate") { cursor.value()? } else { USUAL_COLLATION.into() };
            assignments.push((
                Variable::System("collation_connection".into()),
                Assigned::Plain(collation),
            ));
            continue;
        }
        if cursor.eat_any(&["global", "statement", "password", "role"])
            || source.raw(item.start).to_lowercase().starts_with("@@global.")
        {
            return Err(SqlError::refused(
                format_args!("SET {}", source.raw(item.start)),
                "it would not reach every replica",
            ));
        }
        cursor.eat_any(&["session", "local"]);
        let variable = variable(source, cursor.at)
            .or_else(|| Some(Variable::System(source.name(cursor.at)?.to_lowercase())));
        let (variable, value) = (variable.ok_or_else(|| cursor.error())?, cursor.at + 2..item.end);
        if !source.is_any(cursor.at + 1, &["=", ":="]) || value.is_empty() {
            return Err(source.syntax_error(cursor.at + 1));
        }
        let is_plain = value.len() == 1 && matches!(variable, Variable::System(_));
        let assigned = match Cursor::new(source, value.start).value() {
            _ if source.is(value.start, "default") => Assigned::Default,
            Ok(plain) if is_plain => Assigned::Plain(plain),
            _ => Assigned::Computed(select_of(source, value)?),
        };
        assignments.push((variable, assigned));
    }
    Ok(assignments)
}

pub(super) fn variable(source: &Source, at: usize) -> Option<Variable> {
    (source.kind(at) == Some(Kind::Variable)).then(|| Variable::named(source.raw(at)))
}

impl Variable {
    /// From `@name` or `@@name`.
    pub fn named(written: &str) -> Self {
        let name = written.strip_prefix('@').unwrap_or(written).to_lowercase();
        match name.strip_prefix('@') {
            Some(name) => Self::System(name.rsplit('.').next().unwrap_or(name).into()),
            None => Self::User(name.trim_matches(['\'', '"', '`']).into()),
        }
    }
}

/// Text as a MySQL string literal.
pub fn quote(text: &str) -> String {
    format!("'{}'", text.replace('\\', "\\\\").replace('\'', "''").replace('\0', "\\0"))
}

pub fn quote_name(name: &str) -> String {
    format!("`{}`", name.replace('`', "``"))
}
