//! Constructs whose result depends on the order in which a replica visits rows.

use super::builtins;
use crate::native::ORDER_DECIDES;
use crate::syntax::{Rewrite, Source};
use crate::{Access, Result, SqlError};

/// Without a tree, tie-breakers cannot be added. A read is trusted to its own ORDER BY, and a tie
/// shows as a disagreement. A write could differ with no vote noticing, and so is refused.
pub(super) fn screen(source: &Source, access: Access) -> Result<()> {
    let is_ordered = access == Access::Read && source.find("order by").is_some();
    for (at, name) in source.names() {
        let is_keyword = source.is_keyword(at);
        let has_order = |start: usize| source.level(start).any(|at| source.reads(at, "order by"));
        let construct = match &*name {
            _ if builtins::collects(&name) && source.is_call(at) && !has_order(at + 2) => {
                format!("{name}() without ORDER BY")
            }
            "update" if is_keyword && is_joined_update(source, at) => "UPDATE … FROM".into(),
            "array" if source.reads(at + 1, "( select") && !has_order(at + 2) => {
                "ARRAY(SELECT …) without ORDER BY".into()
            }
            "tablesample" if is_keyword => "TABLESAMPLE".into(),
            _ if is_ordered || !is_keyword => continue,
            "limit" | "offset" => name.to_uppercase(),
            "fetch" if source.is_any(at + 1, &["first", "next"]) => "FETCH".into(),
            "distinct" if source.is(at + 1, "on") => "DISTINCT ON".into(),
            "over" if source.is(at.wrapping_sub(1), ")") && !is_blind_to_ties(source, at) => {
                "a window function".into()
            }
            _ => continue,
        };
        return Err(SqlError::refused(
            format_args!("{construct} in this statement"),
            ORDER_DECIDES,
        ));
    }
    Ok(())
}

fn is_joined_update(source: &Source, update: usize) -> bool {
    let set = source.until(update, &["set", ";"]);
    let end = source.until(set, &["from", "where", "returning", ";"]);
    source.is(set, "set") && source.is(end, "from") && !source.is(end - 1, "distinct")
}

/// Ranks and plain aggregates treat rows that tie alike, unless the frame counts rows.
fn is_blind_to_ties(source: &Source, over: usize) -> bool {
    let opening = (0..over).rfind(|at| source.is(*at, "(") && source.skip(*at) == over);
    let function = opening.and_then(|at| source.name(at.wrapping_sub(1)));
    function.is_some_and(|name| builtins::is_aggregate(&name) && !builtins::collects(&name))
        && source.find("rows").is_none()
}

/// Has sums add up their values in ascending order, so that floats round alike everywhere.
pub(crate) fn order_sums(rewrite: &mut Rewrite) -> Result<()> {
    const MAX_NESTED_SUMS: usize = 4;
    let source = rewrite.source;
    let is_sum = |at: &usize| {
        source.name(*at).is_some_and(|name| builtins::accumulates(&name)) && source.is_call(*at)
    };
    // Inner ones first, since an outer one repeats them.
    for at in (0..source.len()).rev().filter(is_sum) {
        let end = source.skip(at + 1);
        let after_filter = if source.is(end, "filter") { source.skip(end + 1) } else { end };
        let arguments = at + 2 + usize::from(source.is(at + 2, "all"))..end - 1;
        if source.is(after_filter, "over")
            || source.level(at + 2).any(|at| source.is_any(at, &["distinct", "order"]))
        {
            continue;
        }
        if arguments.clone().filter(is_sum).count() > MAX_NESTED_SUMS {
            return Err(SqlError::refused("a sum over this many other sums", ORDER_DECIDES));
        }
        rewrite.insert(arguments.end, &format!("ORDER BY {}", rewrite.render(arguments.clone())));
    }
    Ok(())
}
