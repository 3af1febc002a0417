//! What a MySQL client's connection holds for it: the statements that the shepherd serves itself,
//! and the variables and parameters that it writes into the others before they are planned.

use std::ops::Range;

use super::{Cursor, Kind, Rewrite, Source};
use crate::{Dialect, Result, SqlError};

/// MariaDB's default, which the binder assumes.
pub const SQL_MODE: &str =
    "STRICT_TRANS_TABLES,ERROR_FOR_DIVISION_BY_ZERO,NO_AUTO_CREATE_USER,NO_ENGINE_SUBSTITUTION";

#[derive(Clone, Debug)]
pub enum Command {
    Begin {
        read_only: Option<bool>,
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
        read_only: Option<bool>,
    },
    Set(Vec<(Variable, Assigned)>),
    Use(String),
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

/// Something in a statement whose value the connection knows.
#[derive(Debug)]
pub enum Reference<'a> {
    Parameter {
        index: usize,
        counts_rows: bool,
    },
    Variable(Variable),
    /// A function without arguments, in lower case.
    Function(&'a str),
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
            Self::Begin { read_only: modes(cursor)? }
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
            Self::SetTransaction { lasting: source.is(1, "session"), read_only: modes(cursor)? }
        } else if cursor.eat("set") {
            return assignments(source).map(Self::Set);
        } else if cursor.eat("use") {
            Self::Use(cursor.name()?)
        } else if cursor.eat_any(&["unlock tables", "unlock table"]) {
            Self::Set(Vec::new())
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

fn modes(cursor: &mut Cursor) -> Result<Option<bool>> {
    cursor.eat("with consistent snapshot");
    super::command::modes(cursor).map(|modes| modes.read_only)
}

fn assignments(source: &Source) -> Result<Vec<(Variable, Assigned)>> {
    let mut assignments = Vec::new();
    for item in source.items(1, &[]) {
        let cursor = &mut Cursor::new(source, item.start);
        if cursor.eat_any(&["names", "character set", "charset"]) {
            assignments.push((
                Variable::System("character_set_client".into()),
                Assigned::Plain(cursor.value()?),
            ));
            if cursor.eat("collate") {
                assignments.push((
                    Variable::System("collation_connection".into()),
                    Assigned::Plain(cursor.value()?),
                ));
            }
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
            _ => Assigned::Computed(Source::whole(
                &format!("SELECT {}", Rewrite::new(source).render(value)),
                Dialect::Mysql,
            )?),
        };
        assignments.push((variable, assigned));
    }
    Ok(assignments)
}

fn variable(source: &Source, at: usize) -> Option<Variable> {
    let name = source
        .raw(at)
        .strip_prefix('@')
        .filter(|_| source.kind(at) == Some(Kind::Variable))?
        .to_lowercase();
    Some(match name.strip_prefix('@') {
        Some(name) => Variable::System(name.rsplit('.').next().unwrap_or(name).into()),
        None => Variable::User(name.trim_matches(['\'', '"', '`']).into()),
    })
}

impl Source {
    /// The statement with each reference that `value` knows replaced by that SQL, and without
    /// `database` as a qualifier. Result columns keep their names. `None` if nothing changes.
    pub fn substitute(
        &self,
        database: &str,
        value: impl Fn(Reference) -> Option<String>,
    ) -> Result<Option<Self>> {
        let (mut rewrite, mut replaced, mut parameters) = (Rewrite::new(self), Vec::new(), 0..);
        // A definition outlives the connection.
        let is_definition = self.is_any(0, &["create", "alter"]);
        for at in 0..self.len() {
            let before = at.wrapping_sub(1);
            let (length, reference) = match self.kind(at) {
                Some(Kind::Parameter) => {
                    let counts_rows = self.is_any(before, &["limit", "offset"])
                        || self.is(before, ",") && self.is(at.wrapping_sub(3), "limit");
                    (1, parameters.next().map(|index| Reference::Parameter { index, counts_rows }))
                }
                Some(Kind::Variable)
                    if !is_definition && !self.is(at + 1, ":=") && !self.is(before, "into") =>
                {
                    (1, variable(self, at).map(Reference::Variable))
                }
                Some(Kind::Word) if !is_definition && self.reads(at + 1, "( )") => {
                    replaced.extend(
                        value(Reference::Function(&self.raw(at).to_ascii_lowercase()))
                            .map(|sql| (at..at + 3, sql)),
                    );
                    continue;
                }
                _ => {
                    replaced.extend(
                        self.names_database(at, database).map(|range| (range, String::new())),
                    );
                    continue;
                }
            };
            replaced.extend(reference.and_then(&value).map(|sql| (at..at + length, sql)));
        }
        if replaced.is_empty() {
            return Ok(None);
        }
        for item in self
            .level(0)
            .find(|at| self.is(*at, "select"))
            .map(|select| self.select_items(select))
            .unwrap_or_default()
        {
            let has_value =
                replaced.iter().any(|(range, sql)| item.contains(&range.start) && !sql.is_empty());
            if has_value && !self.has_alias(&item) {
                let label = self.slice(item.clone());
                rewrite.insert(
                    item.end,
                    &format!(
                        "AS `{}`",
                        label[..label.floor_char_boundary(255)].trim_end().replace('`', "``")
                    ),
                );
            }
        }
        replaced.into_iter().for_each(|(range, sql)| rewrite.replace(range, sql));
        Self::whole(&rewrite.finish(), self.dialect).map(Some)
    }

    /// The tokens that name the database here, which has another name on each replica.
    fn names_database(&self, at: usize, database: &str) -> Option<Range<usize>> {
        self.name(at).filter(|name| name == database)?;
        let before = at.wrapping_sub(1);
        let starts_table = self.is_any(
            before,
            &[
                "from",
                "join",
                "into",
                "update",
                "table",
                "exists",
                "references",
                "describe",
                "call",
            ],
        );
        let shows_it = self.is(0, "show")
            && self.is_any(before, &["from", "in"])
            && !self.is_any(before - 1, &["columns", "fields", "index", "indexes", "keys"]);
        match self.is(at + 1, ".") {
            true => (starts_table || self.is(at + 3, ".") || self.relations().contains(&(at + 2)))
                .then_some(at..at + 2),
            false => shows_it.then_some(before..at + 1),
        }
    }

    /// The tokens of each item of the select list that this SELECT starts.
    pub(crate) fn select_items(&self, select: usize) -> Vec<Range<usize>> {
        const ENDS: [&str; 11] = [
            "from",
            "where",
            "group",
            "having",
            "order",
            "limit",
            "union",
            "except",
            "intersect",
            "for",
            "lock",
        ];
        self.items(select + 1 + usize::from(self.is_any(select + 1, &["distinct", "all"])), &ENDS)
    }

    fn has_alias(&self, item: &Range<usize>) -> bool {
        const NOT_ALIASES: [&str; 11] = [
            "null", "true", "false", "end", "second", "minute", "hour", "day", "week", "month",
            "year",
        ];
        let (last, before) = (item.end - 1, item.end.wrapping_sub(2));
        let follows_operand = self.ends_operand(before) && !self.is(before, "collate");
        let is_name = matches!(self.kind(last), Some(Kind::Word | Kind::QuotedName | Kind::String));
        item.len() > 1
            && (self.is(before, "as")
                || is_name && follows_operand && !self.is_any(last, &NOT_ALIASES))
    }

    pub fn has_variables(&self) -> bool {
        (0..self.len()).any(|at| self.kind(at) == Some(Kind::Variable))
    }

    pub fn placeholders(&self) -> usize {
        (0..self.len()).filter(|at| self.kind(*at) == Some(Kind::Parameter)).count()
    }

    /// Whether it starts with one of these space-separated phrases.
    pub fn starts_with(&self, phrases: &[&str]) -> bool {
        phrases.iter().any(|phrase| self.reads(0, phrase))
    }

    pub fn mentions(&self, keyword: &str) -> bool {
        self.find(keyword).is_some()
    }
}

/// Text as a MySQL string literal.
pub fn quote(text: &str) -> String {
    format!("'{}'", text.replace('\\', "\\\\").replace('\'', "''").replace('\0', "\\0"))
}

pub fn quote_name(name: &str) -> String {
    format!("`{}`", name.replace('`', "``"))
}
