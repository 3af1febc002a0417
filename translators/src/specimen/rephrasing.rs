//! Other ways to ask the same thing. An engine that answers two of them differently has a bug,
//! whatever the translation.

use std::ops::Range;

use super::Specimen;
use super::shrinking::groups;
use crate::syntax::Source;

/// What may follow a condition.
const ENDS: [&str; 18] = [
    ",",
    "where",
    "group",
    "having",
    "window",
    "order",
    "limit",
    "offset",
    "union",
    "intersect",
    "except",
    "left",
    "right",
    "full",
    "inner",
    "cross",
    "join",
    "returning",
];

impl Specimen {
    /// Each with what is different about it.
    pub fn rephrasings(&self) -> Vec<(&'static str, Self)> {
        let bare = self.edit(|it| it.tables.iter_mut().for_each(|table| table.keys.clear()));
        let mut all = Vec::from_iter((bare != *self).then_some(("without its indexes", bare)));
        for (index, sql) in self.statements.iter().enumerate() {
            let Ok(source) = Source::whole(sql, self.dialect) else { continue };
            let mut add = |how: &'static str, tokens: Range<usize>, text: String| {
                all.push((
                    how,
                    self.edit(|it| it.statements[index] = source.edited(tokens, &text)),
                ));
            };
            for tokens in conditions(&source) {
                let sql = source.slice(tokens.clone());
                let split = format!(
                    "CASE WHEN {sql} THEN 1 WHEN NOT ({sql}) THEN 0 WHEN ({sql}) IS NULL THEN 0 END = 1"
                );
                add("with a condition split into true, false and NULL", tokens, split);
            }
            for group in groups(&source).filter(|group| source.is(group.start + 1, "select")) {
                for limit in ["", " LIMIT 1000000"] {
                    let fenced =
                        format!("(SELECT * FROM {} AS fenced{limit})", source.slice(group.clone()));
                    add("with a subquery in a derived table", group.clone(), fenced);
                }
            }
            for at in (0..source.len()).filter(|at| source.reads(*at, "select distinct")) {
                let end =
                    source.until(at, &["order", "limit", "offset", "union", "intersect", "except"]);
                let all = format!("SELECT {}", source.slice(at + 2..end));
                add("with a UNION in place of DISTINCT", at..end, format!("{all} UNION {all}"));
            }
        }
        all
    }
}

fn conditions(source: &Source) -> impl Iterator<Item = Range<usize>> {
    let ends = |at: &usize| {
        source.is_any(*at, &ENDS)
            && !(source.is_any(*at, &["left", "right"]) && source.is(at + 1, "("))
    };
    let starts = (1..source.len()).filter(|at| source.is_any(at - 1, &["where", "having", "on"]));
    starts
        .map(move |start| start..source.level(start).find(ends).unwrap_or(source.until(start, &[])))
}
