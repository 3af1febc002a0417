//! Where a query keeps one of several values, and the order of its rows decides which: among values
//! that are equal without being identical, or among the rows of a group.

use std::ops::Range;

use super::unsettled::Variance;
use super::{Place, Sorter};
use crate::native::likeness::Likeness;
use crate::native::outline::{Query, Select};
use crate::native::relations::{Item, Origin};
use crate::{Dialect, Result};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Pick {
    Distinct,
    /// A call of `min` or `max`.
    Extreme(usize),
    /// An aggregate over distinct values.
    Among(usize),
    /// Something that is grouped on, where the select list shows it.
    Key(Range<usize>),
    /// The same, under ROLLUP or its kin.
    RolledUp,
    /// A column that is neither grouped on nor aggregated.
    Any,
    /// A sum of floats in MariaDB, which has no way to order the terms.
    Sum(usize),
}

impl Pick {
    fn variance(&self) -> Variance {
        if matches!(self, Self::Any | Self::Sum(_)) { Variance::Value } else { Variance::Spelling }
    }
}

impl Sorter<'_, '_> {
    pub(super) fn picks_among_equals(&self) -> bool {
        let is_mysql = self.source.dialect == Dialect::Mysql;
        // The vote on a read that is understood allows for texts that compare equal.
        let is_strict = self.place == Place::Write || !is_mysql || self.tells_spellings_apart();
        let is_swayed = |select: &Select| {
            let has_ties = is_strict
                && self.scopes.query_of(select).is_some_and(|query| {
                    let has_key = || self.result_keys(select).is_some_and(|keys| keys.are_unique);
                    let likeness = self.scopes.result(query).likeness();
                    let order_shows = match self.place {
                        Place::Write => query.order.is_limited && !likeness.is_exact(),
                        _ => {
                            (query.order.is_limited || query.order.given.is_some())
                                && self.differs(likeness)
                        }
                    };
                    self.merges_equals(query) || order_shows && !has_key()
                });
            has_ties
                || self
                    .picks(select)
                    .iter()
                    .any(|pick| is_strict || pick.variance() == Variance::Value)
        };
        self.scopes.selects.iter().filter(|select| !select.from.is_empty()).any(is_swayed)
    }

    pub(super) fn settle_select(&mut self, select: &Select) -> Result<()> {
        if select.from.is_empty() {
            return Ok(());
        }
        for view in select.from.iter().filter(|item| !matches!(item.origin, Origin::Query(_))) {
            let rows = self.scopes.shape(view).rows;
            if rows.vary {
                let name = self.source.raw(view.name);
                let variance =
                    if rows.vary_in_value { Variance::Value } else { Variance::Spelling };
                let construct = format!("what the view {name} picks among its rows");
                self.leave_open(select.tokens.start, &construct, variance)?;
            }
        }
        let picks = self.picks(select);
        let open =
            if picks.is_empty() { picks } else { self.spelling.settle(self, select, &picks)? };
        let Some(worst) = open.iter().max_by_key(|pick| pick.variance()) else { return Ok(()) };
        let construct = match worst {
            Pick::Any => "a column that is neither grouped on nor aggregated",
            Pick::Sum(_) => "this sum or deviation of floats over joined tables or a window",
            _ => "picking among values that are equal without being identical",
        };
        self.leave_open(select.tokens.start, construct, worst.variance())
    }

    pub(super) fn settle_compound(&mut self, query: &Query) -> Result<()> {
        if !self.merges_equals(query) || self.spelling.settle_compound(self, query)? {
            return Ok(());
        }
        self.leave_open(
            query.tokens.start,
            "this set operation on values that can be equal without being identical",
            Variance::Spelling,
        )
    }

    /// Whether only the values of its rows count, and not how those are spelled.
    fn is_only_compared(&self, query: &Query) -> bool {
        let opening = query.tokens.start.wrapping_sub(1);
        self.source.is(opening, "(")
            && self.source.is_any(opening.wrapping_sub(1), &["exists", "in", "any", "all"])
            && !self.source.is_any(self.source.skip(opening), &["loop", "do"])
            && !self.source.is(opening.wrapping_sub(2), "union")
    }

    /// MariaDB has one zero, and in a read the sign of PostgreSQL's is not worth a slower plan.
    fn differs(&self, likeness: Likeness) -> bool {
        let has_signed_zero = self.source.dialect == Dialect::Postgres && self.place != Place::Read;
        likeness > Likeness::Float || likeness == Likeness::Float && has_signed_zero
    }

    fn merges_equals(&self, query: &Query) -> bool {
        !query.keeps_all(self.source)
            && !self.is_only_compared(query)
            && self.differs(self.scopes.result(query).likeness())
    }

    fn picks(&self, select: &Select) -> Vec<Pick> {
        let (source, scopes, mut picks) = (self.source, self.scopes, Vec::new());
        let is_shown = !scopes.query_of(select).is_some_and(|query| self.is_only_compared(query));
        // With no table there is only one plan.
        if select.from.iter().all(|item| item.origin == Origin::Values) {
            return picks;
        }
        let is_mysql = source.dialect == Dialect::Mysql;
        for (at, name) in
            self.own_calls(select).filter(|(_, name)| self.spelling.is_aggregate(name))
        {
            let (likeness, is_distinct) =
                (scopes.likeness(source.arguments(at)), source.is(at + 2, "distinct"));
            let is_windowed = source.is(source.end_of_call(at), "over");
            match name.as_str() {
                "count" => {}
                // Its noise is far below the places that it is shown with.
                "sum" if self.place == Place::Read && self.is_rounded(source.arguments(at)) => {}
                "sum" | "avg" if is_mysql => picks
                    .extend((likeness >= Likeness::Float && !is_distinct).then_some(Pick::Sum(at))),
                // Deviations are worked out in floats, whatever they are of.
                _ if is_mysql && self.spelling.accumulates(&name) => picks.push(Pick::Sum(at)),
                _ if !is_shown || !self.differs(likeness) || is_windowed && !is_mysql => {}
                "min" | "max" => picks.push(Pick::Extreme(at)),
                _ => picks.extend(is_distinct.then_some(Pick::Among(at))),
            }
        }
        if is_shown && select.distinct.is_some() && self.differs(scopes.outputs(select).likeness())
        {
            picks.push(Pick::Distinct);
        }
        if !select.groups.is_empty() || self.aggregates(select).next().is_some() {
            picks.extend(
                self.grouped_picks(select)
                    .into_iter()
                    .filter(|pick| is_shown || *pick == Pick::Any),
            );
        }
        picks
    }

    fn is_rounded(&self, value: Range<usize>) -> bool {
        self.source.is_column(&value)
            && self.scopes.resolve(value.end - 1).is_some_and(|found| found.traits.is_rounded)
    }

    fn grouped_picks(&self, select: &Select) -> Vec<Pick> {
        let (source, scopes, mut picks) = (self.source, self.scopes, Vec::new());
        let is_mysql = source.dialect == Dialect::Mysql;
        let Some(keys) = self.group_keys(select) else {
            let is_named =
                |at: usize| source.name(at).is_some() && !source.is_any(at + 1, &["(", "."]);
            let mut columns = select.groups.iter().cloned().flatten().filter(|at| is_named(*at));
            let varies = columns.any(|at| {
                scopes
                    .resolve(at)
                    .is_some_and(|found| found.is_listed && self.differs(found.traits.likeness))
            });
            return Vec::from_iter(varies.then_some(Pick::RolledUp));
        };
        let (aggregates, determined) =
            (Vec::from_iter(self.aggregates(select)), self.determined(select, &keys));
        let labels = Vec::from_iter(
            select
                .items
                .iter()
                .filter(|item| source.has_alias(item))
                .filter_map(|item| source.label(item)),
        );
        let values = select.items.iter().map(|item| source.unlabelled(item));
        let later = source.clause(select.tokens.clone(), &["having", "order"]).filter(|_| is_mysql);
        for (value, is_item) in values
            .map(|value| (value, true))
            .chain(later.map(|at| (at + 1..select.tokens.end, false)))
        {
            let mut at = value.start;
            while at < value.end {
                let call = aggregates.iter().find(|call| call.start == at);
                let key = keys
                    .iter()
                    .find(|key| !source.is_column(key) && self.repeats(key, at..value.end));
                let name =
                    at..(at..).step_by(2).find(|at| !source.is(at + 1, ".")).unwrap_or(at) + 1;
                let tokens = call.cloned().or(key.map(|key| at..at + key.len())).unwrap_or(name);
                let last = tokens.end - 1;
                let is_column = source.name(last).is_some() && !source.is(tokens.end, "(")
                    || source.is(last, "*") && tokens == value;
                let is_label = !is_item
                    && tokens.len() == 1
                    && labels.iter().any(|label| source.is(at, label));
                at = tokens.end;
                let likeness = match scopes.resolve(last) {
                    _ if call.is_some() || is_label => continue,
                    _ if key.is_some() => scopes.likeness(tokens.clone()),
                    _ if tokens.len() == 1 && source.is(last, "*") && is_column => {
                        let is_open = |item: &Item| {
                            !determined.has_item(item)
                                && (is_mysql || self.differs(scopes.shape(item).likeness()))
                        };
                        picks.extend(select.from.iter().any(is_open).then_some(Pick::Any));
                        continue;
                    }
                    Some(found)
                        if is_column
                            && found.is_listed
                            && select.from.iter().any(|item| item.tokens == found.item.tokens) =>
                    {
                        let name = source.name(last).unwrap_or_default();
                        if determined.has_item(found.item)
                            || determined.has_column(found.item, &name)
                                && found.traits.likeness.is_exact()
                        {
                            continue;
                        } else if !keys.iter().any(|key| self.is_same_column(key, last)) {
                            picks.extend(
                                (is_mysql || self.differs(found.traits.likeness))
                                    .then_some(Pick::Any),
                            );
                            continue;
                        }
                        found.traits.likeness
                    }
                    _ => continue,
                };
                picks.extend((is_item && self.differs(likeness)).then_some(Pick::Key(tokens)));
            }
        }
        picks
    }

    /// Whether `tokens` start with the same as `key`.
    fn repeats(&self, key: &Range<usize>, tokens: Range<usize>) -> bool {
        key.len() <= tokens.len()
            && key
                .clone()
                .zip(tokens)
                .all(|(ours, theirs)| self.source.is(ours, self.source.raw(theirs)))
    }

    fn is_same_column(&self, key: &Range<usize>, at: usize) -> bool {
        let owner = |at: usize| self.scopes.resolve(at).map(|found| found.item.tokens.start);
        let [ours, theirs] = [key.end - 1, at].map(|at| self.source.name(at).unwrap_or_default());
        self.source.is_column(key)
            && self.source.dialect.same_column(&ours, &theirs)
            && owner(key.end - 1) == owner(at)
    }

    /// An expression, such that no result column of the same name could be meant.
    pub(crate) fn qualified(&self, tokens: Range<usize>) -> String {
        // Such a join's shared column is not that of its first table.
        let is_merged = ["using", "natural"].iter().any(|word| self.source.mentions(word))
            && ["right", "full"].iter().any(|word| self.source.mentions(word));
        let column = self.scopes.resolve(tokens.start).filter(|found| found.is_listed);
        match column.filter(|_| tokens.len() == 1 && !is_merged) {
            Some(found) => {
                format!("{}.{}", self.source.raw(found.item.alias), self.source.raw(tokens.start))
            }
            None => self.rewrite.expression(tokens),
        }
    }

    /// Puts aggregates around grouped keys in the select list, where GROUP BY can then no longer find them.
    pub(crate) fn represent(
        &mut self,
        select: &Select,
        keys: &[Range<usize>],
        spell: impl Fn(&str) -> String,
    ) {
        let source = self.source;
        for (group, key) in select.groups.iter().zip(self.group_keys(select).unwrap_or_default()) {
            if key.start != group.start || key.len() == 1 {
                self.rewrite.replace(group.start..group.start + 1, self.qualified(key));
            }
        }
        // To MariaDB, a key's bare name would now be ambiguous in HAVING too.
        let having = source.clause(select.tokens.clone(), &["having"]).unwrap_or(select.tokens.end);
        let end = source.clause(having..select.tokens.end, &["order"]).unwrap_or(select.tokens.end);
        for at in (having + 1..end)
            .filter(|at| !source.is(at - 1, ".") && !source.is_any(at + 1, &[".", "("]))
        {
            if keys.iter().any(|key| self.is_same_column(key, at)) {
                self.rewrite.replace(at..at + 1, self.qualified(at..at + 1));
            }
        }
        for key in keys {
            self.rewrite
                .replace_expression(key.clone(), spell(&self.rewrite.expression(key.clone())));
        }
        for item in select.items.iter().filter(|item| !source.has_alias(item)) {
            let is_renamed = keys.iter().any(|key| key.start == item.start)
                && !self.rewrite.has_insertion(item.end);
            let label = source
                .label(item)
                .or((source.dialect == Dialect::Postgres).then(|| "?column?".into()));
            if let Some(label) = label.filter(|_| is_renamed) {
                let quote = if source.dialect == Dialect::Mysql {
                    crate::mysql::quote_name
                } else {
                    crate::syntax::quote_name
                };
                self.rewrite.label(item.end, &format!("AS {}", quote(&label)));
            }
        }
    }
}
