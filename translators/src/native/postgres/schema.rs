//! Keeps the catalog true across DDL that the binder does not understand, by knowing less.

use crate::catalog::Catalog;
use crate::native::{UNFOLLOWED, forget_mentioned};
use crate::syntax::{Cursor, Source};
use crate::{Result, SqlError, Type};

const KINDS: [&str; 9] =
    ["table", "index", "view", "type", "domain", "schema", "function", "procedure", "trigger"];
const MODIFIERS: [&str; 6] = ["or", "replace", "unique", "materialized", "recursive", "constraint"];
const COUNTER_TYPES: [&str; 6] =
    ["serial", "bigserial", "smallserial", "serial2", "serial4", "serial8"];

/// Where CREATE, ALTER or DROP says what kind of object it means.
pub(super) fn kind_position(source: &Source) -> usize {
    (1..).find(|at| !source.is_any(*at, &MODIFIERS)).unwrap_or(1)
}

pub(super) fn admit(source: &Source) -> Result<()> {
    let kind = kind_position(source);
    let is_counter_type = |at: usize| {
        let before = at.wrapping_sub(1);
        source.is_any(at, &COUNTER_TYPES)
            && source.name(before).is_some()
            && !source.is_any(before, &["column", "add", "drop", "alter", "to", "rename", "table"])
    };
    if source.is(kind, "sequence")
        || source.find("as identity").is_some()
        || source.is(kind, "table") && (0..source.len()).any(is_counter_type)
    {
        return Err(SqlError::refused(
            "a sequence, serial or identity column",
            "the replicas' counters would drift apart",
        ));
    }
    if source.is_any(kind, &["temp", "temporary", "unlogged", "global", "local"])
        || source.find("set unlogged").is_some()
    {
        return Err(SqlError::refused(
            "a temporary or unlogged table",
            "its rows would not outlive a replica's connection",
        ));
    }
    let moves_public =
        source.is(kind, "schema") && source.is(0, "alter") || source.find("set schema").is_some();
    if !source.is_any(kind, &KINDS) || moves_public || source.find("row level security").is_some() {
        let construct = source.slice(0..kind + 1).to_uppercase();
        return Err(SqlError::refused(format_args!("this {construct}"), UNFOLLOWED));
    }
    Ok(())
}

/// The catalog after the statement, if that is DDL.
pub(super) fn follow(source: &Source, before: &Catalog) -> Result<Option<Catalog>> {
    if !source.is_any(0, &super::DDL) {
        let creates = |at: usize| {
            source.is(at, "into")
                && source.is_keyword(at)
                && !source.is(at.wrapping_sub(1), "insert")
        };
        if (0..source.len()).any(creates) {
            return Err(SqlError::refused("SELECT INTO", "use CREATE TABLE … AS"));
        }
        return Ok(None);
    }
    let mut catalog = before.clone();
    let position = kind_position(source);
    let cursor = &mut Cursor::new(source, position + 1);
    cursor.eat("concurrently");
    cursor.eat_any(&["if not exists", "if exists"]);
    cursor.eat("only");
    let names = cursor.list(",", object_name).unwrap_or_default();
    let new_name = source.find("rename to").and_then(|at| source.name(at + 2)).map(String::from);
    let calls_routine = source.names().any(|(_, name)| before.routines.contains(&*name));
    let cascades = source.is(source.len() - 1, "cascade");
    catalog.deferrable |= source.find("deferrable").or(source.find("deferred")).is_some();

    let (verb, kind) =
        (source.raw(0).to_ascii_lowercase(), source.raw(position).to_ascii_lowercase());
    match (verb.as_str(), kind.as_str()) {
        ("drop", "schema") if names.iter().any(|name| name == "public") => {
            before.tables().for_each(|table| catalog.remove(table.id));
        }
        ("drop", "table" | "view") => {
            forget_mentioned(source, &mut catalog);
            catalog.native.retain(|name| !names.contains(name));
        }
        ("drop", "type" | "domain" | "schema") if cascades => {
            let exotic = before
                .tables()
                .filter(|table| table.live_columns().any(|(_, column)| column.ty == Type::Other));
            exotic.for_each(|table| catalog.forget(table.id));
        }
        (_, "function" | "procedure") if verb != "drop" => {
            catalog.routines.extend(names.iter().chain(&new_name).map(|name| bare(name)))
        }
        (_, "view") => {
            catalog.native.extend(names.iter().chain(&new_name).map(|name| bare(name)));
            // To read it is to call them.
            catalog.routines.extend(
                names.iter().chain(&new_name).filter(|_| calls_routine).map(|name| bare(name)),
            );
        }
        (_, "domain") if calls_routine => {
            return Err(SqlError::refused(
                "a domain that calls a user-defined function",
                "no lock would cover what that reads",
            ));
        }
        (_, "table") => {
            // A table that only feeds the new one stays as it is.
            if verb == "alter" || source.level(position).all(|at| !source.is(at, "as")) {
                forget_mentioned(source, &mut catalog);
            }
            let unknown = names
                .iter()
                .chain(&new_name)
                .map(|name| bare(name))
                .filter(|name| before.find(name).is_none());
            catalog.native.extend(unknown);
        }
        ("create", "index") if !source.is(1, "unique") && !calls_routine => {}
        ("create", "schema") if source.level(2).any(|at| source.is(at, "create")) => {
            return Err(SqlError::refused(
                "CREATE SCHEMA with objects in it",
                "create them one by one",
            ));
        }
        (_, "index" | "trigger") => forget_mentioned(source, &mut catalog),
        _ => {}
    }
    Ok(Some(catalog))
}

/// With its schema, unless that is `public`.
fn object_name(cursor: &mut Cursor) -> Result<String> {
    cursor.eat("public .");
    Ok(cursor.list(".", Cursor::name)?.join("."))
}

fn bare(name: &str) -> String {
    name.rsplit('.').next().unwrap_or(name).into()
}
