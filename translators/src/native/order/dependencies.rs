//! The columns that have one value in each group of a query, though they are not grouped on.

use std::collections::BTreeSet;
use std::ops::Range;

use super::Sorter;
use crate::native::outline::Select;
use crate::native::relations::{Item, Origin};
use crate::syntax::Kind;

/// Each condition is read again for every table that is found to have one row in a group.
const MAX_CONDITIONS: usize = 200;

/// The position of an item of FROM, and one of its columns in lower case.
type Column = (usize, String);

#[derive(Default)]
pub(super) struct Determined {
    /// Those of which a group has one row, by position.
    items: BTreeSet<usize>,
    /// Those that are equal throughout a group.
    columns: BTreeSet<Column>,
}

/// An equality that each row passes.
struct Equality {
    column: Column,
    /// What has to be determined for it to determine the column.
    needs: Vec<Column>,
}

impl Determined {
    pub(super) fn has_item(&self, item: &Item) -> bool {
        self.items.contains(&item.tokens.start)
    }

    pub(super) fn has_column(&self, item: &Item, name: &str) -> bool {
        self.has(&(item.tokens.start, name.to_lowercase()))
    }

    fn has(&self, column: &Column) -> bool {
        self.items.contains(&column.0) || self.columns.contains(column)
    }
}

impl Sorter<'_, '_> {
    pub(super) fn determined(&self, select: &Select, keys: &[Range<usize>]) -> Determined {
        let columns = keys.iter().filter_map(|key| self.column(select, key)).collect();
        let (mut known, equalities) =
            (Determined { columns, ..Determined::default() }, self.equalities(select));
        loop {
            let size = known.items.len() + known.columns.len();
            for equality in &equalities {
                if equality.needs.iter().all(|column| known.has(column)) {
                    known.columns.insert(equality.column.clone());
                }
            }
            for item in &select.from {
                let is_known =
                    |key: &Vec<String>| key.iter().all(|name| known.has_column(item, name));
                if self.unique_keys(item).iter().any(is_known) {
                    known.items.insert(item.tokens.start);
                }
            }
            if known.items.len() + known.columns.len() == size {
                return known;
            }
        }
    }

    /// Those that no NULL gets around.
    fn unique_keys(&self, item: &Item) -> Vec<Vec<String>> {
        let (catalog, name) =
            (self.scopes.catalog, self.source.name(item.name).unwrap_or_default());
        let is_public = matches!(item.origin, Origin::Table(_));
        if !is_public && (item.origin != Origin::Other || !item.columns.is_empty()) {
            return Vec::new();
        }
        let Some(table) = catalog.find(&name).filter(|_| is_public) else {
            let outlined =
                catalog.native.get(&*name).filter(|_| is_public).map(|outline| &outline.key);
            let keys = outlined.into_iter().chain(catalog.notes.wiring.primary_keys.get(&*name));
            return keys.filter(|key| !key.is_empty()).cloned().collect();
        };
        let columns = table.unique_keys().map(|key| key.columns.iter().map(|at| table.column(*at)));
        let keys = columns.filter(|key| key.len() > 0 && key.clone().all(|column| column.not_null));
        keys.map(|key| key.map(|column| column.name.clone()).collect()).collect()
    }

    /// The column of this SELECT's own FROM that the tokens name.
    fn column(&self, select: &Select, tokens: &Range<usize>) -> Option<Column> {
        let last = tokens.clone().next_back().filter(|_| self.source.is_column(tokens))?;
        let item = self.scopes.resolve(last)?.item;
        let name = self.source.name(last)?.to_lowercase();
        select.from.iter().any(|own| own.tokens == item.tokens).then_some((item.tokens.start, name))
    }

    fn equalities(&self, select: &Select) -> Vec<Equality> {
        const JOINS: [&str; 7] =
            [",", "join", "inner", "left", "cross", "natural", "straight_join"];
        let (source, mut found) = (self.source, self.conjuncts(select, select.filter.clone()));
        let end = select.filter.start - usize::from(!select.filter.is_empty());
        let level = Vec::from_iter(source.level(select.tokens.start).take_while(|at| *at < end));
        let is_join = |at: usize, words: &[&str]| {
            source.is_any(at, words)
                && !(source.is_any(at, &["left", "right"]) && source.is(at + 1, "("))
        };
        if level.iter().any(|at| is_join(*at, &["right", "full"])) {
            return found;
        }
        for (index, item) in select.from.iter().enumerate().skip(1) {
            let (start, word) = (item.tokens.start, item.tokens.end);
            if !level.contains(&start) {
                continue;
            }
            let stop = level.iter().find(|at| **at > word && is_join(**at, &JOINS));
            let condition = word + 1..stop.copied().unwrap_or(end);
            let mut own = match source.raw(word).to_lowercase().as_str() {
                "on" => self.conjuncts(select, condition.clone()),
                "using" if index == 1 => self.shared_columns([&select.from[0], item], word + 1),
                _ => Vec::new(),
            };
            // Rows that fail an outer join's condition are kept, with NULL for this item.
            if source.is_any(start.wrapping_sub(2), &["left", "outer"]) {
                let named = condition
                    .clone()
                    .filter(|at| source.name(*at).is_some() && !source.is_any(at + 1, &[".", "("]));
                let named = named.filter_map(|at| self.column(select, &(at..at + 1)));
                let others = Vec::from_iter(named.filter(|column| column.0 != start));
                own.retain(|equality| equality.column.0 == start);
                own.iter_mut().for_each(|equality| equality.needs.extend(others.clone()));
            }
            found.extend(own);
        }
        found.truncate(MAX_CONDITIONS);
        found
    }

    fn shared_columns(&self, items: [&Item; 2], list: usize) -> Vec<Equality> {
        let source = self.source;
        let names =
            source.items(list + 1, &[]).into_iter().filter_map(|name| source.name(name.start));
        let alike = names.filter(|name| {
            let [a, b] =
                items.map(|item| Some(self.scopes.shape(item).find(name, source.dialect)?.traits));
            a.is_some() && a == b
        });
        let pairs = alike.map(|name| items.map(|item| (item.tokens.start, name.to_lowercase())));
        let each_way = pairs.flat_map(|[a, b]| [(a.clone(), b.clone()), (b, a)]);
        each_way.map(|(column, other)| Equality { column, needs: vec![other] }).collect()
    }

    /// The equalities among the parts of a condition that AND joins.
    fn conjuncts(&self, select: &Select, tokens: Range<usize>) -> Vec<Equality> {
        let source = self.source;
        let level = Vec::from_iter(source.level(tokens.start).take_while(|at| *at < tokens.end));
        if level.iter().any(|at| source.is_any(*at, &["or", "||", "xor", "case"])) {
            return Vec::new();
        }
        let (mut found, mut is_bound) = (Vec::new(), false);
        for part in level.split(|at| source.is(*at, "and")).take(MAX_CONDITIONS) {
            // What follows the AND of BETWEEN is no condition.
            if std::mem::replace(&mut is_bound, part.iter().any(|at| source.is(*at, "between"))) {
                continue;
            }
            let (Some(&first), Some(&last)) = (part.first(), part.last()) else { continue };
            if first == last && source.is(first, "(") && !source.is(first + 1, "select") {
                found.extend(self.conjuncts(select, first + 1..source.skip(first) - 1));
            } else if let Some(&sign) = part.iter().find(|at| source.is(**at, "=")) {
                let [left, right] = [first..sign, sign + 1..source.skip(last)];
                found.extend(self.equality(select, &left, &right));
                found.extend(self.equality(select, &right, &left));
            }
        }
        found
    }

    /// Many texts are equal to one number, so both sides have to be of one kind.
    fn equality(
        &self,
        select: &Select,
        own: &Range<usize>,
        other: &Range<usize>,
    ) -> Option<Equality> {
        let column = self.column(select, own)?;
        let traits = |tokens: &Range<usize>| Some(self.scopes.resolve(tokens.end - 1)?.traits);
        let needs = match self.source.kind(other.start).filter(|_| other.len() == 1) {
            Some(Kind::String) => Vec::new(),
            Some(Kind::Number) if traits(own)?.is_integer => Vec::new(),
            _ => vec![self.column(select, other).filter(|_| traits(own) == traits(other))?],
        };
        Some(Equality { column, needs })
    }
}
