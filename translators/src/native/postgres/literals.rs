//! `'now'`, `'today'` and their kin, which each replica would read from its own clock. They are
//! refused unless their context shows that they are text.

use crate::Result;
use crate::catalog::Catalog;
use crate::native::likeness::Traits;
use crate::native::outline::BEFORE_STATEMENT;
use crate::native::scopes::Scopes;
use crate::native::shape::Shape;
use crate::syntax::{Kind, Source};
use crate::value::time;

/// `typed` has the positions of literals whose type the binder knows.
pub(super) fn screen(source: &Source, typed: &[usize], catalog: &Catalog) -> Result<()> {
    let mut scopes = None;
    for at in (0..source.len()).filter(|at| {
        matches!(source.kind(*at), Some(Kind::String | Kind::ExoticString)) && !typed.contains(at)
    }) {
        let literal = source.literal(at)?;
        let is_prefixed = source.kind(at) == Some(Kind::ExoticString);
        let text =
            literal.split_once('\'').filter(|_| is_prefixed).map_or(&*literal, |(_, text)| text);
        if !time::reads_the_clock(text) {
            continue;
        }
        let known = match &scopes {
            Some(known) => known,
            None => scopes.insert(Scopes::new(source, catalog)?),
        };
        if !is_text(known, at) {
            return Err(time::moving_time(text));
        }
    }
    Ok(())
}

fn is_text(scopes: &Scopes, at: usize) -> bool {
    const OPERATORS: [&str; 7] = ["||", "->", "->>", "like", "ilike", "~", "?"];
    const FUNCTIONS: [&str; 10] = [
        "lower",
        "upper",
        "concat",
        "concat_ws",
        "replace",
        "format",
        "length",
        "enum",
        "json_build_object",
        "jsonb_build_object",
    ];
    let (source, before) = (scopes.source, at.wrapping_sub(1));
    let is_text_type = |at: usize| Traits::read(source, at, &scopes.catalog.notes).0.is_text;
    if source.is(at + 1, "::") {
        let after = Traits::read(source, at + 2, &scopes.catalog.notes).1;
        return is_text_type(at + 2) && !source.is(after, "::");
    }
    let is_text_column = |at: usize| {
        source.name(at).is_some()
            && !source.is(at.wrapping_sub(1), "::")
            && scopes.resolve(at).is_some_and(|found| found.traits.is_text)
    };
    let is_listed = source.is_any(before, &["(", ","]) && source.is_any(at + 1, &[")", ","]);
    let opening = (0..at).rfind(|start| source.skip(*start) > at);
    let in_list = |opening: usize| {
        let word = opening.wrapping_sub(1);
        source.is_any(word, &FUNCTIONS) && !source.is(source.skip(opening), "::")
            || source.is(word, "in")
                && is_text_column(
                    word.wrapping_sub(1 + usize::from(source.is(word.wrapping_sub(1), "not"))),
                )
            || inserted_column(scopes, opening, at).is_some_and(|traits| traits.is_text)
    };
    let is_default = source.is(before, "default") && {
        let start = opening.map_or(3, |opening| opening + 1);
        let column = source
            .level(start)
            .take_while(|comma| *comma < at)
            .filter(|comma| source.is(*comma, ","))
            .last();
        let name = (column.map_or(start, |comma| comma + 1)..at)
            .find(|at| !source.is_any(*at, &["add", "column"]));
        name.is_some_and(|name| is_text_type(name + 1))
    };
    let is_shown = source.is(0, "select")
        && scopes.query_at(0).is_some_and(|query| query.branches.len() == 1)
        && scopes.select_at(0).is_some_and(|select| {
            select.items.iter().any(|item| source.unlabelled(item) == (at..at + 1))
        });
    let is_message = source.is(at.wrapping_sub(2), "raise")
        && source.is_any(at.wrapping_sub(3), &BEFORE_STATEMENT);
    source.is_any(before, &OPERATORS)
        || source.is_any(at + 1, &OPERATORS)
        || source.is_any(before, &["=", "<>", "!="]) && is_text_column(at.wrapping_sub(2))
        || is_listed && opening.is_some_and(in_list)
        || source.is(0, "comment")
        || source.reads(0, "alter type")
        || is_default
        || is_shown
        || is_message
        || is_one_of_texts(source, at)
}

/// The column that a value in this row of VALUES goes to.
fn inserted_column(scopes: &Scopes, row: usize, at: usize) -> Option<Traits> {
    let source = scopes.source;
    let insert = (0..row).rfind(|at| source.reads(*at, "insert into"))?;
    let values = source
        .clause(insert..row, &["values", "select", ";"])
        .filter(|at| source.is(*at, "values"))?;
    source
        .level(values + 1)
        .step_by(2)
        .take_while(|at| source.is(*at, "("))
        .find(|at| *at == row)?;
    let table = source.name(insert + 2 + 2 * usize::from(source.is(insert + 3, ".")))?;
    let shape = Shape::of(&table, scopes.catalog, source.dialect);
    let index = source.items(row + 1, &[]).iter().position(|value| value.start == at)?;
    let column =
        match source.level(insert).take_while(|at| *at < values).find(|at| source.is(*at, "(")) {
            Some(list) => shape
                .find(&source.name(source.items(list + 1, &[]).get(index)?.start)?, source.dialect),
            None => shape.columns.get(index).filter(|_| shape.rest.is_none()),
        };
    Some(column?.traits)
}

/// Whether it is a result of a CASE that only has literals for results, and so gives text.
fn is_one_of_texts(source: &Source, at: usize) -> bool {
    let Some(case) = (0..at).rfind(|at| source.is(*at, "case")) else { return false };
    let end = source.until(case + 1, &["end", "case"]);
    let results = source
        .level(case)
        .take_while(|at| *at < end)
        .filter(|at| source.is_any(*at, &["then", "else"]));
    let results = Vec::from_iter(results.map(|word| word + 1));
    let is_literal = |at: &usize| {
        (source.kind(*at) == Some(Kind::String) || source.is(*at, "null"))
            && source.is_any(at + 1, &["when", "else", "end"])
    };
    source.is(end, "end")
        && !source.is(end + 1, "::")
        && results.contains(&at)
        && results.iter().all(is_literal)
}
