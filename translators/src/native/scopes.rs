//! Which column a name in a statement stands for, and which columns a query gives.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::ops::Range;
use std::rc::Rc;

use super::likeness::{Likeness, Traits};
use super::outline::{Change, Query, Select};
use super::relations::{Item, Origin};
use super::shape::{Column, Shape};
use crate::catalog::Catalog;
use crate::syntax::Source;
use crate::{Dialect, Result, SqlError};

/// Keys are repeated wherever order matters, so their number has to be bounded.
const MAX_CLAUSES: usize = 2000;
/// Each query is read again for every one that it stands in.
const MAX_NESTED_BRACKETS: usize = 500;
/// Of a query that rests on a longer chain of others, nothing is known.
const MAX_CHAINED_QUERIES: usize = 32;
/// MariaDB makes up a name for a column whose text is longer.
pub(super) const MAX_LABEL_BYTES: usize = 64;

pub(crate) struct Scopes<'a> {
    pub(super) source: &'a Source,
    pub(super) catalog: &'a Catalog,
    /// These three are in the order in which they start.
    pub(super) selects: Vec<Select>,
    pub(super) queries: Vec<Query>,
    pub(super) changes: Vec<Change>,
    /// For each SELECT, the one that it stands in.
    parents: Vec<Option<usize>>,
    /// By the position at which a query or an item of FROM starts.
    results: RefCell<HashMap<usize, Rc<Shape>>>,
    shapes: RefCell<HashMap<usize, Rc<Shape>>>,
    depth: Cell<usize>,
}

/// A column that a name stands for.
pub(super) struct Found<'s> {
    pub(super) item: &'s Item,
    pub(super) traits: Traits,
    /// If not, it is only that the item has columns whose names are not known.
    pub(super) is_listed: bool,
}

impl<'a> Scopes<'a> {
    pub(super) fn new(source: &'a Source, catalog: &'a Catalog) -> Result<Self> {
        let too_much = |what: String| {
            SqlError::refused(what, "the shepherd could not tell in time where order matters")
        };
        if source.nesting() > MAX_NESTED_BRACKETS {
            return Err(too_much(format!("nesting more than {MAX_NESTED_BRACKETS} deep")));
        }
        let is_clause = |at: &usize| source.is_any(*at, &["from", "update"]);
        if (0..source.len()).filter(is_clause).count() > MAX_CLAUSES {
            return Err(too_much(format!("a statement with more than {MAX_CLAUSES} queries")));
        }
        let (selects, mut open) = (source.selects(), Vec::<usize>::new());
        let parent = |(index, select): (usize, &Select)| {
            while open.pop_if(|outer| selects[*outer].tokens.end <= select.tokens.start).is_some() {
            }
            let parent = open.last().copied();
            open.push(index);
            parent
        };
        Ok(Self {
            parents: selects.iter().enumerate().map(parent).collect(),
            source,
            catalog,
            selects,
            queries: source.queries(),
            changes: source.changes(),
            results: RefCell::default(),
            shapes: RefCell::default(),
            depth: Cell::new(0),
        })
    }

    /// The SELECTs that a position stands in, from the innermost outwards.
    pub(super) fn enclosing(&self, at: usize) -> impl Iterator<Item = &Select> {
        let begun = self.selects.partition_point(|select| select.tokens.start <= at);
        std::iter::successors(begun.checked_sub(1), |index| self.parents[*index])
            .map(|index| &self.selects[index])
            .filter(move |select| select.tokens.contains(&at))
    }

    pub(super) fn select_at(&self, at: usize) -> Option<&Select> {
        self.enclosing(at).next().filter(|select| select.tokens.start == at)
    }

    pub(super) fn query_at(&self, at: usize) -> Option<&Query> {
        let index = self.queries.binary_search_by_key(&at, |query| query.tokens.start).ok()?;
        Some(&self.queries[index])
    }

    /// The query in this parenthesis, after any WITH.
    pub(super) fn query_in(&self, opening: usize) -> Option<&Query> {
        let mut starts = self.source.level(opening + 1);
        let start = starts.find(|at| {
            self.query_at(*at).is_some()
                || self.source.is_any(*at, &["insert", "update", "delete", "values"])
        });
        self.query_at(start?)
    }

    /// The query of which this SELECT is a branch, or all.
    pub(super) fn query_of(&self, select: &Select) -> Option<&Query> {
        let at = select.tokens.start;
        let begun = self.queries.partition_point(|query| query.tokens.start <= at);
        self.queries[..begun].iter().rfind(|query| query.tokens.contains(&at))
    }

    pub(super) fn change_around(&self, at: usize) -> Option<&Change> {
        self.changes.iter().rfind(|change| change.tokens.contains(&at))
    }

    /// The items that a name here could belong to, scope by scope from the innermost outwards.
    fn visible(&self, at: usize) -> impl Iterator<Item = Vec<&Item>> {
        let changed = self.change_around(at).map(|change| change.items().collect());
        let scopes = self.enclosing(at).map(|select| Vec::from_iter(&select.from)).chain(changed);
        scopes.map(move |items| {
            let is_earlier = |item: &&Item| !item.tokens.contains(&at);
            items.into_iter().take_while(is_earlier).collect()
        })
    }

    /// `at` is the last token of the name. It may be the `*` after an alias.
    pub(super) fn resolve(&self, at: usize) -> Option<Found<'_>> {
        let source = self.source;
        let qualifier =
            source.name(at.wrapping_sub(2)).filter(|_| source.is(at.wrapping_sub(1), "."));
        let name = source.name(at).unwrap_or_default();
        self.visible(at).find_map(|mut items| {
            items.retain(|item| qualifier.is_none() || source.name(item.alias) == qualifier);
            let listed = items.iter().find_map(|item| {
                let traits = self.shape(item).find(&name, source.dialect)?.traits;
                Some(Found { item, traits, is_listed: true })
            });
            let unlisted = items.iter().filter_map(|item| {
                let shape = self.shape(item);
                let is_whole_row = source.is(at, "*") || source.name(item.alias) == source.name(at);
                let likeness = if is_whole_row { shape.likeness() } else { shape.rest? };
                Some(Found { item, traits: likeness.into(), is_listed: is_whole_row })
            });
            listed.or_else(|| unlisted.max_by_key(|found| found.traits.likeness))
        })
    }

    /// Whether these tokens may name a column of a query that they stand in.
    pub(super) fn reach_out(&self, tokens: Range<usize>) -> bool {
        let source = self.source;
        tokens.clone().any(|at| {
            let is_name = source.name(at).is_some() && !source.is_any(at + 1, &[".", "("]);
            let is_outer = |found: Found| {
                !tokens.contains(&found.item.tokens.start)
                    && (found.is_listed || source.is(at.wrapping_sub(1), "."))
            };
            (is_name || source.reads(at.wrapping_sub(1), ". *"))
                && !source.is_any(at.wrapping_sub(1), &["from", "join", "as"])
                && self.resolve(at).is_some_and(is_outer)
        })
    }

    pub(super) fn shape(&self, item: &Item) -> Rc<Shape> {
        self.remembered(&self.shapes, item.tokens.start, || {
            let source = self.source;
            let shape = match item.origin {
                Origin::Query(body) => {
                    let mut shape = Shape::clone(&self.result_in(body))
                        .renamed(source, &source.declared_columns(body));
                    if body != item.name && source.is_any(source.skip(body), &["search", "cycle"]) {
                        shape.extend(&Shape::open(Likeness::Exact));
                    }
                    shape
                }
                Origin::Function => Shape::open(self.call(item.name)),
                Origin::Values => self.values(item.name + 1),
                Origin::Table(ref name) => Shape::of(name, self.catalog, source.dialect),
                Origin::Other => match source.name(item.name) {
                    Some(name) => Shape::noted(&name, self.catalog),
                    None => Shape::open(Likeness::Unknown),
                },
            };
            shape.renamed(source, &item.columns)
        })
    }

    /// What the query in this parenthesis gives.
    pub(super) fn result_in(&self, opening: usize) -> Rc<Shape> {
        match self.query_in(opening) {
            Some(query) => self.result(query),
            None if self.source.is(opening + 1, "values") => self.values(opening + 1).into(),
            None => Shape::open(Likeness::Unknown).into(),
        }
    }

    pub(super) fn result(&self, query: &Query) -> Rc<Shape> {
        let start = query.tokens.start;
        self.remembered(&self.results, start, || {
            let mut shape = self.branch(query.branches[0].start);
            // A recursive branch sees the columns of the first.
            self.results.borrow_mut().insert(start, shape.clone().into());
            for branch in query.branches[1..].iter() {
                shape.unite(&self.branch(branch.start));
            }
            shape
        })
    }

    fn branch(&self, start: usize) -> Shape {
        match self.select_at(start) {
            Some(select) => self.outputs(select),
            None if self.source.is(start, "values") => self.values(start),
            None => Shape::clone(&self.result_in(start)),
        }
    }

    pub(super) fn outputs(&self, select: &Select) -> Shape {
        let (source, mut shape) = (self.source, Shape::default());
        if select.items.is_empty() {
            select.from.iter().for_each(|item| shape.extend(&self.shape(item)));
        }
        for item in &select.items {
            if source.is(item.end - 1, "*") {
                let starred = self.starred(select, item);
                starred.iter().for_each(|item| shape.extend(&self.shape(item)));
                let merges = item.len() == 1
                    && source.clause(select.tokens.clone(), &["using", "natural"]).is_some();
                if starred.is_empty() || merges {
                    shape.extend(&Shape::open(if merges {
                        Likeness::Exact
                    } else {
                        Likeness::Unknown
                    }));
                }
                continue;
            }
            let (value, text) = (source.unlabelled(item), source.slice(item.clone()));
            let column = self.resolve(value.end - 1).filter(|_| source.is_column(&value));
            let is_own_label = source.dialect == Dialect::Mysql
                && text.len() <= MAX_LABEL_BYTES
                && source.is(item.start + 1, "(");
            shape.columns.push(Column {
                name: source.label(item).or(is_own_label.then(|| text.into())).unwrap_or_default(),
                traits: column.map_or_else(|| self.likeness(value).into(), |found| found.traits),
            });
        }
        shape
    }

    /// The items whose columns a `*` stands for.
    pub(super) fn starred<'s>(&self, select: &'s Select, star: &Range<usize>) -> Vec<&'s Item> {
        let is_meant = |item: &&Item| {
            star.len() == 1
                || self.source.name(item.alias) == self.source.name(star.end.wrapping_sub(3))
        };
        select.from.iter().filter(is_meant).collect()
    }

    fn values(&self, keyword: usize) -> Shape {
        let source = self.source;
        let rows = source.level(keyword + 1).step_by(2).take_while(|at| source.is(*at, "("));
        let row = |opening: usize| {
            let column = |(index, value): (usize, Range<usize>)| Column {
                name: match source.dialect {
                    Dialect::Postgres => format!("column{}", index + 1),
                    Dialect::Mysql => String::new(),
                },
                traits: self.likeness(value).into(),
            };
            let columns = source.items(opening + 1, &[]).into_iter().enumerate().map(column);
            Shape { columns: columns.collect(), ..Shape::default() }
        };
        let unite = |mut all: Shape, row: Shape| {
            all.unite(&row);
            all
        };
        rows.map(row).reduce(unite).unwrap_or_default()
    }

    fn remembered(
        &self,
        known: &RefCell<HashMap<usize, Rc<Shape>>>,
        at: usize,
        work_out: impl FnOnce() -> Shape,
    ) -> Rc<Shape> {
        if let Some(shape) = known.borrow().get(&at) {
            return shape.clone();
        }
        // It stands in if the answer turns out to rest on itself.
        let mut shape = Rc::new(Shape::open(Likeness::Unknown));
        known.borrow_mut().insert(at, shape.clone());
        if self.depth.replace(self.depth.get() + 1) < 2 * MAX_CHAINED_QUERIES {
            shape = work_out().bounded().into();
        }
        self.depth.set(self.depth.get() - 1);
        known.borrow_mut().insert(at, shape.clone());
        shape
    }
}

impl Change {
    pub(super) fn items(&self) -> impl Iterator<Item = &Item> {
        self.target.1.iter().chain(self.joined.iter().flat_map(|(_, items)| items))
    }
}
