//! Values that would differ between replicas. The driver sets the clock and RAND()'s seed before
//! each statement, and the rest are built from those two.

use crate::native::marks;
use crate::syntax::{Kind, Rewrite};

/// What stands around a routine's edited body.
pub(super) const BLOCK: [&str; 2] = ["BEGIN ", "; END"];
const FROM_SEED: &str = "rand(),rand()";

/// Spelled as MariaDB prints it, so that it can be found again in a definition.
pub(super) fn uuid(key: &str) -> String {
    format!(
        "insert(insert(insert(insert(md5(concat({key},current_timestamp(6))),21,0,'-'),17,1,'-8'),13,1,'-4'),9,0,'-')"
    )
}

pub(super) fn pin(rewrite: &mut Rewrite) {
    let source = rewrite.source;
    for at in 0..source.len() {
        if source.is(at, "sysdate") && source.is_call(at) {
            rewrite.replace(at..at + 1, "");
            rewrite.replace(at + 1..at + 2, "now(");
        } else if source.reads(at, "uuid ( )") {
            rewrite.replace(at..at + 3, uuid(FROM_SEED));
        } else if source.reads(at, "definer =") {
            // An ordinary account may name no definer but itself.
            let end = at
                + 3
                + usize::from(source.kind(at + 3) == Some(Kind::Variable))
                + 2 * usize::from(source.is(at + 3, "("));
            rewrite.replace(at..end, "");
        }
    }
    // A result column is named after its text, which these edits and the sort keys change.
    let is_edited = |at: usize| {
        source.is_any(
            at,
            &[
                "sysdate",
                "uuid",
                "rand",
                "nextval",
                "lastval",
                "setval",
                "over",
                "group_concat",
                "json_arrayagg",
            ],
        )
    };
    source.keep_labels(rewrite, |item| item.clone().any(is_edited));
}

pub(super) fn unpin(definition: &str) -> String {
    let mut text = marks::unmark(definition, BLOCK).replace(&uuid(FROM_SEED), "uuid()");
    if let Some(start) =
        text.find(" DEFINER=`").filter(|start| text.starts_with("CREATE") && *start < 64)
        && let Some(length) = text[start..].find("` ")
    {
        text.replace_range(start..start + length + 1, "");
    }
    text
}
