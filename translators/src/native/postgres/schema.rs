//! Keeps the catalog true across DDL that the binder does not understand, by knowing less.

use crate::catalog::{Body, Catalog, Outline};
use crate::native::{UNFOLLOWED, forget_mentioned};
use crate::syntax::{Cursor, Source};
use crate::{Result, SqlError, Type};

const KINDS: [&str; 13] = [
    "table",
    "index",
    "view",
    "type",
    "domain",
    "schema",
    "function",
    "procedure",
    "trigger",
    "sequence",
    "extension",
    "statistics",
    "collation",
];
const MODIFIERS: [&str; 6] = ["or", "replace", "unique", "materialized", "recursive", "constraint"];
/// Their functions compute from their arguments alone, or are refused by name.
const EXTENSIONS: &str = "btree_gin btree_gist citext cube fuzzystrmatch hstore intarray isn ltree pg_trgm pgcrypto plpgsql seg unaccent uuid-ossp";

/// Where CREATE, ALTER or DROP says what kind of object it means.
pub(super) fn kind_position(source: &Source) -> usize {
    (1..).find(|at| !source.is_any(*at, &MODIFIERS)).unwrap_or(1)
}

pub(super) fn admit(source: &Source) -> Result<()> {
    let kind = kind_position(source);
    let is_known = |at: usize| {
        source.name(at).is_some_and(|name| EXTENSIONS.split(' ').any(|known| known == name))
    };
    if source.reads(0, "create extension") && !is_known(if source.is(2, "if") { 5 } else { 2 }) {
        return Err(SqlError::refused(
            "this extension",
            "the shepherd cannot tell what its functions do",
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

/// The catalog after the statement, if that is DDL. `body` is that of a routine or view that it creates.
pub(super) fn follow(source: &Source, before: &Catalog, mut body: Body) -> Result<Option<Catalog>> {
    if source.is(0, "truncate") {
        return Ok(Some(before.clone()));
    }
    if !source.is_any(0, &super::DDL) {
        let creates = |at: usize| {
            source.is(at, "into")
                && source.is_keyword(at)
                && !source.is_any(at.wrapping_sub(1), &["insert", "merge"])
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
    let mut all_names = names.iter().chain(&new_name).map(|name| bare(name));
    const HARMLESS: [&str; 5] = [
        "enable trigger",
        "disable trigger",
        "validate constraint",
        "replica identity",
        "cluster on",
    ];
    let is_harmless =
        HARMLESS.iter().any(|phrase| source.reads(cursor.at, phrase)) && !source.mentions(",");

    catalog.deferrable |= source.find("deferrable").or(source.find("deferred")).is_some();

    let (verb, kind) =
        (source.raw(0).to_ascii_lowercase(), source.raw(position).to_ascii_lowercase());
    match (verb.as_str(), kind.as_str()) {
        ("drop", "schema") if names.iter().any(|name| name == "public") => {
            before.tables().for_each(|table| catalog.remove(table.id));
        }
        ("drop", "table" | "view") => {
            forget_mentioned(source, &mut catalog);
            // With several schemas, another table may have the same name.
            catalog.native.retain(|name, _| !names.contains(name) || !before.schemas.is_empty());
        }
        ("drop", "type" | "domain" | "schema") if cascades => {
            let exotic = before
                .tables()
                .filter(|table| table.live_columns().any(|(_, column)| column.ty == Type::Other));
            exotic.for_each(|table| catalog.forget(table.id));
        }
        (_, "function" | "procedure") if verb != "drop" => {
            catalog.routines.extend(all_names.clone());
            body.uses.extend(names.iter().map(|name| bare(name)));
            catalog.define(&all_names.next_back().unwrap_or_default(), body);
        }
        ("create", "schema") if !source.level(2).any(|at| source.is(at, "create")) => {
            catalog.schemas.extend(names.iter().filter(|name| *name != "public").cloned());
        }
        ("alter" | "drop", "sequence") if new_name.is_some() || cascades => {
            let drawing = before
                .tables()
                .filter(|table| table.live_columns().any(|(_, column)| column.may_draw()));
            drawing.for_each(|table| catalog.forget(table.id));
        }
        ("create", "trigger") => {
            let on = source.until(position, &["on"]);
            let table = object_name(&mut Cursor::new(source, on + 1))
                .ok()
                .and_then(|name| before.find(&name));
            table
                .into_iter()
                .for_each(|table| catalog.edit(table.id).triggers.extend(names.clone()));
        }
        (_, "view") => {
            catalog.native.extend(
                all_names
                    .clone()
                    .map(|name| (name, Outline { is_view: true, ..Outline::default() })),
            );
            body.uses.extend(names.iter().map(|name| bare(name)));
            catalog.define(&all_names.next_back().unwrap_or_default(), body);
        }
        (_, "domain") if calls_routine => {
            return Err(SqlError::refused(
                "a domain that calls a user-defined function",
                "no lock would cover what that reads",
            ));
        }
        (_, "table") => {
            // A table that only feeds the new one stays as it is.
            if verb == "alter" && !is_harmless
                || verb != "alter" && source.level(position).all(|at| !source.is(at, "as"))
            {
                forget_mentioned(source, &mut catalog);
            }
            let unknown =
                all_names.filter(|name| before.find(name).is_none() && !before.has_relation(name));
            catalog.native.extend(unknown.map(|name| (name, Outline::default())));
        }
        ("create", "index") if !source.is(1, "unique") && !calls_routine => {}
        ("create", "schema") => {
            return Err(SqlError::refused(
                "CREATE SCHEMA with objects in it",
                "create them one by one",
            ));
        }
        (_, "index") => forget_mentioned(source, &mut catalog),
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
