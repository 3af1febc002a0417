//! PostgreSQL's manual.

use super::{Grammar, Manual};
use crate::bind::declared_type;
use crate::error::unsupported;
use crate::syntax::quote_name;
use crate::writers::postgres;
use crate::{Dialect, Result, Target, Type, Value};

pub(super) static MANUAL: Manual = Manual {
    snapshot: &["BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY", "SELECT 1"],
    // A routine's TRUNCATE empties the table for older snapshots too.
    spoilage: Some(
        "SELECT 1 FROM pg_class WHERE relkind IN ('r', 'm') AND relfilenode <> 0
         AND relpersistence <> 't' AND relfilenode <> pg_relation_filenode(oid)",
    ),
    inventory: concat!(include_str!("postgres/owned.sql"), include_str!("postgres/inventory.sql")),
    patience: &["SET lock_timeout = '10s'"],
    wipe: concat!(include_str!("postgres/owned.sql"), include_str!("postgres/wipe.sql")),
    rules: concat!(include_str!("postgres/owned.sql"), include_str!("postgres/rules.sql")),
    begin: &["BEGIN", "SET CONSTRAINTS ALL IMMEDIATE"],
    is_atomic: true,
    needs_savepoints: true,
    grammar: Grammar {
        name: quote_name,
        only: "ONLY ",
        clear: "TRUNCATE ONLY",
        values: "OVERRIDING SYSTEM VALUE VALUES",
        literal,
        carrier: |declared| if declared == "bytea" { Type::BYTEA } else { Type::Text },
        item: |column, _, _| column,
        holds,
    },
};

fn literal(value: &Value, _: Target, _: &mut Vec<String>) -> Result<String> {
    if matches!(value, Value::Text(text) if text.contains('\0')) {
        unsupported!("text with a zero byte in it");
    }
    Ok(postgres::literal(value))
}

fn holds(declared: &str, ty: Type, target: Target) -> bool {
    let read = |text: &str| declared_type(text, Dialect::Postgres).ok();
    match target {
        Target::Native => read(declared) == Some(ty),
        _ => read(declared.trim_end_matches(" COLLATE C")) == read(&postgres::storage(ty)),
    }
}
