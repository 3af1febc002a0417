//! What identifies a row, and which rows come in one order everywhere as they are.

use std::ops::Range;

use super::{Sorter, Step};
use crate::native::outline::{Query, Select};
use crate::native::relations::{Item, Origin};
use crate::syntax::Kind;
use crate::{Dialect, Result};

/// A longer search for an order is given up, and the rows are sorted instead.
const MAX_STEPS: usize = 100;
const NUMBER: &str = "hrdb_number";

#[derive(Debug)]
pub(crate) struct Keys {
    pub(crate) parts: Vec<String>,
    pub(crate) are_unique: bool,
    /// What has to be done before they are used.
    pub(crate) steps: Vec<Step>,
}

impl Keys {
    pub(crate) fn new(parts: Vec<String>, are_unique: bool) -> Self {
        Self { parts, are_unique, steps: Vec::new() }
    }
}

impl Sorter<'_, '_> {
    pub(crate) fn using(&mut self, keys: Keys) -> Result<Vec<String>> {
        self.take(keys.steps).map(|()| keys.parts)
    }

    pub(super) fn item_keys<'i>(&self, items: impl IntoIterator<Item = &'i Item>) -> Option<Keys> {
        let each = items.into_iter().map(|item| self.spelling.identify(item, self.scopes, true));
        united(each)
    }

    /// What identifies the rows of its FROM.
    pub(super) fn row_keys(&self, select: &Select) -> Option<Keys> {
        let is_direct = select.groups.is_empty()
            && select.distinct.is_none()
            && select.tokens.clone().all(|at| !self.is_drawing_call(at))
            && self.own_calls(select).all(|(_, name)| !self.spelling.is_aggregate(&name))
            && self.scopes.query_of(select).is_some_and(|query| query.branches.len() == 1);
        let identify = |item: &Item| {
            self.numbered(select, item)
                .or_else(|| self.spelling.identify(item, self.scopes, is_direct))
        };
        united(select.from.iter().map(identify))
    }

    /// What identifies its rows once they are grouped.
    pub(super) fn result_keys(&self, select: &Select) -> Option<Keys> {
        if select.groups.is_empty() && self.aggregates(select).next().is_none() {
            return self.row_keys(select);
        }
        let is_constant = |key: &Range<usize>| {
            key.len() == 1 && self.source.name(key.start).is_none()
                || self.source.is(key.start, "null")
        };
        let text = |key: Range<usize>| {
            // In ORDER BY, a result column of this name would be meant.
            let is_hidden = |item: &Range<usize>| {
                self.source.has_alias(item)
                    && self.source.name(item.end - 1) == self.source.name(key.start)
            };
            match self.scopes.resolve(key.start).filter(|found| found.is_listed && key.len() == 1) {
                Some(found) if select.items.iter().any(is_hidden) => {
                    format!("{}.{}", self.source.raw(found.item.alias), self.source.raw(key.start))
                }
                _ => self.rewrite.expression(key),
            }
        };
        let keys = self.group_keys(select)?.into_iter().filter(|key| !is_constant(key));
        Some(Keys::new(keys.map(text).collect(), true))
    }

    /// The expression that each entry of GROUP BY stands for. `None` with ROLLUP and its kin.
    pub(crate) fn group_keys(&self, select: &Select) -> Option<Vec<Range<usize>>> {
        let source = self.source;
        let key = |group: &Range<usize>| {
            let group = group.start
                ..group.end - usize::from(source.is_any(group.end - 1, &["asc", "desc"]));
            let is_set = source.is_any(group.start, &["rollup", "cube", "grouping"])
                || source.is(group.end - 1, "rollup")
                || source.is(group.start, "(")
                    && source.skip(group.start) == group.end
                    && source.list(group.start + 1..group.end - 1).len() != 1;
            let is_input = || self.scopes.resolve(group.start).is_some_and(|found| found.is_listed);
            let is_named = |item: &&Range<usize>| {
                source.has_alias(item)
                    && source.label(item).as_deref() == source.name(group.start).as_deref()
            };
            match source.raw(group.start).parse::<usize>() {
                _ if is_set => None,
                _ if group.len() != 1 => Some(group),
                Ok(position) => {
                    let items = select.items.get(..position)?;
                    let has_star = items.iter().any(|item| source.is(item.end - 1, "*"));
                    items.last().filter(|_| !has_star).map(|item| source.unlabelled(item))
                }
                Err(_) => match select.items.iter().find(is_named).filter(|_| !is_input()) {
                    Some(item) => Some(source.unlabelled(item)),
                    None => Some(group),
                },
            }
        };
        select.groups.iter().map(key).collect()
    }

    /// What it takes for its FROM and WHERE to give their rows in one order, if sorting is not needed.
    pub(crate) fn natural_input(&self, select: &Select) -> Option<Vec<Step>> {
        let mut steps = Vec::new();
        self.input_is_natural(select, &mut steps).then_some(steps)
    }

    /// The same for its result, before any ORDER BY.
    pub(super) fn natural_output(&self, select: &Select) -> Option<Vec<Step>> {
        let mut steps = Vec::new();
        self.output_is_natural(select, &mut steps).then_some(steps)
    }

    fn input_is_natural(&self, select: &Select, steps: &mut Vec<Step>) -> bool {
        steps.push(Step::Fence(select.tokens.start));
        match &select.from[..] {
            [] => true,
            [item] => steps.len() < MAX_STEPS && self.item_is_natural(item, steps),
            _ => false,
        }
    }

    fn output_is_natural(&self, select: &Select, steps: &mut Vec<Step>) -> bool {
        match select.groups.last() {
            // MariaDB sorts these itself, and takes no ORDER BY with them.
            Some(last) => self.source.reads(last.end.wrapping_sub(2), "with rollup"),
            None if self.aggregates(select).next().is_some() => true,
            None => {
                select.distinct.is_none()
                    && select.distinct_on.is_empty()
                    && self.windows(select).all(|call| {
                        self.source.reads(call.end - 2, "( )")
                            && self.source.dialect == Dialect::Postgres
                    })
                    && self.input_is_natural(select, steps)
            }
        }
    }

    pub(super) fn item_is_natural(&self, item: &Item, steps: &mut Vec<Step>) -> bool {
        match item.origin {
            Origin::Function | Origin::Values => true,
            // A recursive query takes its own rows in the order in which it has made them.
            Origin::Query(body)
                if body != item.name && (body..self.source.skip(body)).contains(&item.name) =>
            {
                true
            }
            Origin::Query(body) => match self.scopes.query_in(body) {
                Some(query) => self.query_is_natural(query, steps),
                None => self.source.is(body + 1, "values"),
            },
            Origin::Table(_) => self.scopes.shape(item).rows.are_in_order,
            Origin::Other => false,
        }
    }

    /// Whether it says how its rows are ordered, and a query around it gets them so.
    pub(super) fn keeps_own_order(&self, query: &Query) -> bool {
        // MariaDB passes over a subquery's ORDER BY unless it has a LIMIT.
        let is_kept = query.order.given.is_some() && self.source.dialect == Dialect::Postgres;
        (is_kept || query.order.is_limited) && !query.keeps_ties(self.source)
    }

    fn query_is_natural(&self, query: &Query, steps: &mut Vec<Step>) -> bool {
        let is_recursive = self.is_recursive(query) && !self.is_searched(query);
        if self.keeps_own_order(query) || is_recursive && self.source.dialect == Dialect::Postgres {
            steps.push(Step::SortWhole(query.tokens.start));
            return true;
        }
        let mut is_natural = |branch: &Range<usize>| match self.scopes.select_at(branch.start) {
            Some(select) => self.output_is_natural(select, steps),
            None => self.source.is(branch.start, "values"),
        };
        query.order.given.is_none()
            && (is_recursive || query.keeps_all(self.source))
            && query.branches.iter().all(&mut is_natural)
    }

    /// With SEARCH or CYCLE, PostgreSQL rewrites the branches itself, and they cannot be sorted.
    pub(crate) fn is_searched(&self, query: &Query) -> bool {
        self.source.is_any(query.tokens.end + 1, &["search", "cycle"]) && self.is_recursive(query)
    }

    pub(crate) fn is_recursive(&self, query: &Query) -> bool {
        let own = Origin::Query(query.tokens.start.wrapping_sub(1));
        let later = self.selects_in(query.branches[0].end..query.tokens.end);
        later.iter().flat_map(|select| &select.from).any(|item| item.origin == own)
    }

    pub(super) fn selects_in(&self, tokens: Range<usize>) -> &[Select] {
        let selects = &self.scopes.selects;
        let [start, end] = [tokens.start, tokens.end]
            .map(|at| selects.partition_point(|select| select.tokens.start < at));
        &selects[start..end]
    }

    /// Where rows that have an order of their own are joined or grouped, a count of them keeps it.
    /// A `*` would show that.
    fn numbered(&self, select: &Select, item: &Item) -> Option<Keys> {
        let (source, mut steps) = (self.source, Vec::new());
        let is_starred = select.items.is_empty()
            || select.items.iter().any(|tokens| source.slice(tokens.clone()) == "*")
            || select.tokens.clone().any(|at| {
                source.reads(at + 1, ". *") && source.name(at) == source.name(item.alias)
            });
        let is_series = matches!(item.origin, Origin::Function | Origin::Values);
        let may_count = source.dialect == Dialect::Postgres
            && !is_starred
            && source.name(item.alias).is_some()
            && (is_series || select.from.len() == 1 && !select.groups.is_empty())
            && source.clause(select.tokens.clone(), &["for", "natural"]).is_none()
            && self.shown_columns(select, item).is_some()
            && self.item_is_natural(item, &mut steps);
        steps.push(Step::Number(item.tokens.start));
        let parts = vec![format!("{}.{NUMBER}", source.raw(item.alias))];
        may_count.then_some(Keys { parts, are_unique: true, steps })
    }

    /// A select list that gives all that is used of the item. Its alias may stand for its one value.
    fn shown_columns(&self, select: &Select, item: &Item) -> Option<String> {
        const SCALAR: [&str; 6] =
            ["unnest", "generate_", "regexp_", "string_to_", "jsonb_path_", "_object_keys"];
        let source = self.source;
        let (name, alias) = (source.name(item.alias), source.raw(item.alias));
        let uses = || {
            select.tokens.clone().filter(|at| !item.tokens.contains(at) && source.name(*at) == name)
        };
        let is_whole = |at: usize| {
            source.is_keyword(at) && !source.is(at + 1, ".")
                || source.kind(at) == Some(Kind::QuotedName)
        };
        let function = self.function(item.name).unwrap_or_default();
        match uses().any(is_whole) {
            false => Some("*".into()),
            true if self.scopes.shape(item).find(&name.clone()?, source.dialect).is_some() => {
                Some("*".into())
            }
            true if item.tokens.end > item.alias + 1 && item.alias != item.name => None,
            true if item.tokens.clone().any(|at| source.is(at, "ordinality")) => None,
            true if function.contains("_array_elements") => Some(format!("*, {alias} AS {alias}")),
            true => {
                let is_scalar = SCALAR.iter().any(|part| function.contains(part))
                    && uses().all(|at| !source.is(at + 1, "."));
                is_scalar.then(|| format!("{alias} AS {alias}"))
            }
        }
    }

    pub(super) fn number(&mut self, start: usize) {
        let source = self.source;
        let found = self.scopes.enclosing(start).find_map(|select| {
            let item = select.from.iter().find(|item| item.tokens.start == start)?;
            Some((item, self.shown_columns(select, item)?))
        });
        let Some((item, columns)) = found else { return };
        let is_implied = item.origin == Origin::Function && !source.is(start - 1, "lateral");
        let lateral = if is_implied { "LATERAL " } else { "" };
        self.rewrite.wrap(
            item.tokens.clone(),
            &format!("{lateral}(SELECT {columns}, row_number() OVER () AS {NUMBER} FROM"),
            &format!(") {}", source.raw(item.alias)),
        );
    }

    /// What it takes to have the first item of its FROM give its rows in one order.
    pub(crate) fn input_steps(&self, select: &Select) -> Option<Vec<Step>> {
        let (at, mut steps) = (select.tokens.start, Vec::new());
        let Some(item) = select.from.first() else { return Some(steps) };
        let is_whole = self.spelling.input_columns(self, select)? == "*";
        if !is_whole || !self.item_is_natural(item, &mut steps) {
            self.spelling.identify(item, self.scopes, true)?;
            steps = vec![Step::SortInput(at)];
        }
        steps.push(Step::Fence(at));
        Some(steps)
    }

    /// Its WHERE is repeated inside where that can do no harm, so that an index can serve.
    pub(super) fn sort_input(&mut self, select: &Select) {
        let (source, item) = (self.source, &select.from[0]);
        let keys = self.item_keys([item]).map(|keys| keys.parts).unwrap_or_default();
        let is_plain = |at: usize| !source.is(at, "select") && !self.is_drawing_call(at);
        // MariaDB lets no derived table see the queries around it.
        let sees_all =
            source.dialect == Dialect::Postgres || !self.scopes.reach_out(select.tokens.clone());
        let repeats = select.from.len() == 1 && sees_all && select.filter.clone().all(is_plain);
        let filter = match repeats && !select.filter.is_empty() {
            true => format!("WHERE {}", self.rewrite.expression(select.filter.clone())),
            false => String::new(),
        };
        let (fence, alias) = (self.spelling.fence(), source.raw(item.alias));
        let end = format!("{filter} ORDER BY {} {fence}) {alias}", keys.join(", "));
        let columns = self.spelling.input_columns(self, select).unwrap_or("*");
        self.rewrite.wrap(item.tokens.clone(), &format!("(SELECT {columns} FROM"), &end);
    }

    pub(super) fn fence(&mut self, select: &Select) {
        if !select.from.is_empty() && select.filter.clone().any(|at| self.source.is(at, "select")) {
            self.rewrite.wrap(select.filter.clone(), "(", ") IS TRUE");
        }
    }
}

fn united(mut each: impl Iterator<Item = Option<Keys>>) -> Option<Keys> {
    each.try_fold(Keys::new(Vec::new(), true), |mut all, keys| {
        let Keys { parts, are_unique, steps } = keys?;
        all.parts.extend(parts);
        all.steps.extend(steps);
        Some(Keys { are_unique: all.are_unique && are_unique, ..all })
    })
}
