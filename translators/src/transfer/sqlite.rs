//! SQLite's manual.

use super::{Grammar, Manual};
use crate::syntax::quote_name;
use crate::writers::sqlite;
use crate::{Result, Target, Type, Value};

pub(super) static MANUAL: Manual = Manual {
    snapshot: &["BEGIN", "SELECT count(*) FROM hrdb_meta"],
    spoilage: None,
    inventory: include_str!("sqlite/inventory.sql"),
    wipe: r#"SELECT 'PRAGMA foreign_keys = OFF' UNION ALL
        SELECT 'DROP ' || type || ' IF EXISTS "' || replace(name, '"', '""') || '"' FROM sqlite_master
        WHERE type IN ('table', 'view') AND name NOT GLOB 'hrdb_*' AND name NOT GLOB 'sqlite_*'"#,
    // It is given no triggers.
    rules: "SELECT '', '' WHERE 0",
    begin: &["PRAGMA foreign_keys = OFF", "BEGIN IMMEDIATE"],
    is_atomic: true,
    needs_savepoints: false,
    grammar: Grammar {
        name: quote_name,
        only: "",
        clear: "DELETE FROM",
        values: "VALUES",
        literal,
        carrier: |declared| if declared == "BLOB" { Type::BYTEA } else { Type::Text },
        float: |column| column,
        holds: |declared, ty, _| declared == sqlite::storage(ty),
    },
};

fn literal(value: &Value, _: Target, _: &mut Vec<String>) -> Result<String> {
    Ok(match value {
        Value::Text(text) if text.contains('\0') => {
            format!("CAST(x'{}' AS TEXT)", hex::encode(text))
        }
        other => sqlite::literal(other),
    })
}
