//! MariaDB's manual.

use super::{Grammar, Manual};
use crate::bind::declared_type;
use crate::writers::mariadb;
use crate::{Dialect, Result, Target, Type, Value, mysql};

/// A longer value is put together in a variable, since a statement has to fit in one packet.
const PIECE_BYTES: usize = 64 << 10;

pub(super) static MANUAL: Manual = Manual {
    snapshot: &[
        // A slow reader is not one that has gone.
        "SET SESSION net_write_timeout = 86400",
        "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ",
        "START TRANSACTION WITH CONSISTENT SNAPSHOT, READ ONLY",
    ],
    spoilage: None,
    inventory: include_str!("mariadb/inventory.sql"),
    patience: &["SET SESSION innodb_lock_wait_timeout = 10"],
    wipe: include_str!("mariadb/wipe.sql"),
    rules: include_str!("mariadb/rules.sql"),
    // Rows that were once let in are let in again: zero keys, zero dates and the like.
    begin: &["SET SESSION foreign_key_checks = 0, check_constraint_checks = 0,
        sql_mode = CONCAT('NO_AUTO_VALUE_ON_ZERO,ALLOW_INVALID_DATES',
            IF(FIND_IN_SET('NO_BACKSLASH_ESCAPES', @@sql_mode), ',NO_BACKSLASH_ESCAPES', ''))"],
    is_atomic: false,
    needs_savepoints: false,
    grammar: Grammar {
        name: mysql::quote_name,
        only: "",
        clear: "TRUNCATE",
        values: "VALUES",
        literal,
        carrier,
        item,
        holds,
    },
};

fn literal(value: &Value, target: Target, before: &mut Vec<String>) -> Result<String> {
    let (bytes, charset) = match value {
        Value::Bytes(bytes) if bytes.len() > PIECE_BYTES => (&bytes[..], "binary"),
        Value::Text(text) if text.len() > PIECE_BYTES => (text.as_bytes(), "utf8mb4"),
        Value::Text(text) if target == Target::Native => return Ok(mysql::quote(text)),
        _ => return mariadb::literal(value),
    };
    let variable = format!("@hrdb_value_{}", before.len());
    before.push(format!("SET {variable} = x''"));
    let append =
        |piece: &[u8]| format!("SET {variable} = CONCAT({variable}, x'{}')", hex::encode(piece));
    before.extend(bytes.chunks(16 * PIECE_BYTES).map(append));
    Ok(format!("CONVERT({variable} USING {charset})"))
}

fn item(column: String, ty: Type, target: Target) -> String {
    let is_rounded = ty.is_float() && target == Target::Native;
    if is_rounded { format!("CAST({column} AS DOUBLE)") } else { column }
}

fn carrier(declared: &str) -> Type {
    const BINARY: [&str; 7] =
        ["binary", "blob", "bit", "geometry", "point", "linestring", "polygon"];
    match declared.split(['(', ' ']).next().unwrap_or_default() {
        "float" | "double" => Type::Float8,
        name if BINARY.iter().any(|word| name.contains(word)) => Type::BYTEA,
        _ => Type::Text,
    }
}

fn holds(declared: &str, ty: Type, target: Target) -> bool {
    let (declared, collation) = declared.split_once(" COLLATE ").unwrap_or((declared, ""));
    let read = |text: &str| declared_type(text, Dialect::Mysql).ok();
    let (right, its_collation) = match (target, ty) {
        (Target::Native, Type::National { .. }) => (Some(ty.unrestricted()), "utf8mb3_general_ci"),
        (Target::Native, _) => (Some(ty), "utf8mb4_general_ci"),
        _ => (mariadb::storage(ty).ok().and_then(|(stored, _)| read(&stored)), "utf8mb4_nopad_bin"),
    };
    read(declared) == right && (collation.is_empty() || collation == its_collation)
}
