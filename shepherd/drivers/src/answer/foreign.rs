//! Another engine's values and errors, in the terms that all replicas' answers are compared in.

use hrdb_translators::{SqlError, Type, Value, Zone, code};

/// Reads text that another engine holds. What is not a value of its type stays text, and so
/// differs from the other replicas' answer.
pub(crate) fn stored(bytes: &[u8], ty: Type) -> Value {
    if ty.is_bytes() {
        return Value::Bytes(bytes.to_vec().into());
    }
    let Ok(text) = std::str::from_utf8(bytes) else {
        return Value::Text(format!("\\x{}", hex::encode(bytes)));
    };
    let value = match (ty, text) {
        (Type::Bool, "0" | "1" | "f" | "t") => Some(Value::Bool(matches!(text, "1" | "t"))),
        (Type::Bool | Type::Uuid, _) => None,
        (Type::Float4, _) => Value::parse(text, Type::Float8, &Zone::UTC).ok(),
        _ => Value::parse(text, ty, &Zone::UTC).ok(),
    };
    value.unwrap_or_else(|| Value::Text(text.into()))
}

/// Like [`stored`], for an engine that sends a binary string in PostgreSQL's text form.
pub(crate) fn printed(bytes: &[u8], ty: Type) -> Value {
    let binary = ty.is_bytes().then(|| hex::decode(bytes.strip_prefix(b"\\x")?).ok()).flatten();
    stored(binary.as_deref().unwrap_or(bytes), ty)
}

/// PostgreSQL's wording for a constraint that another engine found violated.
pub(crate) fn violation(code: &'static str, detail: &str) -> SqlError {
    let message = match code {
        code::UNIQUE_VIOLATION => "duplicate key value violates unique constraint",
        code::NOT_NULL_VIOLATION => "null value violates not-null constraint",
        code::FOREIGN_KEY_VIOLATION => "statement violates foreign key constraint",
        code::CHECK_VIOLATION => "row violates check constraint",
        code::CARDINALITY => "more than one row returned by a subquery used as an expression",
        code::DIVISION_BY_ZERO => "division by zero",
        code::STRING_TOO_LONG => "value too long for its type",
        code::OUT_OF_RANGE => "value out of range",
        code::BAD_TEXT => "invalid input syntax",
        code::BAD_SUBSTRING => "negative substring length not allowed",
        _ => return SqlError::new(code, detail),
    };
    if detail.is_empty() {
        SqlError::new(code, message)
    } else {
        SqlError::new(code, message).detail(detail)
    }
}
