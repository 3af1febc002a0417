//! Db2's text. It pads the shorter of two texts with spaces before it compares them, as MySQL's
//! collation does and PostgreSQL does not.

use super::{MAX_TEXT_BYTES, Writer};
use crate::error::unsupported;
use crate::tree::{Aggregate, Comparison, Expr, Func, Node};
use crate::{Result, Type};

/// `(text)`: 1 if it is all ASCII, and otherwise an error.
pub const ASCII: &str = "hrdb_ascii";

/// A longer concatenation may be a LONG VARCHAR, which cannot be sorted.
const MAX_SORTED_BYTES: usize = 4000;
const UUID_BYTES: usize = 36;

/// What the SQL written here calls.
pub fn functions() -> Vec<String> {
    vec![format!(
        "CREATE FUNCTION {ASCII}(x VARCHAR({MAX_TEXT_BYTES})) RETURNS INTEGER \
         LANGUAGE SQL DETERMINISTIC NO EXTERNAL ACTION CONTAINS SQL \
         RETURN CASE WHEN OCTET_LENGTH(x) <> CHARACTER_LENGTH(x, CODEUNITS32) \
         THEN CAST(RAISE_ERROR('70001', 'it ignores case and accents only in ASCII') AS INTEGER) ELSE 1 END"
    )]
}

/// The most that a value takes, if a VARCHAR is sure to hold it.
pub(super) fn bytes(ty: Type) -> Option<usize> {
    let bytes = match ty {
        Type::Varchar(Some(length)) | Type::Char(Some(length)) => 4 * length as usize,
        Type::Clob(bytes) => bytes as usize,
        Type::Uuid => UUID_BYTES,
        _ => return None,
    };
    Some(bytes.max(1)).filter(|bytes| *bytes <= MAX_TEXT_BYTES)
}

/// Whether it is text in which trailing spaces make a difference.
pub(super) fn counts_spaces(expr: &Expr) -> bool {
    expr.ty.is_text() && !matches!(expr.relabelled().node, Node::Call(Func::Key, _))
}

/// Its first part can use an index.
pub(super) fn equality(a: &str, b: &str, ty: Type) -> String {
    if ty.is_text() {
        format!("({a} = {b} AND LENGTH({a}) = LENGTH({b}))")
    } else {
        format!("({a} = {b})")
    }
}

pub(super) fn own_form(writer: &mut Writer, expr: &Expr) -> Result<Option<String>> {
    Ok(Some(match &expr.node {
        // In ASCII, a character's weight under MySQL's collation is its upper case.
        Node::Call(Func::Key, text) if writer.may_decline => {
            let text = writer.expr(&text[0])?;
            format!("(CASE WHEN {ASCII}({text}) = 1 THEN UPPER({text}) END)")
        }
        Node::Call(func @ (Func::Compare(_) | Func::In), operands)
            if operands.iter().all(counts_spaces) =>
        {
            let sql = writer.each(operands)?;
            let equalities = sql[1..].iter().map(|other| equality(&sql[0], other, Type::Text));
            let any = Vec::from_iter(equalities).join(" OR ");
            match func {
                Func::In | Func::Compare(Comparison::Eq) => format!("({any})"),
                Func::Compare(Comparison::Ne) => format!("(NOT {any})"),
                _ => unsupported!("<, <=, > or >= on text"),
            }
        }
        Node::Call(Func::NotDistinct, operands) if operands[0].ty.is_text() => {
            if !operands.iter().all(counts_spaces) {
                unsupported!("<=> on text");
            }
            return Ok(None);
        }
        Node::InQuery(needle, _) if counts_spaces(needle) => unsupported!("text IN a subquery"),
        // MySQL's dialect uses these to pick one of a group's spellings, and any of them will do.
        Node::Aggregate { func: Aggregate::Min | Aggregate::Max, argument: Some(text), .. }
            if text.ty.is_text() && !writer.groups.iter().any(|key| is_key_of(key, text)) =>
        {
            unsupported!("min or max of text")
        }
        _ => return Ok(None),
    }))
}

fn is_key_of(key: &Expr, text: &Expr) -> bool {
    matches!(&key.node, Node::Call(Func::Key, operands) if operands[0] == *text)
}

/// No text holds a NUL, so one at the end sorts before whatever a longer text has there.
pub(super) fn sorted_by(writer: &mut Writer, key: &Expr) -> Result<Option<String>> {
    if !counts_spaces(key) {
        return Ok(None);
    }
    if bytes(key.relabelled().ty).is_none_or(|bytes| bytes >= MAX_SORTED_BYTES) {
        unsupported!("ORDER BY text that may have {} characters or more", MAX_SORTED_BYTES / 4);
    }
    Ok(Some(format!("({} || X'00')", writer.expr(key)?)))
}

/// Db2 counts bytes where the client counts characters, so only what has to fit is converted.
pub(super) fn cast(x: &str, from: Type, to: Type) -> Result<String> {
    let longest = match from {
        _ if from.is_integer() => Type::Varchar(Some(from.bounds().end().ilog10() + 2)),
        _ if from.is_text() => from,
        _ => unsupported!("a cast of a column from {from} to {to}"),
    };
    let padless = if let Type::Char(length) = to { Type::Varchar(length) } else { to };
    if !longest.fits(padless) {
        unsupported!("a cast of a column from {from} to {to}, which may be shorter");
    }
    Ok(match to {
        _ if from.is_integer() => format!("RTRIM(CAST({x} AS CHAR(20)))"),
        Type::Char(_) => format!("RTRIM({x})"),
        _ => x.into(),
    })
}
