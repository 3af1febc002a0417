//! SQLite's manual.

use super::{Grammar, Manual};
use crate::syntax::quote_name;
use crate::writers::sqlite;
use crate::{Result, Target, Type, Value};

pub(super) static MANUAL: Manual = Manual {
    snapshot: &["BEGIN", "SELECT count(*) FROM hrdb_meta"],
    spoilage: None,
    inventory: include_str!("sqlite/inventory.sql"),
    patience: &["PRAGMA busy_timeout = 10000"],
    wipe: include_str!("sqlite/wipe.sql"),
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
        item,
        holds: |declared, ty, _| declared == sqlite::storage(ty),
    },
};

/// A text and a blob with the same bytes are read alike, and are not equal.
fn item(column: String, ty: Type, _: Target) -> String {
    let wrong = if ty.is_bytes() { "text" } else { "blob" };
    format!("CASE typeof({column}) WHEN '{wrong}' THEN quote({column}) ELSE {column} END")
}

fn literal(value: &Value, _: Target, _: &mut Vec<String>) -> Result<String> {
    Ok(match value {
        Value::Text(text) if text.contains('\0') => {
            format!("CAST(x'{}' AS TEXT)", hex::encode(text))
        }
        other => sqlite::literal(other),
    })
}
