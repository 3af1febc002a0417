//! Keeps the catalog true across MySQL's DDL.

use super::{routines, sequences};
use crate::catalog::{Catalog, Outline};
use crate::counters::{Counter, CounterId};
use crate::native::notes::{self, Written};
use crate::native::shape::Shape;
use crate::native::{ORDER_DECIDES, UNFOLLOWED, forget_mentioned};
use crate::syntax::{Cursor, Source};
use crate::{Result, SqlError, code};
use std::ops::Range;

const KINDS: [&str; 7] = ["table", "index", "sequence", "view", "trigger", "procedure", "function"];
const ROUTINES: [&str; 3] = ["trigger", "procedure", "function"];
const OTHER_KINDS: [&str; 8] =
    ["database", "schema", "event", "user", "role", "server", "tablespace", "package"];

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

pub(super) fn admit(source: &Source) -> Result<()> {
    let subject = Subject::of(source);
    let refuse = |construct: &str, because: &str| Err(SqlError::refused(construct, because));
    if !KINDS.contains(&subject.kind.as_str())
        || subject.names.iter().any(|name| name.contains('.'))
    {
        return refuse(&format!("this {}", source.slice(0..2).to_uppercase()), UNFOLLOWED);
    }
    if ROUTINES.contains(&subject.kind.as_str()) {
        return routines::screen(source, subject.rest);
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
    if subject.kind == "table" {
        sequences::declared_defaults(source, &definitions(source, &subject))?;
    }
    let adds_counter = source.is(0, "alter")
        && counter_column(source, &subject).is_some_and(|(start, _)| source.is(start, "add"));
    if adds_counter || source.mentions("select") && counter_column(source, &subject).is_some() {
        return Err(SqlError::refused(
            "numbering existing rows with AUTO_INCREMENT",
            ORDER_DECIDES,
        ));
    }
    let draws =
        source.mentions("rand (") || source.mentions("uuid (") || source.mentions("nextval (");
    if source.is(0, "alter") && source.mentions("add") && draws {
        return Err(SqlError::refused(
            "adding a column whose default draws a value",
            ORDER_DECIDES,
        ));
    }
    Ok(())
}

pub(super) fn defines_view(source: &Source) -> bool {
    source.is_ddl() && Subject::of(source).kind == "view"
}

/// Where the body starts, if it creates a routine.
pub(super) fn routine_body(source: &Source) -> Option<usize> {
    let subject = Subject::of(source);
    (source.is(0, "create") && ROUTINES.contains(&subject.kind.as_str()))
        .then(|| routines::body(source, subject.rest))
}

/// What MariaDB notes of DDL that IF EXISTS or IF NOT EXISTS has made idle. It runs DDL only once
/// that is decided, which is too late to ask it.
pub fn notes(source: &Source, before: &Catalog) -> Vec<SqlError> {
    let subject = Subject::of(source);
    let note = |name: &String| match before.has_relation(name) {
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

/// The definitions in CREATE TABLE, or the changes in ALTER TABLE.
fn definitions(source: &Source, subject: &Subject) -> Vec<Range<usize>> {
    source.items(
        subject.rest + usize::from(source.is(0, "create") && source.is(subject.rest, "(")),
        &[],
    )
}

/// The column that is declared AUTO_INCREMENT, and where its definition starts.
fn counter_column(source: &Source, subject: &Subject) -> Option<(usize, String)> {
    definitions(source, subject).into_iter().find_map(|tokens| {
        let name = tokens
            .clone()
            .find(|at| !source.is_any(*at, &["add", "modify", "change", "column"]))?
            + usize::from(source.is(tokens.start, "change"));
        let declares = |at: usize| {
            source.is(at, "auto_increment") && !source.is(at + 1, "=")
                || source.is(at, "serial") && at == name + 1
        };
        (name + 1..tokens.end)
            .any(declares)
            .then(|| Some((tokens.start, source.name(name)?.into())))?
    })
}

/// The primary key that the statement declares.
fn declared_key(source: &Source, subject: &Subject) -> Option<Vec<String>> {
    definitions(source, subject).into_iter().find_map(|tokens| {
        let key = tokens
            .clone()
            .find(|at| source.reads(*at, "primary key") && !source.is(at - 1, "drop"))?;
        let columns =
            if source.is(key + 2, "(") { source.items(key + 3, &[]) } else { vec![tokens] };
        let is_change =
            |column: &Range<usize>| source.is_any(column.start, &["add", "modify", "change"]);
        columns
            .iter()
            .map(|column| {
                source.name(column.start).filter(|_| !is_change(column)).map(String::from)
            })
            .collect()
    })
}

/// The catalog after DDL that the binder does not understand. `result` is that of its query.
pub(super) fn follow(source: &Source, before: &Catalog, result: Option<Shape>) -> Result<Catalog> {
    let (subject, mut catalog) = (Subject::of(source), before.clone());
    let name = subject.name().to_lowercase();
    if let Some(body) = routine_body(source) {
        for (_, table) in routines::inserts(source, body) {
            catalog.unspliced.remove(&table);
            catalog.filled_by_routines.insert(table);
        }
        catalog.define(&name, routines::read(source, body));
        let inserted = routines::inserts(source, body).map(|(_, table)| table).collect();
        let written = Written { inserted, updated: routines::updated(source, body) };
        catalog.notes.written.insert(format!("{} {name}", subject.kind), written);
    } else if source.is(0, "drop") {
        catalog.notes.written.remove(&format!("{} {name}", subject.kind));
    }
    match (source.is(0, "drop"), subject.kind.as_str()) {
        (true, "table" | "view") => {
            forget_mentioned(source, &mut catalog);
            catalog.native.retain(|name, _| !subject.names.contains(name));
            catalog.sequences.retain(|name, _| !subject.names.contains(name));
        }
        (true, "sequence") => catalog.sequences.retain(|name, _| !subject.names.contains(name)),
        (_, "procedure" | "function") => drop(catalog.routines.insert(name)),
        (false, "trigger") => {
            let table = source.name(source.until(subject.rest, &["on"]) + 1).unwrap_or_default();
            before
                .find(&table)
                .into_iter()
                .for_each(|table| catalog.edit(table.id).triggers.push(name.clone()));
        }
        (_, "view") => {
            catalog
                .native
                .insert(subject.name().into(), Outline { is_view: true, ..Outline::default() });
            catalog.define(&name, routines::read(source, subject.rest));
        }
        (_, "index") if !source.is(1, "unique") && !source.is(0, "drop") => {}
        (_, "index") => forget_mentioned(source, &mut catalog),
        (_, "table") if !changes_nothing_known(source, &subject) => {
            forget_mentioned(source, &mut catalog);
            let old = catalog.native.remove(subject.name()).unwrap_or_default();
            let touches_key = source.mentions("drop primary")
                || source.names().any(|(at, name)| {
                    source.is_any(at.wrapping_sub(1), &["drop", "change", "column"])
                        && old.key.iter().any(|column| column.eq_ignore_ascii_case(&name))
                });
            let key = declared_key(source, &subject).unwrap_or(if touches_key {
                Vec::new()
            } else {
                old.key
            });
            catalog.native.insert(
                subject.new_name(source).unwrap_or_else(|| subject.name().into()),
                Outline { key, ..old },
            );
        }
        _ => {}
    }
    follow_counters(source, before, &mut catalog);
    notes::follow(source, before, &mut catalog, result);
    routines::screen_views(&catalog).map(|()| catalog)
}

fn changes_nothing_known(source: &Source, subject: &Subject) -> bool {
    const CHANGES: [&str; 5] =
        ["disable keys", "enable keys", "auto_increment", "comment", "engine"];
    let is_harmless =
        |change: &Range<usize>| CHANGES.iter().any(|phrase| source.reads(change.start, phrase));
    source.is(0, "truncate")
        || source.is(0, "alter") && definitions(source, subject).iter().all(is_harmless)
}

/// Counters are known from tokens, so that a native table has one too.
pub(crate) fn follow_counters(source: &Source, before: &Catalog, after: &mut Catalog) {
    let subject = Subject::of(source);
    let name = subject.new_name(source).unwrap_or_else(|| subject.name().into());
    if !source.is_ddl()
        || subject.kind != "table"
        || source.reads(0, "create table if") && before.has_relation(&name)
    {
        return;
    }
    let mut defaults = subject
        .names
        .iter()
        .filter_map(|name| after.sequence_users.remove(name))
        .last()
        .unwrap_or_default();
    after.unspliced.retain(|table| !subject.names.contains(table) || !source.is(0, "drop"));
    let old = subject.names.iter().filter_map(|name| after.counters.remove(name)).last();
    if source.is(0, "drop") {
        return;
    }
    let declared =
        sequences::declared_defaults(source, &definitions(source, &subject)).unwrap_or_default();
    if !declared.is_empty() && before.filled_by_routines.contains(&name) {
        after.unspliced.insert(name.clone());
    }
    defaults.retain(|(column, _)| {
        !source.is(0, "alter")
            || !["drop", "drop column", "alter", "alter column", "modify", "change"]
                .iter()
                .any(|verb| source.mentions(&format!("{verb} {column}")))
    });
    defaults.extend(declared);
    after.sequence_users.extend((!defaults.is_empty()).then(|| (name.clone(), defaults)));
    let option = source.level(subject.rest).find(|at| source.is(*at, "auto_increment"));
    let start = option.and_then(|at| {
        source.raw(at + 1 + usize::from(source.is(at + 1, "="))).parse::<i64>().ok()
    });
    let fresh = |column: String| Counter {
        id: CounterId::fresh(),
        table: name.clone(),
        column,
        start: start.unwrap_or(1).max(1),
        is_late: source.is(0, "alter"),
    };
    let declared = counter_column(source, &subject).map(|(_, column)| column);
    let mention = |column: &str| {
        let is_changed = |at: usize| {
            source.is_any(at - 1, &["drop", "change", "modify", "column"])
                && !source.is_any(at - 2, &["add", "alter"])
        };
        source
            .names()
            .find(|(at, name)| {
                *at > subject.rest && name.eq_ignore_ascii_case(column) && is_changed(*at)
            })
            .map(|(at, _)| at)
    };
    let counter = match old.filter(|_| !source.is(0, "create")) {
        Some(old) if source.is(0, "truncate") || start.is_some() => {
            Some(fresh(declared.unwrap_or(old.column)))
        }
        Some(old) => match mention(&old.column) {
            Some(at) if source.is(at + 1, "to") => source.name(at + 2).map(String::from),
            Some(_) => declared,
            None => Some(old.column.clone()),
        }
        .map(|column| Counter { table: name.clone(), column, ..old }),
        None => {
            let model =
                source.find("like").and_then(|at| before.counters.get(&*source.name(at + 1)?));
            declared.or(model.map(|model| model.column.clone())).map(fresh)
        }
    };
    after.counters.extend(counter.map(|counter| (name, counter)));
}
