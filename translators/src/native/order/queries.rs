//! Giving a query a total order, where its order shows or matters.

use super::{Keys, Place, Sorter, Step, refusal};
use crate::native::outline::{Order, Query, Select};
use crate::native::relations::Origin;
use crate::syntax::Kind;
use crate::{Dialect, Result};

impl Sorter<'_, '_> {
    pub(super) fn query(&mut self, query: &Query) -> Result<()> {
        let (source, start) = (self.source, query.tokens.start);
        if !query.tokens.clone().any(|at| source.is_any(at, &["from", "table"])) {
            return Ok(());
        }
        self.settle_compound(query)?;
        if query.is_compound(source) {
            query.branches.iter().try_for_each(|branch| self.sort_branch_if_asked(branch.start))?;
        }
        let is_asked = self.taken.contains(&Step::Sort(start)) && !query.is_compound(source)
            || self.taken.contains(&Step::SortWhole(start));
        let picks = query.order.is_limited
            || !query.is_compound(source)
                && self.scopes.select_at(start).is_some_and(|select| self.picks_first(select));
        let is_needed = is_asked || self.is_consumed(query);
        if source.reads(start.wrapping_sub(2), "exists (") && !is_asked {
            Ok(())
        } else if query.keeps_ties(source) {
            self.keep_ties(query, is_needed)
        } else if is_needed || picks {
            self.insist_on_order(query)
        } else if query.order.given.is_some() {
            self.sort_query(query).map(drop)
        } else {
            Ok(())
        }
    }

    /// Sorts a branch of a compound query if it draws or picks in order.
    pub(crate) fn sort_branch_if_asked(&mut self, start: usize) -> Result<()> {
        let picks = self.scopes.select_at(start).is_some_and(|select| self.picks_first(select));
        if picks || self.taken.contains(&Step::Sort(start)) {
            self.sort_branch(start)
        } else {
            Ok(())
        }
    }

    /// It has DISTINCT ON, or has been given one.
    fn picks_first(&self, select: &Select) -> bool {
        !self.leading_keys(select).is_empty()
    }

    fn leading_keys(&self, select: &Select) -> Vec<String> {
        match select.distinct {
            Some(word)
                if self.source.dialect == Dialect::Postgres
                    && self.rewrite.has_insertion(word + 1) =>
            {
                self.scopes.outputs(select).positions().unwrap_or_default()
            }
            _ => {
                select.distinct_on.iter().map(|key| self.rewrite.expression(key.clone())).collect()
            }
        }
    }

    /// One that has not been come to yet is sorted when it is.
    pub(super) fn sort_if_passed(&mut self, at: usize) -> Result<()> {
        match self.scopes.query_at(at) {
            Some(query) if at > self.position => self.insist_on_order(query),
            _ => Ok(()),
        }
    }

    /// More keys would leave no ties to keep. The rows are the same everywhere, but in any order.
    fn keep_ties(&self, query: &Query, is_needed: bool) -> Result<()> {
        if self.source.clause(query.tokens.clone(), &["offset"]).is_some() {
            return Err(refusal("WITH TIES after an OFFSET"));
        }
        if is_needed {
            Err(refusal("WITH TIES").hint("Put that query in a subquery."))
        } else {
            Ok(())
        }
    }

    /// Whether its rows are written, or taken one by one.
    fn is_consumed(&self, query: &Query) -> bool {
        let (source, start) = (self.source, query.tokens.start);
        let opening = (0..start).rev().find(|at| source.skip(*at) > start);
        match (opening, self.place) {
            (Some(opening), _) if source.is_any(opening.wrapping_sub(1), &["array", "query"]) => {
                true
            }
            (_, Place::Read | Place::View) => false,
            (Some(opening), _) => {
                self.feeds_insert(opening)
                    || source.clause(opening + 1..start, &["insert"]).is_some()
                    || source.is(opening.wrapping_sub(1), "in")
                        && source.is_any(source.skip(opening), &["loop", "do"])
                    || source.reads(opening.wrapping_sub(2), "cursor for")
            }
            (None, Place::Write) => {
                source.clause(0..start, &["insert", "replace", "table"]).is_some()
                    && !source.mentions("materialized view")
            }
            (None, Place::Routine) => !self.is_only_shown(start) && !source.is(start, "perform"),
        }
    }

    /// Whether this parenthesis holds the query of an INSERT or of CREATE TABLE … AS.
    fn feeds_insert(&self, opening: usize) -> bool {
        let source = self.source;
        let mut before = opening.wrapping_sub(1);
        if source.is(before, ")") {
            before =
                (0..before).rfind(|at| source.skip(*at) == opening).unwrap_or(0).wrapping_sub(1);
        }
        let target =
            before.wrapping_sub(if source.is(before.wrapping_sub(1), ".") { 3 } else { 1 });
        let follows_target = source.is(target, "into")
            || source.is(before, "as")
                && source.is(0, "create")
                && self.place == Place::Write
                && source.clause(0..opening, &["with"]).is_none();
        let next = source.skip(opening);
        follows_target
            && (source.kind(next) != Some(Kind::Symbol) || source.is_any(next, &[";", ")"]))
    }

    /// Whether this SELECT of a MySQL routine goes to the client, or else has to give a single row.
    pub(super) fn is_only_shown(&self, at: usize) -> bool {
        let source = self.source;
        let statement = (0..at).rev().take_while(|at| !source.is(*at, ";"));
        let takes_rows = |at: usize| {
            source.is_any(at, &["insert", "replace", "cursor"])
                && !source.is(at + 1, "(")
                && !source.is(at + 1, "on")
        };
        source.dialect == Dialect::Mysql && !statement.into_iter().any(takes_rows)
    }

    pub(crate) fn insist_on_order(&mut self, query: &Query) -> Result<()> {
        match self.sort_query(query)? {
            true => Ok(()),
            false => Err(refusal("a query whose rows cannot be sorted")
                .hint("Name its columns instead of writing *.")),
        }
    }

    /// Returns whether it could.
    fn sort_query(&mut self, query: &Query) -> Result<bool> {
        let start = query.tokens.start;
        // PostgreSQL reads `(SELECT …) ORDER BY …` as if it had no parentheses.
        let inner = self.scopes.query_at(start + 1).filter(|inner| {
            self.source.dialect == Dialect::Postgres
                && self.source.is(start, "(")
                && query.branches.len() == 1
                && query.order.given.is_some()
                && !self.is_sorted(inner)
        });
        let own = inner.unwrap_or(query);
        let select =
            self.scopes.select_at(own.tokens.start).filter(|_| !own.is_compound(self.source));
        let is_sorted = match select {
            _ if self.is_sorted(query) => true,
            Some(select) => self.sort_select(select, query.order)?,
            None => self.spelling.sort_compound(self, query)?,
        };
        if is_sorted {
            self.note_sorted(query);
        }
        Ok(is_sorted)
    }

    pub(super) fn is_sorted(&self, query: &Query) -> bool {
        self.done.contains(&Step::SortWhole(query.tokens.start))
    }

    pub(crate) fn note_sorted(&mut self, query: &Query) {
        self.done.insert(Step::SortWhole(query.tokens.start));
    }

    /// Sorts one branch of a compound query by itself.
    pub(crate) fn sort_branch(&mut self, start: usize) -> Result<()> {
        let (source, scopes) = (self.source, self.scopes);
        let Some(select) = scopes.select_at(start) else {
            let inner = scopes.query_in(start).filter(|_| source.is(start, "("));
            return inner.map_or(Ok(()), |query| self.insist_on_order(query));
        };
        let end = scopes
            .query_of(select)
            .map_or(select.tokens.end, |query| query.body().end.min(select.tokens.end));
        if select.from.is_empty() || !self.done.insert(Step::Sort(start)) {
            return Ok(());
        }
        self.rewrite.wrap(start..start + 1, "(", "");
        if !self.sort_select(select, Order { given: None, is_limited: false, end })? {
            return Err(refusal("a query whose rows cannot be sorted"));
        }
        self.rewrite.insert(end, ")");
        Ok(())
    }

    fn sort_select(&mut self, select: &Select, order: Order) -> Result<bool> {
        let leading = self.leading_keys(select);
        if let Some(steps) = self.natural_output(select).filter(|_| order.given.is_none()) {
            return self.take(steps).map(|()| true);
        }
        let by_row =
            self.result_keys(select).filter(|_| select.distinct.is_none() || !leading.is_empty());
        let is_outermost = self.source.level(0).any(|at| at == select.tokens.start);
        self.sorted.result |=
            by_row.is_some() && order.given.is_some() && is_outermost && self.place == Place::Read;
        let keys = match by_row {
            Some(keys) => self.by_arrival(select, &keys).unwrap_or(keys),
            None => match self.by_position(select) {
                Some(positions) => Keys::new(positions, false),
                None => return Ok(false),
            },
        };
        let keys = self.using(keys)?;
        self.add_keys(order, &[leading, keys].concat());
        Ok(true)
    }

    /// A function that is called for each row of one table gives its rows for that row in order.
    /// This keeps that order where they cannot be numbered.
    fn by_arrival(&self, select: &Select, keys: &Keys) -> Option<Keys> {
        let [table, series] = &select.from[..] else { return None };
        let applies = self.source.dialect == Dialect::Postgres
            && series.origin == Origin::Function
            && !keys.steps.contains(&Step::Number(series.tokens.start))
            && self.follows_first(select)
            && select.groups.is_empty()
            && self.aggregates(select).chain(self.windows(select)).next().is_none()
            && self.source.clause(select.tokens.clone(), &["for"]).is_none();
        let mut keys = self.row_keys(select).filter(|_| applies)?;
        keys.parts.truncate(self.item_keys([table])?.parts.len());
        keys.parts.push("row_number() OVER ()".into());
        keys.steps.push(Step::Fence(select.tokens.start));
        Some(keys)
    }

    /// Whether it has two items, and the second is worked out for each row of the first.
    pub(super) fn follows_first(&self, select: &Select) -> bool {
        matches!(&select.from[..], [_, second] if second.tokens.clone().any(|at| {
            self.source.name(at).is_some()
                && !self.source.is_any(at + 1, &[".", "("])
                && self.scopes.resolve(at).is_some_and(|found| {
                    found.item.tokens == select.from[0].tokens && (found.is_listed || self.source.is(at - 1, "."))
                })
        }))
    }

    fn by_position(&self, select: &Select) -> Option<Vec<String>> {
        let mut keys = self.scopes.outputs(select).positions()?;
        if self.source.dialect == Dialect::Mysql
            && select.distinct.is_none()
            && select.groups.is_empty()
        {
            let values = select.items.iter().map(|item| self.source.unlabelled(item));
            let columns = values.filter(|value| self.source.is_column(value));
            keys.extend(
                columns.map(|column| format!("BINARY {}", self.rewrite.expression(column))),
            );
        }
        Some(keys)
    }
}
