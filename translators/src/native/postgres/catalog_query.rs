//! Queries about the server itself. No two replicas answer them alike, so one answers, unvoted.

use super::builtins;
use super::screen::start_of_name;
use crate::catalog::Catalog;
use crate::syntax::{Rewrite, Source};

/// Catalogs that would show the bookkeeping, with the condition that hides it.
const FILTERS: [(&str, &str); 7] = [
    ("pg_namespace", "nspname <> 'hrdb'"),
    ("pg_class", "relnamespace <> 'hrdb'::pg_catalog.regnamespace"),
    ("pg_proc", "pronamespace <> 'hrdb'::pg_catalog.regnamespace"),
    (
        "pg_tables pg_indexes pg_stats pg_stat_user_tables pg_stat_all_tables",
        "schemaname <> 'hrdb'",
    ),
    ("tables columns table_constraints key_column_usage", "table_schema <> 'hrdb'"),
    ("routines", "routine_schema <> 'hrdb'"),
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
            || builtins::inspects_server(&name) && source.is_call(at)
            || builtins::is_server_word(&name) && source.is_keyword(at)
    });
    let is_application = |at: usize| {
        source
            .name(at)
            .is_some_and(|name| catalog.find(&name).is_some() || catalog.native.contains(&*name))
            && !is_in_schema(source, at, "information_schema")
    };
    asks && super::is_read(source, catalog) && !source.relations().into_iter().any(is_application)
}

pub(crate) fn hide_bookkeeping(rewrite: &mut Rewrite) {
    const NO_ALIAS: &str = "where join left right inner full cross natural on using order group having limit offset union intersect except";
    let source = rewrite.source;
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
        let has_alias = source.name(at + 1).is_some()
            && !NO_ALIAS.split(' ').any(|word| source.is(at + 1, word));
        let alias = if has_alias { "" } else { &name };
        let is_table = ["pg_namespace", "pg_class", "pg_proc"].contains(&&*name);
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
