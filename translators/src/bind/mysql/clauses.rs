//! The clauses of MySQL's DDL that the parser crate cannot read. Most are respelled as ones that
//! it can.

use std::ops::Range;

use super::keys;
use crate::bind::{Binder, ddl, forbid, table};
use crate::syntax::{Kind, Rewrite, Source, parse};
use crate::tree::Statement;
use crate::{Result, Type};

const MAX_COMMENT_CHARS: usize = 2048;
/// A clause that changes nothing.
const NOTHING: &str = "ALGORITHM = DEFAULT";

/// `None` if the statement has no such clause.
pub(super) fn bind(binder: &mut Binder) -> Result<Option<Statement>> {
    let source = binder.source;
    if !binder.locale.translates {
        return Ok(None);
    }
    let renames_index = source.reads(0, "alter table")
        && (source.reads(3, "rename index") || source.reads(3, "rename key"))
        && source.is(6, "to")
        && source.len() == 8;
    if renames_index && let [Some(name), Some(from), Some(to)] = [2, 5, 7].map(|at| source.name(at))
    {
        let id = table(binder.catalog, &name)?.id;
        return ddl::bind(binder, |ddl| keys::rename_index(ddl, id, &from, &to)).map(Some);
    }
    let Some(plain) = respelled(binder)? else { return Ok(None) };
    let mut inner = Binder::new(&plain, binder.catalog, binder.locale, &[]);
    let statement = binder.rules.statement(&mut inner, &parse::statement(&plain)?)?;
    (binder.next_catalog, binder.native) = (inner.next_catalog, inner.native);
    (binder.inputs, binder.reads_clock) = (inner.inputs, inner.reads_clock);
    Ok(Some(statement))
}

/// The statement as it is to be bound, if that differs.
fn respelled(binder: &mut Binder) -> Result<Option<Source>> {
    let source = binder.source;
    let is_alter = source.reads(0, "alter table");
    let is_index = source.starts_with(&["create index", "create unique index"]);
    if !is_alter && !is_index {
        return Ok(None);
    }
    let mut plain = Rewrite::new(source);
    if is_index {
        for at in source.level(source.until(0, &["("])) {
            if let Some(hint) = leave_method_open(binder, at) {
                plain.replace(hint, "");
            }
        }
    } else {
        let table = source.name(2).and_then(|name| binder.catalog.find(&name));
        let clauses = source.items(3, &[]);
        for clause in clauses.iter().cloned() {
            let at = clause.start;
            let after_add = at + 1 + usize::from(source.is(at + 1, "column"));
            let comment = at + 1 + usize::from(source.is(at + 1, "="));
            if leave_method_open(binder, at).is_some() {
                continue;
            } else if source.is(at, "add") && source.is(after_add, "(") {
                let parts = source.items(after_add + 1, &[]).into_iter();
                let parts = Vec::from_iter(parts.map(|part| format!("ADD {}", source.slice(part))));
                plain.replace(at..source.skip(after_add), parts.join(", "));
            } else if source.is(at, "add") && source.reads(after_add, "if not exists") {
                let (name, own) = (source.name(after_add + 3).unwrap_or_default(), after_add + 3);
                // Its keys are added even if it is not.
                let is_tangled = source.names().any(|(other, found)| {
                    let is_key = source.is_any(other, &["unique", "key", "references"]);
                    match clause.contains(&other) {
                        true => is_key,
                        false => {
                            other > 2
                                && !source.is(other - 1, "after")
                                && source.dialect.same_column(&found, &name)
                        }
                    }
                });
                forbid(&[(is_tangled, "this ADD COLUMN IF NOT EXISTS")])?;
                match table.is_some_and(|table| table.position(&name).is_ok()) {
                    true => plain.replace(clause, NOTHING),
                    false => plain.replace(after_add..own, ""),
                }
            } else if source.is(at, "comment")
                && source.kind(comment) == Some(Kind::String)
                && clause.end == comment + 1
            {
                let is_long = source.literal(comment)?.chars().count() > MAX_COMMENT_CHARS;
                forbid(&[(is_long, "a comment that is this long")])?;
                plain.replace(clause, NOTHING);
            } else if clauses.len() == 1 && converts_to_default(source, &clause) {
                let mut columns = table.iter().flat_map(|table| table.live_columns());
                let has_others = columns.any(|(_, it)| matches!(it.ty, Type::National { .. }));
                forbid(&[(has_others, "converting NCHAR or NVARCHAR")])?;
                plain.replace(clause, NOTHING);
            }
        }
    }
    plain.has_edits().then(|| Source::whole(&plain.finish(), source.dialect)).transpose()
}

/// MariaDB would find out only after the vote that it cannot keep to ALGORITHM or LOCK, so it is
/// left to choose. Returns the clause's tokens, if one starts here.
fn leave_method_open(binder: &mut Binder, at: usize) -> Option<Range<usize>> {
    const METHODS: [&str; 8] =
        ["default", "copy", "inplace", "nocopy", "instant", "none", "shared", "exclusive"];
    let source = binder.source;
    let method = at + 1 + usize::from(source.is(at + 1, "="));
    if !source.is_any(at, &["algorithm", "lock"]) || !source.is_any(method, &METHODS) {
        return None;
    }
    binder.rewrite.replace(method..method + 1, "DEFAULT");
    Some(at..method + 1)
}

fn converts_to_default(source: &Source, clause: &Range<usize>) -> bool {
    ["character set", "charset"].iter().any(|keyword| {
        ["", " collate utf8mb4_general_ci"].iter().any(|collation| {
            let phrase = format!("convert to {keyword} utf8mb4{collation}");
            source.reads(clause.start, &phrase) && phrase.split(' ').count() == clause.len()
        })
    })
}
