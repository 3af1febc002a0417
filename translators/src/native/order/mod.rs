//! Makes a statement that is not understood give the same on replicas that hold their rows in
//! different orders and plan differently, by editing its text. What no edit can settle is refused.
//!
//! A row is identified by its primary key where that is known, and otherwise by all its columns:
//! rows that tie on those can stand for one another. Rows that come in one order everywhere, as a
//! function's do, are left in that order.
//!
//! A routine is edited by what is known of the tables and routines that it names, and again when
//! that [changes](super::definitions).

mod calls;
mod changes;
mod dependencies;
mod draws;
mod equals;
mod keys;
mod queries;
mod unsettled;

use std::collections::BTreeSet;
use std::ops::Range;

pub(super) use self::equals::Pick;
pub(super) use self::keys::Keys;
use super::ORDER_DECIDES;
use super::outline::{Change, Order, Query, Select};
use super::relations::Item;
use super::scopes::Scopes;
use super::shape::Shape;
use crate::catalog::Catalog;
use crate::syntax::{Rewrite, Source};
use crate::{Result, SqlError};

/// How a vendor's SQL says what is needed here.
pub(crate) trait Spelling {
    /// What identifies a row. With `is_direct`, the item is certain to stay the table that it is.
    fn identify(&self, item: &Item, scopes: &Scopes, is_direct: bool) -> Option<Keys>;
    /// One text that differs if any of these does.
    fn joined(&self, keys: &[String]) -> String;
    fn is_aggregate(&self, name: &str) -> bool;
    /// Whether this aggregate's result shows the order of its rows.
    fn collects(&self, name: &str) -> bool;
    /// Whether this aggregate's rounding, on floats, depends on the order of its rows.
    fn accumulates(&self, name: &str) -> bool;
    fn is_random(&self, name: &str) -> bool;
    /// What stands for a call of a random function, given a text to derive its value from.
    fn random(&self, name: &str, key: &str, place: Place) -> Option<String>;
    /// What follows a subquery's ORDER BY, so that the query around it takes its rows in that order.
    fn fence(&self) -> &'static str;
    /// The select list of such a subquery. `None` if this SELECT would lose the order all the same.
    fn input_columns(&self, sorter: &Sorter, select: &Select) -> Option<&'static str>;
    /// Has an UPDATE or DELETE of one table visit its rows in the order of `keys`.
    fn visit_in_order(&self, sorter: &mut Sorter, change: &Change, keys: &[String]);
    /// Gives set operations a total order. Returns whether it could.
    fn sort_compound(&self, sorter: &mut Sorter, query: &Query) -> Result<bool>;
    /// Has every replica make the same of these picks. Returns those for which it could not.
    fn settle(&self, sorter: &mut Sorter, select: &Select, picks: &[Pick]) -> Result<Vec<Pick>>;
    /// The same, for set operations that keep one of several equal rows. Returns whether it could.
    fn settle_compound(&self, sorter: &mut Sorter, query: &Query) -> Result<bool>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Place {
    Read,
    Write,
    View,
    Routine,
}

/// An edit, with the position at which its SELECT or item starts. None is made twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Step {
    /// The SELECT gets a total order, when its query is come to.
    Sort(usize),
    /// The same for a query, with all its branches.
    SortWhole(usize),
    /// Its first item of FROM is replaced by that item's rows in order.
    SortInput(usize),
    /// A subquery in its WHERE is kept from becoming a join, which could change the order.
    Fence(usize),
    /// The item gets a column that counts its rows.
    Number(usize),
    /// See [`Sorted::visits`].
    KeepOrder,
}

pub(crate) struct Sorter<'r, 'a> {
    pub(super) rewrite: &'r mut Rewrite<'a>,
    pub(super) scopes: &'r Scopes<'r>,
    pub(super) source: &'a Source,
    pub(super) place: Place,
    pub(super) sorted: Sorted,
    spelling: &'r dyn Spelling,
    /// All that starts after this position has been edited.
    position: usize,
    /// How many tokens have been read again for the sake of calls.
    work: usize,
    taken: BTreeSet<Step>,
    /// The branches and queries that have their order.
    done: BTreeSet<Step>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Sorted {
    /// The order of the statement's result is total.
    pub(super) result: bool,
    /// It relies on PostgreSQL's planner to visit each row, and in order.
    pub(super) visits: bool,
    /// Of the query that makes a view or fills a new table.
    pub(super) shape: Option<Shape>,
    /// The result columns in which replicas may show different ones of equal texts.
    pub(super) folded: Vec<usize>,
    /// Why replicas could show different answers, when the view is read or the routine is run.
    pub(super) unsettled: Option<SqlError>,
    draws: bool,
    varies_in_value: bool,
}

pub(super) fn sort(
    rewrite: &mut Rewrite,
    catalog: &Catalog,
    spelling: &dyn Spelling,
    place: Place,
) -> Result<Sorted> {
    let scopes = Scopes::new(rewrite.source, catalog)?;
    Sorter::new(rewrite, &scopes, spelling, place).run()
}

/// Whether a statement that the binder understands still needs more than its tie-breakers.
pub(super) fn is_swayed(source: &Source, catalog: &Catalog, spelling: &dyn Spelling) -> bool {
    let place = if source.is_any(0, &["select", "with", "("]) { Place::Read } else { Place::Write };
    source.mentions("select")
        && source.mentions("from")
        && Scopes::new(source, catalog).is_ok_and(|scopes| {
            Sorter::new(&mut Rewrite::new(source), &scopes, spelling, place).picks_among_equals()
        })
}

pub(super) fn refusal(construct: impl std::fmt::Display) -> SqlError {
    SqlError::refused(format_args!("{construct} in this statement"), ORDER_DECIDES)
}

impl<'r, 'a> Sorter<'r, 'a> {
    fn new(
        rewrite: &'r mut Rewrite<'a>,
        scopes: &'r Scopes<'r>,
        spelling: &'r dyn Spelling,
        place: Place,
    ) -> Self {
        let (source, taken, done, sorted) =
            (rewrite.source, BTreeSet::new(), BTreeSet::new(), Sorted::default());
        Self {
            rewrite,
            scopes,
            source,
            place,
            sorted,
            spelling,
            position: source.len(),
            work: 0,
            taken,
            done,
        }
    }

    fn run(mut self) -> Result<Sorted> {
        let (source, scopes) = (self.source, self.scopes);
        let mut changes = scopes.changes.iter().rev().peekable();
        // Inner ones first, since an outer one may repeat their text.
        for at in (0..source.len()).rev() {
            self.position = at;
            if source.name(at).is_some() && source.is_call(at) {
                self.call(at)?;
            }
            if let Some(select) = scopes.select_at(at) {
                self.drawing_items(select)?;
                self.settle_select(select)?;
            }
            if let Some(query) = scopes.query_at(at) {
                self.query(query)?;
            }
            if let Some(change) = changes.next_if(|change| change.tokens.start == at) {
                self.change(change)?;
            }
        }
        if source.is_ddl() && self.place != Place::Routine {
            self.sorted.shape = self.defined_shape();
        }
        Ok(self.sorted)
    }

    fn defined_shape(&self) -> Option<Shape> {
        let (source, scopes) = (self.source, self.scopes);
        let query = source.level(1).find_map(|at| scopes.query_at(at)).or_else(|| {
            source.level(1).filter(|at| source.is(*at, "(")).find_map(|at| scopes.query_in(at))
        })?;
        let mut shape = Shape::clone(&scopes.result(query));
        (shape.rows.draw, shape.rows.vary) = (self.sorted.draws, self.sorted.unsettled.is_some());
        shape.rows.vary_in_value = self.sorted.varies_in_value;
        shape.rows.are_in_order = self.is_sorted(query) && self.keeps_own_order(query);
        Some(shape)
    }

    pub(super) fn take(&mut self, steps: impl IntoIterator<Item = Step>) -> Result<()> {
        let scopes = self.scopes;
        for step in steps {
            if !self.taken.insert(step) {
                continue;
            }
            match step {
                Step::Sort(_) => {}
                Step::SortWhole(at) => self.sort_if_passed(at)?,
                Step::SortInput(at) => {
                    scopes.select_at(at).into_iter().for_each(|select| self.sort_input(select))
                }
                Step::Fence(at) => {
                    scopes.select_at(at).into_iter().for_each(|select| self.fence(select))
                }
                Step::Number(at) => self.number(at),
                Step::KeepOrder => self.sorted.visits = true,
            }
        }
        Ok(())
    }

    pub(super) fn add_keys(&mut self, order: Order, keys: &[String]) {
        if !keys.is_empty() {
            let start = if order.given.is_some() { "," } else { "ORDER BY" };
            self.rewrite.insert(order.end, &format!("{start} {}", keys.join(", ")));
        }
    }

    /// The name of the function that is called here, in lower case.
    pub(super) fn function(&self, at: usize) -> Option<String> {
        self.source.name(at).filter(|_| self.source.is_call(at)).map(|name| name.to_lowercase())
    }

    /// The calls that belong to this SELECT, and not to one inside it.
    pub(super) fn own_calls(&self, select: &Select) -> impl Iterator<Item = (usize, String)> {
        let is_own = |at: &usize| {
            self.scopes.enclosing(*at).next().is_some_and(|owner| owner.tokens == select.tokens)
        };
        let calls = select.tokens.clone().filter(|at| self.source.is(at + 1, "("));
        calls.filter(is_own).filter_map(|at| Some((at, self.function(at)?)))
    }

    /// The tokens of each of its own aggregates, but those over a window.
    pub(super) fn aggregates(&self, select: &Select) -> impl Iterator<Item = Range<usize>> {
        let source = self.source;
        let calls = self.own_calls(select).filter(|(_, name)| self.spelling.is_aggregate(name));
        let tokens = calls.map(|(at, _)| match source.end_of_call(at) {
            end if source.reads(end, "within group (") => at..source.end_of_call(end + 1),
            end => at..end,
        });
        tokens.filter(|call| !source.is(call.end, "over"))
    }

    /// The tokens of each of its own calls over a window, with that.
    pub(super) fn windows(&self, select: &Select) -> impl Iterator<Item = Range<usize>> {
        let source = self.source;
        let calls = self.own_calls(select).map(|(at, _)| at..source.end_of_call(at));
        calls
            .filter(|call| source.is(call.end, "over"))
            .map(|call| call.start..source.skip(call.end + 1))
    }
}
