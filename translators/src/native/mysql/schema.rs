//! Keeps the catalog true across MySQL's DDL.

use super::written_table;
use crate::catalog::{Catalog, Counter};
use crate::native::{UNFOLLOWED, forget_mentioned};
use crate::syntax::{Cursor, Source};
use crate::{Access, Result, SqlError, code};

const KINDS: [&str; 6] = ["table", "index", "view", "trigger", "procedure", "function"];
const ROUTINES: [&str; 3] = ["trigger", "procedure", "function"];
const OTHER_KINDS: [&str; 9] =
    ["database", "schema", "event", "sequence", "user", "role", "server", "tablespace", "package"];

/// What a DDL statement is about.
struct Subject {
    /// In lower case.
    kind: String,
    names: Vec<String>,
    /// The position after the names.
    rest: usize,
}

impl Subject {
    fn of(source: &Source) -> Self {
        let is_kind = |at: &usize| source.is_any(*at, &KINDS) || source.is_any(*at, &OTHER_KINDS);
        let position = if source.is(0, "truncate") {
            source.is(1, "table").then_some(1)
        } else {
            (1..source.len()).find(is_kind)
        };
        let cursor = &mut Cursor::new(source, position.unwrap_or(0) + 1);
        cursor.eat_any(&["if not exists", "if exists"]);
        let names = cursor
            .list(",", |cursor| Ok(cursor.list(".", Cursor::name)?.join(".")))
            .unwrap_or_default();
        let kind = position
            .map_or(if source.is(0, "truncate") { "table" } else { "" }, |at| source.raw(at));
        Self { kind: kind.to_ascii_lowercase(), names, rest: cursor.at }
    }

    fn name(&self) -> &str {
        self.names.first().map_or("", String::as_str)
    }

    /// The name that RENAME TABLE or ALTER TABLE gives it.
    fn new_name(&self, source: &Source) -> Option<String> {
        let renames = |at: &usize| {
            source.is(*at, "rename") && !source.is_any(at + 1, &["column", "index", "key"])
        };
        let at = if source.is(0, "rename") {
            self.rest
        } else {
            source.level(self.rest).find(renames)? + 1
        };
        source.name(at + usize::from(source.is_any(at, &["to", "as"]))).map(Into::into)
    }
}

pub(super) fn admit(source: &Source, catalog: &Catalog) -> Result<()> {
    let subject = Subject::of(source);
    let refuse = |construct: &str, because: &str| Err(SqlError::refused(construct, because));
    if !KINDS.contains(&subject.kind.as_str())
        || subject.names.iter().any(|name| name.contains('.'))
    {
        return refuse(&format!("this {}", source.slice(0..2).to_uppercase()), UNFOLLOWED);
    }
    if ROUTINES.contains(&subject.kind.as_str()) {
        return screen_body(source, subject.rest, catalog);
    }
    if source.is_any(1, &["temporary"]) || source.is(3, "temporary") {
        return refuse("a temporary table", "its rows would not outlive a replica's connection");
    }
    for at in source.level(subject.rest).filter(|at| source.is(*at, "engine")) {
        let engine =
            source.raw(at + 1 + usize::from(source.is(at + 1, "="))).trim_matches(['\'', '"', '`']);
        if !engine.eq_ignore_ascii_case("innodb")
            && !source.is_any(at - 1, &["add", "drop", "column", "modify", "change"])
        {
            return refuse(
                &format!("ENGINE = {engine}"),
                "only InnoDB can roll a write back, and nothing may take effect before its vote",
            );
        }
    }
    if source.find("system versioning").is_some()
        || source.is(0, "rename") && source.find(",").is_some()
    {
        return refuse("system versioning, or renaming several tables at once,", UNFOLLOWED);
    }
    let declares_counter = counter_column(source, &subject).is_some();
    let counter = catalog.counters.get(subject.name()).filter(|_| source.is(0, "alter"));
    let changes =
        |at: usize| source.is_any(at - 1, &["drop", "change", "modify", "column", "exists"]);
    let changes_counter = counter.is_some_and(|counter| {
        source.names().any(|(at, name)| name.eq_ignore_ascii_case(&counter.column) && changes(at))
    });
    let is_late = source.is(0, "alter")
        && source.find("auto_increment").or(source.find("serial")).is_some()
        || source.find("select").is_some() && declares_counter;
    let gains_counter = declares_counter
        || subject.new_name(source).is_some() && catalog.counters.contains_key(subject.name());
    let name = subject.new_name(source).unwrap_or_else(|| subject.name().into());
    if changes_counter || is_late || gains_counter && catalog.filled_by_routines.contains(&name) {
        return refuse(
            "this change to an AUTO_INCREMENT column",
            "the shepherd keeps its counter, and could not follow",
        );
    }
    Ok(())
}

/// What MariaDB notes of DDL that IF EXISTS or IF NOT EXISTS has made idle. It runs DDL only once
/// that is decided, which is too late to ask it.
pub fn notes(source: &Source, before: &Catalog) -> Vec<SqlError> {
    let subject = Subject::of(source);
    let note = |name: &String| match before.find(name).is_some() || before.native.contains(name) {
        true if source.reads(0, "create table if") => {
            Some((1050, format!("Table '{name}' already exists")))
        }
        false if source.reads(0, "drop table if") => {
            Some((1051, format!("Unknown table '{name}'")))
        }
        _ => None,
    };
    let notes = subject.names.iter().filter_map(note);
    notes
        .map(|(number, text)| {
            SqlError::new(code::WARNING, text).numbered(number, code::WARNING).detail("Note")
        })
        .collect()
}

/// A routine runs inside the client's transaction, with no values from the shepherd but the clock.
fn screen_body(source: &Source, start: usize, catalog: &Catalog) -> Result<()> {
    const FORBIDDEN: [&str; 14] = [
        "commit", "rollback", "start", "xa", "create", "alter", "drop", "rename", "prepare",
        "execute", "unlock", "flush", "grant", "load",
    ];
    for at in start..source.len() {
        let is_statement = !source.is(at + 1, "(") && source.is_any(at, &["truncate"])
            || source.reads(at, "lock tables")
            || source.is(at, "autocommit");
        if source.is_any(at, &FORBIDDEN) || is_statement {
            let construct = format!("{} in a routine", source.raw(at).to_uppercase());
            return Err(SqlError::refused(
                construct,
                "it could commit or change the schema before the vote",
            ));
        }
    }
    if let Some(table) =
        filled_tables(source, start).find(|table| catalog.counters.contains_key(table))
    {
        return Err(SqlError::refused(
            format_args!("a routine that inserts into {table}"),
            "each replica would draw its own AUTO_INCREMENT keys",
        ));
    }
    super::screen_order(source, Access::Write)
}

fn filled_tables(source: &Source, start: usize) -> impl Iterator<Item = String> {
    let inserts =
        move |at: &usize| source.is_any(*at, &["insert", "replace"]) && !source.is(at + 1, "on");
    (start..source.len()).filter(inserts).filter_map(|at| written_table(source, at))
}

/// The column that CREATE TABLE declares AUTO_INCREMENT.
fn counter_column(source: &Source, subject: &Subject) -> Option<String> {
    let mut start = subject.rest + 1;
    for at in
        source.level(start).take_while(|_| source.is(0, "create") && source.is(subject.rest, "("))
    {
        if source.is(at, ",") {
            start = at + 1;
        } else if at > start && source.is_any(at, &["auto_increment", "serial"]) {
            return source.name(start).map(Into::into);
        }
    }
    None
}

/// The catalog after DDL that the binder does not understand.
pub(super) fn follow(source: &Source, before: &Catalog) -> Catalog {
    let (subject, mut catalog) = (Subject::of(source), before.clone());
    let calls_routine =
        source.names().any(|(_, name)| before.routines.contains(&name.to_lowercase()));
    let names = || subject.names.iter().cloned().chain(subject.new_name(source));
    if ROUTINES.contains(&subject.kind.as_str()) {
        catalog.filled_by_routines.extend(filled_tables(source, subject.rest));
    }
    match subject.kind.as_str() {
        "procedure" | "function" => catalog.routines.insert(subject.name().to_lowercase()),
        "view" if calls_routine => catalog.routines.insert(subject.name().to_lowercase()),
        _ => false,
    };
    if ["table", "index", "trigger"].contains(&subject.kind.as_str()) {
        forget_mentioned(source, &mut catalog);
    }
    match subject.kind.as_str() {
        "table" | "view" if source.is(0, "drop") => {
            catalog.native.retain(|name| !subject.names.contains(name))
        }
        "table" | "view" => catalog.native.extend(names()),
        _ => {}
    }
    follow_counters(source, before, &mut catalog);
    catalog
}

/// Counters are known from tokens, so that a native table has one too.
pub(crate) fn follow_counters(source: &Source, before: &Catalog, after: &mut Catalog) {
    let subject = Subject::of(source);
    let name = subject.name();
    let existed = before.find(name).is_some() || before.native.contains(name);
    if subject.kind != "table"
        || source.is(0, "create") && existed && source.find("if not exists").is_some()
    {
        return;
    }
    let old = subject.names.iter().filter_map(|name| after.counters.remove(name)).last();
    let mut fresh = |column: String, start: i64| Counter {
        id: after.new_id(),
        table: name.into(),
        column,
        start,
    };
    let counter = match source.raw(0).to_ascii_lowercase().as_str() {
        "create" => {
            let model = source
                .find("like")
                .and_then(|at| before.counters.get(&*source.name(at + 1)?))
                .map(|model| model.column.clone());
            let option = source.level(subject.rest).find(|at| source.is(*at, "auto_increment"));
            let start = option.and_then(|at| {
                source.raw(at + 1 + usize::from(source.is(at + 1, "="))).parse().ok()
            });
            counter_column(source, &subject)
                .or(model)
                .map(|column| fresh(column, start.unwrap_or(1).max(1)))
        }
        "truncate" => old.map(|old| fresh(old.column, 1)),
        "drop" => None,
        _ => old.map(|old| Counter {
            table: subject.new_name(source).unwrap_or_else(|| name.into()),
            ..old
        }),
    };
    after.counters.extend(counter.map(|counter| (counter.table.clone(), counter)));
}
