//! Calls whose outcome depends on how many came before them: draws from a sequence, and routines
//! that write or draw. Every replica has to make them for the same rows in the same order.
//!
//! Where it can be, a random value is instead a function of the row that it is drawn for, so that
//! it matters neither when nor how often it is evaluated.

use std::ops::Range;

use super::{Keys, Place, Sorter, Step, refusal};
use crate::native::outline::Select;
use crate::native::postgres::builtins::returns_set;
use crate::native::relations::{Item, Origin};
use crate::{Dialect, Result};

impl Sorter<'_, '_> {
    /// Random functions are among them.
    pub(crate) fn is_drawing_call(&self, at: usize) -> bool {
        let source = self.source;
        source.is(at + 1, "(")
            && self.function(at).is_some_and(|name| {
                let active = &self.scopes.catalog.active;
                matches!(name.as_str(), "nextval" | "setval")
                    || name == "last_insert_id" && !source.is(at + 2, ")")
                    || self.spelling.is_random(&name)
                    || self.scopes.catalog.routines.contains(&name) && active.contains(&name)
                    || source.name(at).is_some_and(|name| {
                        self.scopes.catalog.routines.contains(&*name) && active.contains(&*name)
                    })
            })
    }

    pub(super) fn draw_in_order(&mut self, at: usize, what: &str) -> Result<()> {
        let hint = "Select the rows in a subquery, and make the call in a query around it that joins nothing.";
        let steps = self
            .steps_to_order(at)
            .ok_or_else(|| refusal(format_args!("{what} for each row")).hint(hint))?;
        self.sorted.draws = true;
        self.take(steps)
    }

    /// A view, or a query that WITH names, draws wherever it is read.
    pub(super) fn drawing_items(&mut self, select: &Select) -> Result<()> {
        for item in select.from.iter() {
            if self.item_draws(item) {
                self.draw_in_order(
                    item.name,
                    &format!("drawing in {}", self.source.raw(item.name)),
                )?;
            }
        }
        Ok(())
    }

    pub(super) fn item_draws(&self, item: &Item) -> bool {
        let (source, catalog) = (self.source, self.scopes.catalog);
        match item.origin {
            Origin::Query(body) if body != item.name => {
                // PostgreSQL works one out only once, and a write to its end.
                let is_settled = source.dialect == Dialect::Postgres
                    && (self.scopes.query_in(body).is_none()
                        || self
                            .selects_in(body..source.skip(body))
                            .iter()
                            .all(|select| select.from.is_empty()));
                !is_settled && self.counts_draws(body..source.skip(body))
            }
            Origin::Table(_) | Origin::Other => {
                let name = source.name(item.name).unwrap_or_default();
                let is_view = catalog.native.get(&*name).is_some_and(|outline| outline.is_view);
                self.scopes.shape(item).rows.draw
                    || is_view && catalog.active.contains(&name.to_lowercase())
            }
            _ => false,
        }
    }

    fn counts_draws(&self, tokens: Range<usize>) -> bool {
        let is_keyed = |at: usize| {
            let name = self.function(at).filter(|name| self.spelling.is_random(name));
            name.is_some_and(|name| self.keyed(at, &name).is_some())
        };
        let mut items = self.selects_in(tokens.clone()).iter().flat_map(|select| &select.from);
        tokens.clone().any(|at| self.is_drawing_call(at) && !is_keyed(at))
            || items.any(|item| !matches!(item.origin, Origin::Query(_)) && self.item_draws(item))
    }

    /// What it takes for every replica to evaluate this position equally often, in the same order.
    fn steps_to_order(&self, at: usize) -> Option<Vec<Step>> {
        let mut steps = Vec::new();
        for select in self.scopes.enclosing(at).filter(|select| !select.from.is_empty()) {
            let query = self.scopes.query_of(select)?;
            if query.operators().any(|at| self.source.is(at, "intersect")) {
                return None;
            }
            let start = select.tokens.start;
            match select.from.iter().position(|item| item.tokens.contains(&at)) {
                Some(0) if select.from.len() == 1 => steps.push(Step::Fence(start)),
                Some(1) if self.follows_first(select) && self.place != Place::View => {
                    steps.extend(self.input_steps(select)?.into_iter().chain([Step::KeepOrder]))
                }
                Some(_) => return None,
                None if self.natural_output(select).is_none() && self.is_late(select, at) => {
                    steps.push(Step::Sort(start));
                    // That holds only for a routine that is declared VOLATILE.
                    let is_routine = self
                        .function(at)
                        .is_some_and(|name| self.scopes.catalog.routines.contains(&name));
                    if is_routine && self.follows_input(select, at) {
                        steps.extend(self.input_steps(select)?);
                    }
                }
                None if self.follows_input(select, at) => steps.extend(self.input_steps(select)?),
                None => return None,
            }
        }
        let change = self.scopes.change_around(at);
        change.is_none_or(|change| change.assignments.contains(&at)).then_some(steps)
    }

    /// Whether PostgreSQL evaluates it only once the rows have been sorted.
    fn is_late(&self, select: &Select, at: usize) -> bool {
        let source = self.source;
        let Some(index) = select.items.iter().position(|item| item.contains(&at)) else {
            return false;
        };
        let label = source.label(&select.items[index]);
        let has_star = select.items[..index].iter().any(|item| source.is(item.end - 1, "*"));
        let is_key = |key: usize| match source.raw(key).parse::<usize>() {
            _ if !source.is_any(key - 1, &["by", ","]) => false,
            Ok(position) => has_star || position == index + 1,
            Err(_) => label.is_some() && source.name(key).as_deref() == label.as_deref(),
        };
        let keys =
            source.clause(select.tokens.clone(), &["group", "order"]).unwrap_or(select.tokens.end);
        source.dialect == Dialect::Postgres
            && self.scopes.enclosing(at).next().is_some_and(|own| own.tokens == select.tokens)
            && select.distinct.is_none()
            && select.distinct_on.is_empty()
            && !(keys..select.tokens.end).any(|key| is_key(key) || self.is_drawing_call(key))
            && !self.aggregates(select).chain(self.windows(select)).any(|call| call.contains(&at))
            && self.result_keys(select).is_some()
    }

    /// Whether it is evaluated in an order that only depends on that of the rows of one item.
    fn follows_input(&self, select: &Select, at: usize) -> bool {
        let is_regrouped = !select.groups.is_empty() || self.windows(select).next().is_some();
        select.from.len() == 1
            && (self.source.dialect == Dialect::Mysql
                || !is_regrouped
                || select.filter.contains(&at))
    }

    pub(super) fn random(&mut self, at: usize, name: &str) -> Result<()> {
        let Some((keys, value)) = self.keyed(at, name) else {
            return self.draw_in_order(at, &format!("{name}()"));
        };
        self.take(keys.steps)?;
        self.rewrite.replace(self.start_of_call(at)..at + 3, value);
        Ok(())
    }

    /// A value for a random function that depends on its row alone, if that gives each use its own.
    fn keyed(&self, at: usize, name: &str) -> Option<(Keys, String)> {
        let (source, scopes) = (self.source, self.scopes);
        let (select, change) = (scopes.enclosing(at).next(), scopes.change_around(at));
        // These are evaluated again for the same row.
        let is_repeated = self.place == Place::View
            || scopes.enclosing(at).any(|select| scopes.reach_out(select.tokens.clone()))
            || scopes
                .enclosing(at)
                .filter_map(|select| scopes.query_of(select))
                .any(|query| self.is_recursive(query));
        let mut keys = match (select, change) {
            _ if is_repeated || !source.is(at + 2, ")") => return None,
            (Some(select), _) if select.from.is_empty() => {
                // MariaDB evaluates such a subquery for each row, and PostgreSQL once.
                let mut outer = scopes.enclosing(at).filter(|select| !select.from.is_empty());
                let is_source =
                    |outer: &Select| outer.from.iter().any(|item| item.tokens.contains(&at));
                let is_once = match outer.next() {
                    Some(outer) => source.dialect == Dialect::Postgres || is_source(outer),
                    None => change.is_some() && source.dialect == Dialect::Postgres,
                };
                let makes_rows = self.own_calls(select).any(|(_, name)| returns_set(&name));
                (is_once && !makes_rows).then(|| Keys::new(Vec::new(), true))?
            }
            (Some(select), _) => self.keys_for_draw(select, at)?,
            (None, Some(change)) if !change.assignments.contains(&at) => {
                self.item_keys(change.items())?
            }
            (None, _) => return None,
        };
        keys.parts.push(at.to_string());
        let value = self.spelling.random(name, &self.spelling.joined(&keys.parts), self.place)?;
        Some((keys, value))
    }

    fn keys_for_draw(&self, select: &Select, at: usize) -> Option<Keys> {
        let source = self.source;
        if let Some(item) = select.from.iter().find(|item| item.tokens.contains(&at)) {
            // Each call in a list of rows has its own position.
            return (item.origin == Origin::Values && select.from.len() > 1)
                .then(|| Keys::new(Vec::new(), true));
        }
        let is_item = select.items.iter().any(|item| item.contains(&at));
        let is_late =
            is_item || source.clause(select.tokens.start..at, &["having", "order"]).is_some();
        let is_aggregated = self.aggregates(select).any(|call| call.contains(&at));
        let is_grouped = is_late && !is_aggregated;
        let makes_rows = self.own_calls(select).any(|(call, name)| {
            returns_set(&name) && select.items.iter().any(|item| item.contains(&call))
        });
        if is_late && makes_rows {
            return None;
        }
        let may_number = is_item
            && is_grouped
            && source.clause(select.tokens.clone(), &["for", "lock", "over"]).is_none();
        // Any other window would sort the rows, and in MariaDB this one too.
        if let Some(steps) =
            self.natural_output(select).filter(|_| may_number && select.groups.is_empty())
        {
            let keys = Keys { parts: vec!["row_number() OVER ()".into()], are_unique: true, steps };
            return (source.dialect == Dialect::Postgres).then_some(keys);
        }
        let mut keys = if is_grouped { self.result_keys(select) } else { self.row_keys(select) }?;
        if !keys.are_unique && may_number {
            keys.parts.push(format!("row_number() OVER (PARTITION BY {})", keys.parts.join(", ")));
        } else if !keys.are_unique && (is_item || self.steps_to_order(at).is_some()) {
            return None;
        }
        Some(keys)
    }
}
