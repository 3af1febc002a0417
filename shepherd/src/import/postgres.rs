//! A PostgreSQL database's schema, as statements.

use anyhow::{Result, bail};
use hrdb_translators::transfer::POSTGRES_OBJECTS;

use super::planning::{Statement, Usage};
use crate::repair::Reader;

/// For each sequence, a query that gives it as a survey does.
const SEQUENCES: &str = "
    SELECT format('SELECT %L::jsonb || jsonb_build_object(''position'', jsonb_build_object(''value'', last_value, ''is_drawn'', is_called)) FROM %s',
        jsonb_build_object('schema', coalesce(nullif(r.schema, ''), 'public'), 'name', r.relname, 'start', q.seqstart,
            'increment', q.seqincrement, 'min', q.seqmin, 'max', q.seqmax, 'cycles', q.seqcycle, 'is_latest', false,
            'owner', (SELECT jsonb_build_array(t.relname, a.attname) FROM pg_depend d JOIN pg_class t ON t.oid = d.refobjid
                JOIN pg_attribute a ON a.attrelid = t.oid AND a.attnum = d.refobjsubid
                WHERE d.objid = r.oid AND d.classid = 'pg_class'::regclass AND d.deptype IN ('a', 'i') LIMIT 1)),
        r.quoted)
    FROM relation r JOIN pg_sequence q ON q.seqrelid = r.oid";

pub(super) async fn statements(source: &mut Reader) -> Result<Vec<Statement>> {
    let rows = source.ask(&[POSTGRES_OBJECTS, include_str!("postgres.sql")].concat()).await?;
    let statement = |row: Vec<String>| {
        let Ok([object, sql, usage]) = <[String; 3]>::try_from(row) else {
            bail!("its schema cannot be read")
        };
        let usage = match &*usage {
            "once" => Usage::Once,
            "again" => Usage::Again,
            _ => Usage::Refused,
        };
        Ok(Statement { object, sql, usage })
    };
    rows.into_iter().map(statement).collect()
}

pub(super) async fn sequences(source: &mut Reader) -> Result<Vec<String>> {
    let mut found = Vec::new();
    for query in source.ask(&[POSTGRES_OBJECTS, SEQUENCES].concat()).await?.concat() {
        found.extend(source.ask(&query).await?.concat());
    }
    Ok(found)
}
