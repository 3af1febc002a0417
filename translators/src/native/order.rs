//! Makes a statement that is not understood give the same on replicas that hold their rows in
//! different orders, by adding sort keys to its text.
//!
//! A row is identified by its primary key where that is known, and otherwise by all its columns:
//! rows that tie on those can stand for one another. A random value is a function of the row that
//! it is drawn for, so that it matters neither when nor how often it is evaluated.

use std::ops::Range;

use super::ORDER_DECIDES;
use super::outline::{Change, Item, Order, Origin, Query, Select};
use crate::catalog::{Catalog, Trigger};
use crate::syntax::{Kind, Rewrite, Source};
use crate::{Result, SqlError};

/// Keys are repeated wherever order matters, so their number has to be bounded.
const MAX_SORTED_CLAUSES: usize = 2000;
/// Each query is read again for every one that it stands in.
const MAX_NESTED_BRACKETS: usize = 500;

/// How a vendor's SQL says what is needed here.
pub(super) trait Spelling {
    /// Expressions that identify a row, and whether no two rows share them.
    fn identify(
        &self,
        item: &Item,
        source: &Source,
        catalog: &Catalog,
    ) -> Option<(Vec<String>, bool)>;
    /// One text that differs if any of these does.
    fn joined(&self, keys: &[String]) -> String;
    fn is_aggregate(&self, name: &str) -> bool;
    /// Whether this aggregate's result shows the order of its rows.
    fn collects(&self, name: &str) -> bool;
    fn is_random(&self, name: &str) -> bool;
    /// What stands for a call of a random function, given a text to derive its value from.
    fn random(&self, name: &str, key: &str, place: Place) -> Result<String>;
    /// Has an UPDATE or DELETE of one table visit its rows in the order of `keys`.
    fn visit_in_order(&self, sorter: &mut Sorter, change: &Change, keys: &[String]) -> Result<()>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Place {
    Read,
    Write,
    Routine,
}

pub(super) struct Sorter<'r, 'a> {
    pub(super) rewrite: &'r mut Rewrite<'a>,
    pub(super) catalog: &'r Catalog,
    pub(super) place: Place,
    spelling: &'r dyn Spelling,
    selects: Vec<Select>,
    pub(super) sorted: Sorted,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Sorted {
    /// The order of the statement's result is total.
    pub(super) result: bool,
    /// It relies on PostgreSQL's planner to keep the order of a write's rows.
    pub(super) visits: bool,
}

/// What identifies the rows of a FROM clause.
struct Keys {
    parts: Vec<String>,
    are_unique: bool,
    /// The rows come in one order everywhere as it is.
    are_in_order: bool,
}

pub(super) fn sort(
    rewrite: &mut Rewrite,
    catalog: &Catalog,
    spelling: &dyn Spelling,
    place: Place,
) -> Result<Sorted> {
    let source = rewrite.source;
    if source.nesting() > MAX_NESTED_BRACKETS {
        return Err(SqlError::refused(
            format_args!("nesting more than {MAX_NESTED_BRACKETS} deep"),
            "the shepherd could not tell in time where order matters",
        ));
    }
    let (selects, changes) = (source.selects(), source.changes());
    if selects.iter().filter(|select| !select.from.is_empty()).count() + changes.len()
        > MAX_SORTED_CLAUSES
    {
        return Err(refusal(format_args!("more than {MAX_SORTED_CLAUSES} queries")));
    }
    let mut sorter =
        Sorter { rewrite, catalog, place, spelling, selects, sorted: Sorted::default() };
    // Inner ones first, since an outer one may repeat their text.
    for at in (0..source.len()).rev().filter(|at| source.is_call(*at)) {
        sorter.call(at, &changes)?;
    }
    source.queries().iter().rev().try_for_each(|query| sorter.query(query))?;
    changes.iter().rev().try_for_each(|change| sorter.change(change))?;
    Ok(sorter.sorted)
}

pub(super) fn refusal(construct: impl std::fmt::Display) -> SqlError {
    SqlError::refused(format_args!("{construct} in this statement"), ORDER_DECIDES)
}

impl Sorter<'_, '_> {
    fn row_keys(&self, from: &[Item]) -> Option<Keys> {
        let source = self.rewrite.source;
        let is_ordered = |item: &Item| match item.origin {
            Origin::Subquery(at) => source.clause(at + 1..source.skip(at), &["order"]).is_some(),
            ref other => *other == Origin::Series,
        };
        let mut keys = Keys {
            parts: Vec::new(),
            are_unique: true,
            are_in_order: from.len() < 2 && from.iter().all(is_ordered),
        };
        for item in from {
            let (parts, are_unique) = self.spelling.identify(item, source, self.catalog)?;
            keys.parts.extend(parts);
            keys.are_unique &= are_unique;
        }
        Some(keys)
    }

    /// What identifies a SELECT's rows once they are grouped.
    fn result_keys(&self, select: &Select) -> Option<Keys> {
        let source = self.rewrite.source;
        if select.groups.is_empty() {
            return self.row_keys(if self.aggregates(select) { &[] } else { &select.from });
        }
        let key = |group: &Range<usize>| {
            let is_named = |item: &&Range<usize>| {
                group.len() == 1
                    && source.is(item.end.wrapping_sub(2), "as")
                    && source.name(item.end - 1) == source.name(group.start)
            };
            let item = match source.raw(group.start).parse::<usize>() {
                Ok(position) if group.len() == 1 => select.items.get(position.checked_sub(1)?)?,
                _ => select.items.iter().find(is_named).unwrap_or(group),
            };
            let is_plain = !source.is_any(item.start, &["rollup", "cube", "grouping", "("])
                && !source.is(item.end - 1, "rollup");
            is_plain.then(|| {
                self.rewrite.render(
                    item.start
                        ..item.end - 2 * usize::from(source.is(item.end.wrapping_sub(2), "as")),
                )
            })
        };
        Some(Keys {
            parts: select.groups.iter().map(key).collect::<Option<_>>()?,
            are_unique: true,
            are_in_order: false,
        })
    }

    fn innermost(&self, at: usize) -> Option<&Select> {
        let begun = self.selects.partition_point(|select| select.tokens.start <= at);
        self.selects[..begun].iter().rfind(|select| select.tokens.contains(&at))
    }

    /// The tokens of each of its own aggregates, but those over a window.
    fn aggregate_calls(&self, select: &Select) -> impl Iterator<Item = Range<usize>> {
        let source = self.rewrite.source;
        let calls = select.tokens.clone().filter(move |at| {
            source.is_call(*at) && self.spelling.is_aggregate(&source.raw(*at).to_lowercase())
        });
        let own = calls
            .filter(|at| self.innermost(*at).is_some_and(|owner| owner.tokens == select.tokens));
        own.map(move |at| at..end_of_call(source, at))
            .filter(move |call| !source.is(call.end, "over"))
    }

    fn aggregates(&self, select: &Select) -> bool {
        self.aggregate_calls(select).next().is_some()
    }

    fn call(&mut self, at: usize, changes: &[Change]) -> Result<()> {
        let source = self.rewrite.source;
        let name = source.name(at).unwrap_or_default().to_lowercase();
        if self.spelling.is_random(&name) {
            self.random(at, &name, changes)
        } else if source.is(end_of_call(source, at), "over") && name != "filter" {
            self.window(end_of_call(source, at) + 1, &name)
        } else if self.spelling.collects(&name) {
            self.collection(at, &name)
        } else {
            Ok(())
        }
    }

    /// Outside any loop over rows, a call is left to draw from the statement's seed.
    fn random(&mut self, at: usize, name: &str, changes: &[Change]) -> Result<()> {
        let source = self.rewrite.source;
        let change = changes.iter().rfind(|change| change.tokens.contains(&at));
        let in_loop = self
            .selects
            .iter()
            .any(|select| select.tokens.contains(&at) && !select.from.is_empty());
        let (keys, may_number) = match (self.innermost(at), change) {
            (Some(select), _) if in_loop || change.is_some() => {
                let is_item = select.items.iter().any(|item| item.contains(&at));
                let is_late = is_item
                    || source.clause(select.tokens.start..at, &["having", "order"]).is_some();
                let is_grouped =
                    is_late && !self.aggregate_calls(select).any(|call| call.contains(&at));
                let is_plain =
                    source.clause(select.tokens.clone(), &["for", "lock", "over"]).is_none();
                (
                    if is_grouped { self.result_keys(select) } else { self.row_keys(&select.from) },
                    is_item && is_grouped && is_plain,
                )
            }
            (_, Some(change)) if !change.assignments.contains(&at) => {
                (self.row_keys(&change.target.1), false)
            }
            _ => return Ok(()),
        };
        let Some(Keys { mut parts, are_unique, .. }) = keys.filter(|_| source.is(at + 2, ")"))
        else {
            return Err(refusal(format_args!("{name}()")));
        };
        if !are_unique && may_number {
            parts.push(format!("row_number() OVER (PARTITION BY {})", parts.join(", ")));
        }
        parts.push(at.to_string());
        let start = if source.is(at.wrapping_sub(1), ".") { at.saturating_sub(2) } else { at };
        self.rewrite.replace(
            start..at + 3,
            self.spelling.random(name, &self.spelling.joined(&parts), self.place)?,
        );
        Ok(())
    }

    fn collection(&mut self, at: usize, name: &str) -> Result<()> {
        let source = self.rewrite.source;
        let inside = at + 2..source.skip(at + 1) - 1;
        let (is_distinct, order) =
            (source.is(inside.start, "distinct"), source.clause(inside.clone(), &["order"]));
        let end = source.clause(inside.clone(), &["separator", "limit"]).unwrap_or(inside.end);
        let arguments =
            self.rewrite.render(inside.start + usize::from(is_distinct)..order.unwrap_or(end));
        let keys = match self.innermost(at).and_then(|select| self.row_keys(&select.from)) {
            _ if name == "json_objectagg" || inside.is_empty() => {
                return Err(refusal(format_args!("{name}()")));
            }
            _ if is_distinct && order.is_some() => return Ok(()),
            Some(keys) if keys.are_in_order && order.is_none() => return Ok(()),
            Some(keys) if !is_distinct => keys.parts,
            // PostgreSQL sorts what is distinct, and would not take a delimiter for a key.
            _ if is_distinct && source.dialect == crate::Dialect::Postgres => return Ok(()),
            _ => vec![arguments],
        };
        self.add_keys(Order { is_given: order.is_some(), is_limited: false, end }, &keys);
        Ok(())
    }

    /// `at` follows OVER. A named window is written out, since its other users may count ties.
    fn window(&mut self, at: usize, function: &str) -> Result<()> {
        const WHOLE: &str = "ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING";
        let (source, Some(select)) = (self.rewrite.source, self.innermost(at)) else {
            return Ok(());
        };
        let own = if source.is(at, "(") { at + 1..source.skip(at) - 1 } else { at..at + 1 };
        let is_base = |name: &usize| {
            source.reads(name + 1, "as (") && source.name(*name) == source.name(own.start)
        };
        let base = source
            .clause(select.tokens.clone(), &["window"])
            .and_then(|window| (window..select.tokens.end).find(is_base));
        let parts = match base {
            Some(name) => vec![name + 3..source.skip(name + 2) - 1, own.start + 1..own.end],
            None => vec![own],
        };
        let (mut head, mut frame) = (String::new(), String::new());
        for part in &parts {
            let split =
                source.clause(part.clone(), &["rows", "range", "groups"]).unwrap_or(part.end);
            head += &format!("{} ", self.rewrite.render(part.start..split));
            frame += &self.rewrite.render(split..part.end).to_uppercase();
        }
        let is_given = parts.iter().any(|part| source.clause(part.clone(), &["order"]).is_some());
        let counts_rows = frame.starts_with("ROWS") || frame.matches("UNBOUNDED").count() == 2;
        match function {
            "row_number" | "ntile" | "lag" | "lead" => {}
            "rank" | "dense_rank" | "percent_rank" | "cume_dist" => return Ok(()),
            "first_value" if frame.is_empty() => {}
            _ if counts_rows => {}
            _ if !function.ends_with("_value") && !self.spelling.collects(function) => {
                return Ok(());
            }
            _ if !is_given && frame.is_empty() => frame = WHOLE.into(),
            _ => {
                return Err(refusal(format_args!("{function}() over a frame that takes in ties"))
                    .hint("Use a ROWS frame."));
            }
        }
        let keys = self.result_keys(select).ok_or_else(|| refusal(format_args!("{function}()")))?;
        if !keys.parts.is_empty() && (is_given || !keys.are_in_order || !head.trim().is_empty()) {
            let start = if is_given { "," } else { "ORDER BY" };
            self.rewrite.replace(
                at..source.skip(at),
                format!("({head}{start} {} {frame})", keys.parts.join(", ")),
            );
        }
        Ok(())
    }

    fn query(&mut self, query: &Query) -> Result<()> {
        let (source, start, order) = (self.rewrite.source, query.tokens.start, query.order);
        let select = source.select((start..).find(|at| !source.is(*at, "(")).unwrap_or(start));
        let (before, opener) = (start.wrapping_sub(1), start.wrapping_sub(2));
        let is_inner = source.is(before, "(");
        // Its rows are written, or taken one by one.
        let is_consumed = match is_inner {
            true => {
                source.is_any(opener, &["array", "query"])
                    || self.place != Place::Read && feeds_insert(source, before)
            }
            false if self.place == Place::Write && source.is(0, "select") => {
                source.names().any(|(_, name)| {
                    name.ends_with("val")
                        || self.catalog.active.contains(&*name)
                        || self.catalog.active.contains(&name.to_lowercase())
                })
            }
            false => self.place != Place::Read && !source.mentions("view"),
        };
        let picks = order.is_limited || !select.distinct_on.is_empty();
        let has_tables = query.tokens.clone().any(|at| source.is(at, "from"));
        if !is_consumed && !picks && !order.is_given
            || !has_tables
            || is_inner && source.is(opener, "exists")
        {
            return Ok(());
        }
        let has_star = select.items.iter().any(|item| source.is(item.end - 1, "*"));
        let by_position = (!has_star)
            .then(|| Vec::from_iter((1..=select.items.len()).map(|position| position.to_string())));
        let by_row =
            self.result_keys(&select).filter(|_| !query.is_compound && !select.is_distinct);
        if by_row.as_ref().is_some_and(|keys| keys.are_in_order)
            && !order.is_given
            && select.distinct_on.is_empty()
        {
            return Ok(());
        }
        self.sorted.result |=
            by_row.is_some() && order.is_given && !is_inner && self.place == Place::Read;
        let Some(keys) = by_row.map(|keys| keys.parts).or(by_position) else {
            let hint = "Name its columns instead of writing *.";
            return if picks || is_consumed {
                Err(refusal("a query whose rows cannot be sorted").hint(hint))
            } else {
                Ok(())
            };
        };
        let leading = select.distinct_on.iter().map(|key| self.rewrite.render(key.clone()));
        self.add_keys(order, &Vec::from_iter(leading.chain(keys)));
        Ok(())
    }

    pub(super) fn add_keys(&mut self, order: Order, keys: &[String]) {
        if !keys.is_empty() {
            let start = if order.is_given { "," } else { "ORDER BY" };
            self.rewrite.insert(order.end, &format!("{start} {}", keys.join(", ")));
        }
    }

    fn change(&mut self, change: &Change) -> Result<()> {
        let source = self.rewrite.source;
        let targets = &change.target.1;
        let table = if let [Item { origin: Origin::Table(name), .. }, ..] = &targets[..] {
            name.as_str()
        } else {
            ""
        };
        let draws = change.assignments.clone().any(|at| {
            let name = source.raw(at).to_lowercase();
            self.spelling.is_random(&name)
                || name == "nextval"
                || self.catalog.active.contains(&name)
        });
        let fires = |trigger: &Trigger| {
            if change.is_update { trigger.on_update } else { trigger.on_delete }
        };
        let reacts = |item: &Item| match &item.origin {
            Origin::Table(name)
                if source.dialect == crate::Dialect::Postgres
                    || targets.len() == 1
                    || assigns_to(source, change, item) =>
            {
                self.catalog.may_react(name, fires)
            }
            other => *other == Origin::Other && self.catalog.may_react("", fires),
        };
        let order_shows = draws || change.order.is_limited || targets.iter().any(reacts);
        let is_view = self.catalog.native.get(table).is_some_and(|outline| outline.is_view);
        let keys = self
            .row_keys(targets)
            .filter(|_| !is_view && change.joined.is_none() && targets.len() == 1);
        match keys {
            Some(keys) => self.spelling.visit_in_order(self, change, &keys.parts),
            None if order_shows => Err(refusal(
                "a write to a view, or of joined tables, that has triggers, draws or a LIMIT",
            )),
            None if change.is_update && (change.joined.is_some() || targets.len() > 1) => {
                self.pick_one_match(change)
            }
            None => Ok(()),
        }
    }

    /// Of several rows that join with the one that is updated, the least is used.
    fn pick_one_match(&mut self, change: &Change) -> Result<()> {
        let source = self.rewrite.source;
        let mut assigned = change.target.1.iter().filter(|item| assigns_to(source, change, item));
        let target = if change.joined.is_some() {
            change.target.1.first()
        } else {
            assigned.next().filter(|_| assigned.next().is_none())
        };
        let all = [&change.target].into_iter().chain(&change.joined);
        let keys = target.and_then(|target| {
            let every = Vec::from_iter(all.clone().flat_map(|(_, items)| items).cloned());
            Some(
                [self.row_keys(std::slice::from_ref(target))?, self.row_keys(&every)?]
                    .map(|keys| self.spelling.joined(&keys.parts)),
            )
        });
        let Some([own, joint]) = keys else {
            return Err(refusal("an UPDATE of joined tables")
                .hint("Assign to one table, and write its name before each column."));
        };
        let from =
            Vec::from_iter(all.map(|(tokens, _)| self.rewrite.render(tokens.clone()))).join(", ");
        let filter = self.rewrite.render(change.filter.clone());
        let least = format!(
            "{joint} IN (SELECT * FROM (SELECT min({joint}) FROM {from} {filter} GROUP BY {own}) AS hrdb_least)"
        );
        if change.filter.is_empty() {
            self.rewrite.insert(change.filter.end, &format!("WHERE {least}"));
        } else {
            self.rewrite.insert(change.filter.start + 1, "(");
            self.rewrite.insert(change.filter.end, &format!(") AND {least}"));
        }
        Ok(())
    }
}

/// Whether a write to joined tables may change this one.
fn assigns_to(source: &Source, change: &Change, item: &Item) -> bool {
    let is_elsewhere = |tokens: &Range<usize>| {
        source.is(tokens.start + 1, ".") && source.raw(tokens.start) != item.alias
    };
    !change.is_update
        || !source
            .list(change.assignments.start + 1..change.assignments.end)
            .iter()
            .all(is_elsewhere)
}

/// The position after a call, and after its FILTER.
pub(super) fn end_of_call(source: &Source, name: usize) -> usize {
    let end = source.skip(name + 1);
    if source.reads(end, "filter (") { source.skip(end + 1) } else { end }
}

/// Whether this parenthesis holds the query of an INSERT or of CREATE TABLE … AS.
fn feeds_insert(source: &Source, opening: usize) -> bool {
    let is_outermost = source.level(0).any(|at| at == opening);
    let follows_target = source.is_any(opening.wrapping_sub(1), &[")", "as"])
        || source.is(opening.wrapping_sub(2), "into");
    is_outermost && follows_target && source.kind(source.skip(opening)) != Some(Kind::Symbol)
}
