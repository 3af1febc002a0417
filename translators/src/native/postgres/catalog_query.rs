//! Queries about the server itself. No two replicas answer them alike, so one answers, unvoted.

use super::pins;
use super::screen::{start_of_name, tells_of_server};
use crate::catalog::Catalog;
use crate::syntax::{Kind, Rewrite, Source};

/// Catalogs that would show the bookkeeping, with the condition that hides it.
const FILTERS: [(&str, &str); 11] = [
    ("pg_namespace", "nspname <> 'hrdb'"),
    ("pg_class", "relnamespace <> 'hrdb'::pg_catalog.regnamespace"),
    ("pg_proc", "pronamespace <> 'hrdb'::pg_catalog.regnamespace"),
    (
        "pg_tables pg_indexes pg_stats pg_stat_user_tables pg_stat_all_tables pg_stat_user_indexes pg_statio_user_tables",
        "schemaname <> 'hrdb'",
    ),
    (
        "tables columns table_constraints key_column_usage constraint_column_usage table_privileges column_privileges role_table_grants",
        "table_schema <> 'hrdb'",
    ),
    ("pg_type", "typnamespace <> 'hrdb'::pg_catalog.regnamespace"),
    ("pg_constraint", "connamespace <> 'hrdb'::pg_catalog.regnamespace"),
    ("pg_database", "datname = pg_catalog.current_database()"),
    ("check_constraints referential_constraints", "constraint_schema <> 'hrdb'"),
    ("routines parameters", "specific_schema <> 'hrdb'"),
    ("schemata", "schema_name <> 'hrdb'"),
];

/// Whether it asks about the server, and can neither read an application's rows nor write.
pub(crate) fn is_one(source: &Source, catalog: &Catalog) -> bool {
    if source.is(0, "explain") {
        return source.find("analyze").or(source.find("analyse")).is_none();
    }
    let asks = source.names().any(|(at, name)| {
        name.starts_with("pg_") && name != "pg_catalog"
            || name == "information_schema"
            || tells_of_server(source, at)
            || pins::tells_of_client(source, at)
    });
    let asks = asks || shows_sequences(source, catalog);
    let is_application = |at: usize| {
        source.name(at).is_some_and(|name| {
            catalog.find(&name).is_some() || catalog.native.contains_key(&*name)
        }) && !is_in_schema(source, at, "information_schema")
    };
    asks && super::is_read(source, catalog) && !source.relations().into_iter().any(is_application)
}

/// The replicas' own sequences lag behind the shepherd's until they are set.
pub(super) fn shows_sequences(source: &Source, catalog: &Catalog) -> bool {
    let is_sequence = |name: &str| {
        name == "pg_sequences" || catalog.sequences.values().any(|sequence| sequence.name == name)
    };
    source.relations().into_iter().any(|at| source.name(at).is_some_and(|name| is_sequence(&name)))
}

pub(crate) fn hide_bookkeeping(rewrite: &mut Rewrite) {
    let source = rewrite.source;
    // Each replica has its own name for the database.
    for at in (2..source.len()).filter(|at| {
        matches!(source.kind(*at), Some(Kind::String | Kind::Parameter)) && source.is(at - 1, "=")
    }) {
        let column = source.name(at - 2).unwrap_or_default();
        if column == "datname"
            || column.ends_with("_catalog")
            || column == "catalog_name"
            || source.reads(at.wrapping_sub(4), "current_database ( )")
        {
            let name = format!("{}::name", source.raw(at));
            rewrite.replace(at..at + 1, format!("(CASE {name} WHEN hrdb.current_database() THEN pg_catalog.current_database() ELSE {name} END)"));
        }
    }
    for at in source.relations() {
        let Some(name) = source.name(at) else { continue };
        let Some((_, filter)) =
            FILTERS.iter().find(|(names, _)| names.split(' ').any(|known| known == name))
        else {
            continue;
        };
        let (start, schema) = match name.starts_with("pg_") {
            true => (start_of_name(source, at), "pg_catalog"),
            false if is_in_schema(source, at, "information_schema") => {
                (at - 2, "information_schema")
            }
            false => continue,
        };
        let alias = if source.is_alias(at + 1) { "" } else { &name };
        let is_table =
            ["pg_namespace", "pg_class", "pg_proc", "pg_type", "pg_constraint", "pg_database"]
                .contains(&&*name);
        let system =
            if is_table && source.find("tableoid").is_some() { "tableoid, xmin, " } else { "" };
        rewrite.replace(
            start..at + 1,
            format!("(SELECT {system}* FROM {schema}.{name} WHERE {filter}) {alias}"),
        );
    }
}

fn is_in_schema(source: &Source, at: usize, schema: &str) -> bool {
    source.is(at.wrapping_sub(1), ".")
        && source.name(at.wrapping_sub(2)).is_some_and(|name| name == schema)
}
