//! What a FROM clause brings in, from tokens alone.

use std::ops::Range;

use crate::syntax::{Kind, Source};

const JOINING: [&str; 11] = [
    ",",
    "on",
    "using",
    "join",
    "inner",
    "left",
    "right",
    "full",
    "cross",
    "natural",
    "straight_join",
];
const NO_ALIAS: &str = "where group having window order limit offset fetch for lock into set returning \
    use force ignore partition tablesample with union intersect except loop";

/// What FROM brings in under one name.
#[derive(Clone, Debug)]
pub(crate) struct Item {
    pub(super) origin: Origin,
    /// With its alias, and without LATERAL.
    pub(super) tokens: Range<usize>,
    /// The position of its own name, after any schema.
    pub(super) name: usize,
    /// The position of the name that it goes by.
    pub(super) alias: usize,
    /// The names that it gives its first columns.
    pub(super) columns: Vec<usize>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Origin {
    /// A table or view in schema `public`, with its columns' own names.
    Table(String),
    /// The parenthesis of a subquery, or of the query that WITH gives this name.
    Query(usize),
    Function,
    Values,
    Other,
}

impl Source {
    pub(super) fn relations_in(&self, tokens: Range<usize>) -> Vec<Item> {
        let separators = self.level(tokens.start).take_while(|at| *at < tokens.end);
        let starts = separators
            .filter(|at| self.is_any(*at, &[",", "join", "straight_join"]))
            .map(|at| at + 1);
        let starts = std::iter::once(tokens.start).chain(starts).filter(|at| *at < tokens.end);
        starts
            .flat_map(|at| self.relation(at + usize::from(self.is(at, "lateral")), tokens.end))
            .collect()
    }

    fn relation(&self, first: usize, limit: usize) -> Vec<Item> {
        let start = first + usize::from(self.is(first, "only"));
        let name = (start..).step_by(2).find(|at| !self.is(at + 1, ".")).unwrap_or(start);
        let is_group = self.is(start, "(");
        let has_arguments = !is_group && self.is(name + 1, "(");
        let mut after = self.skip(name + usize::from(has_arguments));
        after += if self.reads(after, "with ordinality") { 2 } else { 0 };
        after += usize::from(self.is(after, "as"));
        let has_alias = self.is_alias(after);
        let columns = match has_alias && self.is(after + 1, "(") {
            true => self.items(after + 2, &[]).iter().map(|column| column.start).collect(),
            false => Vec::new(),
        };
        let is_public = name == start
            || name == start + 2 && self.name(start).is_some_and(|schema| schema == "public");
        let inner = (start..).find(|at| !self.is(*at, "(")).unwrap_or(start);
        let origin = match self.name(name) {
            _ if has_arguments => Origin::Function,
            _ if self.reads(start, "( values") => Origin::Values,
            _ if is_group && self.is_any(start + 1, &["select", "with"]) => Origin::Query(start),
            _ if is_group && !has_alias => {
                return self.relations_in(start + 1..self.skip(start) - 1);
            }
            _ if is_group && self.is(inner, "select") => Origin::Query(start),
            _ if self.is(name, "dual") => return Vec::new(),
            _ if name == start
                && let Some(body) = self.definition(name) =>
            {
                Origin::Query(body)
            }
            Some(table) if is_public && columns.is_empty() => Origin::Table(table.into()),
            _ => Origin::Other,
        };
        let end =
            self.level(start).take_while(|at| *at < limit).find(|at| self.is_any(*at, &JOINING));
        let tokens = first..end.unwrap_or(limit).max(first + 1);
        vec![Item { origin, tokens, name, alias: if has_alias { after } else { name }, columns }]
    }

    /// Whether the token after a table is another name for it.
    pub(super) fn is_alias(&self, at: usize) -> bool {
        matches!(self.kind(at), Some(Kind::Word | Kind::QuotedName))
            && !self.is_any(at, &JOINING)
            && !NO_ALIAS.split_ascii_whitespace().any(|word| self.is(at, word))
    }

    /// The parenthesis of the query that WITH gives this name, as seen from here.
    fn definition(&self, at: usize) -> Option<usize> {
        let name = self.name(at);
        (1..at).rev().find_map(|found| {
            if !self.is_any(found - 1, &["with", "recursive", ","]) || self.name(found) != name {
                return None;
            }
            let word = if self.is(found + 1, "(") { self.skip(found + 1) } else { found + 1 };
            let body = (word + 1..).find(|at| !self.is_any(*at, &["not", "materialized"]))?;
            let is_visible = self.is(word, "as")
                && self.is(body, "(")
                && at < self.until(body, &[";"])
                && (at >= self.skip(body) || self.mentions("with recursive"));
            is_visible.then_some(body)
        })
    }

    /// The names that WITH, or CREATE VIEW, gives the columns of the query after this AS.
    pub(super) fn declared_columns(&self, body: usize) -> Vec<usize> {
        let word = (0..body).rfind(|at| !self.is_any(*at, &["not", "materialized"])).unwrap_or(0);
        if !self.reads(word.wrapping_sub(1), ") as") {
            return Vec::new();
        }
        let is_listed = |at: &usize| self.is_any(at.wrapping_sub(1), &["(", ","]);
        let list = (0..word - 1).rev().step_by(2).take_while(is_listed);
        let mut names = Vec::from_iter(list.take_while(|at| self.name(*at).is_some()));
        names.truncate(names.iter().position(|at| self.is(at - 1, "(")).map_or(0, |last| last + 1));
        names.into_iter().rev().collect()
    }
}
