//! Specimens that are one step smaller than another.
//!
//! No grammar is known here but brackets. Any run of tokens at one level may be dropped or made a
//! constant, and any bracket may take the place of one around it.

use std::cmp::Reverse;
use std::ops::Range;
use std::sync::Arc;

use super::{KeyKind, Slice, Specimen, spelled};
use crate::Result;
use crate::syntax::{Kind, Source};

/// A level with more parts than this is first cut only at commas and the like.
const MAX_PARTS: usize = 48;
/// A run that starts or ends at one of these is likely to be a whole clause or operand.
const JOINTS: [&str; 33] = [
    ",",
    "select",
    "distinct",
    "from",
    "where",
    "group",
    "having",
    "order",
    "limit",
    "offset",
    "union",
    "intersect",
    "except",
    "all",
    "left",
    "right",
    "full",
    "inner",
    "cross",
    "join",
    "on",
    "and",
    "or",
    "not",
    "case",
    "when",
    "then",
    "else",
    "end",
    "with",
    "set",
    "returning",
    "as",
];

/// No more edits of one statement are tried.
const MAX_EDITS: usize = 100_000;

/// Tokens, and what takes their place.
type Edit = (Range<usize>, Filler);

#[derive(Clone)]
enum Filler {
    Tokens(Range<usize>),
    Text(Arc<str>),
}

impl Filler {
    fn text<'t>(&'t self, source: &'t Source) -> &'t str {
        match self {
            Self::Tokens(tokens) => source.slice(tokens.clone()),
            Self::Text(text) => text,
        }
    }
}

impl Specimen {
    /// Texts that are shorter than this statement, the shortest first.
    pub fn shortenings(&self, index: usize) -> Result<impl Iterator<Item = String> + use<>> {
        let (source, mut edits) =
            (Source::whole(&self.statements[index], self.dialect)?, Vec::new());
        let tables = self.tables.iter().map(|table| spelled(&table.name, self.dialect));
        let tables = Vec::from_iter(tables.map(|name| Filler::Text(name.into())));
        cut_runs(&source, 0, &mut edits);
        for group in groups(&source) {
            if edits.len() < MAX_EDITS {
                cut_runs(&source, group.start + 1, &mut edits);
                replace_group(&source, group, &tables, &mut edits);
            }
        }
        let saving = |(tokens, filler): &Edit| {
            source.slice(tokens.clone()).len().saturating_sub(filler.text(&source).len())
        };
        edits.retain(|edit| saving(edit) > 0);
        edits.sort_by_key(|edit| Reverse(saving(edit)));
        Ok(edits
            .into_iter()
            .map(move |(tokens, filler)| source.edited(tokens, filler.text(&source))))
    }

    /// Each lacks one table, view, key, column or constraint.
    pub fn simpler_schemas(&self) -> Vec<Self> {
        let mut all = Vec::new();
        all.extend((0..self.views.len()).map(|at| self.edit(|it| drop(it.views.remove(at)))));
        all.extend((0..self.tables.len()).map(|at| self.edit(|it| drop(it.tables.remove(at)))));
        for (at, table) in self.tables.iter().enumerate() {
            all.extend(table.simpler().into_iter().map(|new| self.edit(|it| it.tables[at] = new)));
        }
        // A name that is not a scratch table's could be one of the application's.
        all.retain(|it| self.relations().all(|name| it.has(name) || !it.names(name)));
        all
    }

    /// Without the tables, views and columns that no statement names.
    pub fn trimmed(&self) -> Self {
        let has_star = self.statements.iter().any(|sql| sql.replace("(*)", "").contains('*'));
        self.edit(|it| {
            it.views.retain(|(name, _)| self.names(name));
            it.tables.retain(|table| self.names(&table.name));
            for table in it.tables.iter_mut().filter(|_| !has_star) {
                let unnamed = table.columns.iter().filter(|column| !self.names(&column.name));
                for name in Vec::from_iter(unnamed.map(|column| column.name.clone())) {
                    table.drop_column(&name);
                }
            }
        })
    }

    #[must_use]
    pub fn edit(&self, change: impl FnOnce(&mut Self)) -> Self {
        let mut copy = self.clone();
        change(&mut copy);
        copy
    }

    fn has(&self, relation: &String) -> bool {
        self.relations().any(|own| own == relation)
    }

    fn names(&self, name: &str) -> bool {
        let texts = self.statements.iter().chain(self.views.iter().map(|(_, sql)| sql));
        let mut sources = texts.filter_map(|sql| Source::whole(sql, self.dialect).ok());
        sources.any(|source| source.names().any(|(_, own)| self.dialect.same_column(&own, name)))
    }
}

impl Slice {
    fn simpler(&self) -> Vec<Self> {
        let mut all = Vec::new();
        let mut add = |change: &dyn Fn(&mut Self)| {
            let mut copy = self.clone();
            change(&mut copy);
            all.extend((copy != *self).then_some(copy));
        };
        add(&|it| it.keys.clear());
        add(&|it| it.checks.clear());
        add(&|it| it.columns.iter_mut().for_each(|column| column.default = None));
        add(&|it| it.columns.iter_mut().for_each(|column| column.not_null = false));
        self.columns.iter().for_each(|column| add(&|it| it.drop_column(&column.name)));
        (0..self.keys.len()).for_each(|at| add(&|it| drop(it.keys.remove(at))));
        all
    }

    /// Does nothing to the last one.
    fn drop_column(&mut self, name: &str) {
        if self.columns.len() > 1 {
            self.columns.retain(|column| column.name != name);
            self.checks.retain(|check| !check.contains(name));
            for key in self.keys.iter_mut().filter(|key| key.columns.iter().any(|it| it == name)) {
                key.columns.retain(|column| column != name);
                key.kind = KeyKind::Index;
            }
            self.keys.retain(|key| !key.columns.is_empty());
        }
    }
}

/// Each pair of brackets, with what is between them.
pub(super) fn groups(source: &Source) -> impl Iterator<Item = Range<usize>> {
    let all = (0..source.len()).filter(|at| source.is(*at, "(")).map(|at| at..source.skip(at));
    all.filter(|group| group.len() > 2)
}

fn replace_group(source: &Source, group: Range<usize>, tables: &[Filler], edits: &mut Vec<Edit>) {
    let inside = Filler::Tokens(group.start + 1..group.end - 1);
    edits.extend([(0..source.len(), inside.clone()), (group.clone(), inside)]);
    let before = group.start.wrapping_sub(1);
    if source.is(group.start + 1, "select") {
        edits.extend(tables.iter().map(|table| (group.clone(), table.clone())));
    } else if source.kind(before) == Some(Kind::Word) && !source.is_any(before, &JOINTS) {
        let arguments = source.items(group.start + 1, &["as"]).into_iter();
        edits.extend(arguments.map(|argument| (before..group.end, Filler::Tokens(argument))));
    }
    let inner = groups(source).filter(|it| it.start > group.start && it.end < group.end);
    edits.extend(inner.map(|inner| (group.clone(), Filler::Tokens(inner))));
}

fn cut_runs(source: &Source, start: usize, edits: &mut Vec<Edit>) {
    let touches = |at: usize, words: &[&str]| {
        source.is_any(at, words) || source.is_any(at.wrapping_sub(1), words)
    };
    let mut cuts = Vec::from_iter(source.level(start).filter(|at| !touches(*at, &["."])));
    if cuts.len() > MAX_PARTS {
        cuts.retain(|at| touches(*at, &JOINTS));
        cuts = cuts.iter().copied().step_by(cuts.len().div_ceil(2 * MAX_PARTS).max(1)).collect();
    }
    cuts.push(source.until(start, &[]));
    let [nothing, constants @ ..] = ["", "1", "TRUE", "NULL"].map(|text| Filler::Text(text.into()));
    for (index, from) in cuts.iter().copied().enumerate() {
        let starts_operand = !source.ends_operand(from.wrapping_sub(1))
            && (!source.is_any(from, &JOINTS) || source.is_any(from, &["case", "not"]));
        // `x AS y` is worth its two letters.
        for to in cuts[index + 1..].iter().copied().filter(|to| !source.is(to - 1, "as")) {
            edits.push((from..to, nothing.clone()));
            if starts_operand && source.ends_operand(to - 1) {
                edits.extend(constants.iter().map(|constant| (from..to, constant.clone())));
            }
        }
    }
}
