//! The clauses of queries and writes, from tokens alone, wherever in a statement or a routine they
//! stand. Nothing here checks that they are valid: the client's vendor does that.

use std::ops::Range;

use super::relations::Item;
use crate::Dialect;
use crate::syntax::Source;

const SET_OPERATORS: [&str; 3] = ["union", "intersect", "except"];
const AFTER_ORDER: [&str; 6] = ["limit", "offset", "fetch", "for", "lock", "into"];
/// What a statement in PL/pgSQL follows.
pub(super) const BEFORE_STATEMENT: [&str; 5] = [";", "begin", "then", "else", "loop"];

/// One SELECT, without the set operations around it.
#[derive(Debug)]
pub(crate) struct Select {
    pub(super) tokens: Range<usize>,
    /// The word DISTINCT, unless ON follows.
    pub(super) distinct: Option<usize>,
    pub(super) distinct_on: Vec<Range<usize>>,
    pub(super) items: Vec<Range<usize>>,
    pub(super) from: Vec<Item>,
    /// Without the word WHERE. If there is none, it is empty and stands where that would.
    pub(super) filter: Range<usize>,
    pub(super) groups: Vec<Range<usize>>,
}

/// One or more SELECTs, with their ORDER BY and LIMIT.
#[derive(Debug)]
pub(crate) struct Query {
    pub(super) tokens: Range<usize>,
    /// What stands between its set operators.
    pub(super) branches: Vec<Range<usize>>,
    pub(super) order: Order,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Order {
    /// The word ORDER.
    pub(super) given: Option<usize>,
    pub(super) is_limited: bool,
    /// Where more sort keys would go.
    pub(super) end: usize,
}

/// An UPDATE or DELETE.
#[derive(Debug)]
pub(crate) struct Change {
    pub(super) tokens: Range<usize>,
    pub(super) is_update: bool,
    /// Where it names its table, or in MySQL all its tables, and those.
    pub(super) target: (Range<usize>, Vec<Item>),
    /// PostgreSQL's FROM or USING.
    pub(super) joined: Option<(Range<usize>, Vec<Item>)>,
    pub(super) assignments: Range<usize>,
    /// With the word WHERE. Empty if there is none.
    pub(super) filter: Range<usize>,
    pub(super) order: Order,
}

impl Source {
    /// The first of these keywords among the tokens, on their level.
    pub(super) fn clause(&self, tokens: Range<usize>, words: &[&str]) -> Option<usize> {
        self.level(tokens.start).take_while(|at| *at < tokens.end).find(|at| {
            let is_operator =
                self.is(*at, "from") && self.reads(at.wrapping_sub(1), "distinct from");
            let lacks_by = self.is_any(*at, &["group", "order"]) && !self.is(at + 1, "by");
            self.is_any(*at, words) && self.is_keyword(*at) && !is_operator && !lacks_by
        })
    }

    fn end_of_query(&self, start: usize, also: &[&str]) -> usize {
        const ENDS: [&str; 10] = [
            ";",
            "loop",
            "returning",
            "on conflict",
            "on duplicate",
            "with data",
            "with no",
            "with check",
            "with local",
            "with cascaded",
        ];
        let ends = |at: &usize| {
            (self.is(*at, ";") || self.is_keyword(*at))
                && ENDS.iter().chain(also).any(|end| self.reads(*at, end))
        };
        self.level(start).find(ends).unwrap_or_else(|| self.until(start, &[]))
    }

    fn is_select(&self, at: usize) -> bool {
        let before = at.wrapping_sub(1);
        if self.is(at, "select") || self.dialect == Dialect::Mysql {
            return self.is(at, "select") && !self.is(before, ".");
        }
        let follows_query = at == 0
            || self.is_any(before, &["(", ")", "as", "all"])
            || self.is_any(before, &SET_OPERATORS)
            || self.is(at.wrapping_sub(2), "into");
        // PL/pgSQL evaluates an expression by putting SELECT before it, so it may have a FROM.
        let starts_value = self.is(at, ":=")
            || self.is(at, "=") && self.is_any(at.wrapping_sub(2), &BEFORE_STATEMENT)
            || self.is(at, "return") && !self.is(at + 1, "query");
        let has_from = || {
            let end = self.until(at + 1, &[";", ":=", "then", "return", "select", "delete"]);
            self.clause(at..end, &["from"]).is_some()
        };
        self.is(at, "perform") && self.is_any(before, &BEFORE_STATEMENT)
            || self.is(at, "table") && follows_query
            || starts_value && has_from()
    }

    pub(super) fn selects(&self) -> Vec<Select> {
        (0..self.len()).filter(|at| self.is_select(*at)).map(|at| self.select(at)).collect()
    }

    pub(super) fn select(&self, at: usize) -> Select {
        const CLAUSES: [&str; 12] = [
            "from", "where", "group", "having", "window", "order", "limit", "offset", "fetch",
            "for", "lock", "into",
        ];
        let end = self.end_of_query(at, &SET_OPERATORS);
        let until_clause = |start: usize| start..self.clause(start..end, &CLAUSES).unwrap_or(end);
        let is_modifier = |at: &usize| {
            self.is_any(*at, &["all", "distinct", "distinctrow", "straight_join", "high_priority"])
                || self.is_any(*at, &["sql_cache", "sql_no_cache", "sql_buffer_result"])
                || self.is_any(*at, &["sql_small_result", "sql_big_result"])
        };
        let first = (at + 1..).find(|at| !is_modifier(at)).unwrap_or(end);
        let has_on = self.reads(first, "on (");
        let is_table = self.is(at, "table");
        let from = if is_table { Some(at) } else { self.clause(at..end, &["from"]) };
        let tables = until_clause(from.map_or(first, |from| from + 1));
        let groups = self.clause(at..end, &["group"]).map(|group| {
            until_clause(group + 2 + usize::from(self.is_any(group + 2, &["all", "distinct"])))
        });
        Select {
            tokens: at..end,
            distinct: (at + 1..first)
                .find(|at| self.is_any(*at, &["distinct", "distinctrow"]) && !has_on),
            distinct_on: if has_on { self.items(first + 2, &[]) } else { Vec::new() },
            items: match is_table {
                true => Vec::new(),
                false => self.list(until_clause(if has_on { self.skip(first + 1) } else { first })),
            },
            filter: self
                .clause(at..end, &["where"])
                .map_or(tables.end..tables.end, |word| until_clause(word + 1)),
            from: from.map(|_| self.relations_in(tables)).unwrap_or_default(),
            groups: groups.map(|groups| self.list(groups)).unwrap_or_default(),
        }
    }

    /// An item of a select list, without its label.
    pub(crate) fn unlabelled(&self, item: &Range<usize>) -> Range<usize> {
        match self.has_alias(item) {
            true => item.start..item.end - 1 - usize::from(self.is(item.end - 2, "as")),
            false => item.clone(),
        }
    }

    /// Whether the tokens are a name, with any qualifiers.
    pub(super) fn is_column(&self, tokens: &Range<usize>) -> bool {
        let fits = |(index, at): (usize, usize)| {
            if index % 2 == 0 { self.name(at).is_some() } else { self.is(at, ".") }
        };
        tokens.len() % 2 == 1 && tokens.clone().enumerate().all(fits)
    }

    /// The name of the column that an item gives, where the item tells it.
    pub(super) fn label(&self, item: &Range<usize>) -> Option<String> {
        let cast = self.until(item.start, &["::", ",", "from"]).min(item.end);
        let is_call = self.is(item.start + 1, "(") && self.dialect == Dialect::Postgres;
        match self.name(item.end - 1) {
            Some(name) if self.has_alias(item) => Some(name.into()),
            None if self.has_alias(item) => self.literal(item.end - 1).ok().map(Into::into),
            _ if self.is_column(&(item.start..cast)) => self.name(cast - 1).map(Into::into),
            _ if is_call => self.name(item.start).map(Into::into),
            _ => None,
        }
    }

    /// The position after a call, and after its FILTER.
    pub(super) fn end_of_call(&self, name: usize) -> usize {
        let end = self.skip(name + 1);
        if self.reads(end, "filter (") { self.skip(end + 1) } else { end }
    }

    /// Without DISTINCT, ORDER BY and their kin.
    pub(super) fn arguments(&self, name: usize) -> Range<usize> {
        let start = name + 2 + usize::from(self.is_any(name + 2, &["distinct", "all"]));
        let end = (self.skip(name + 1) - 1).max(start);
        start..self.clause(start..end, &["order", "separator", "limit"]).unwrap_or(end)
    }

    /// Split at its commas.
    pub(super) fn list(&self, tokens: Range<usize>) -> Vec<Range<usize>> {
        let commas = self
            .level(tokens.start)
            .take_while(|at| *at < tokens.end)
            .filter(|at| self.is(*at, ","));
        let parts = commas
            .chain([tokens.end])
            .scan(tokens.start, |start, end| Some(std::mem::replace(start, end + 1)..end));
        parts.filter(|part| !part.is_empty()).collect()
    }

    pub(super) fn queries(&self) -> Vec<Query> {
        let follows_operator = |at: usize| {
            let before = at.wrapping_sub(
                1 + usize::from(self.is_any(at.wrapping_sub(1), &["all", "distinct"])),
            );
            self.is_any(before, &SET_OPERATORS)
        };
        let opens_compound = |at: usize| {
            let may_start = at == 0
                || self.is_any(at - 1, &["(", ")", "as", ";"])
                || self.is(at.wrapping_sub(2), "into");
            let operand = self.skip(at + usize::from(self.is(at, "values")));
            (self.reads(at, "( select") || self.reads(at, "values ("))
                && (self.is_any(operand, &SET_OPERATORS) && may_start
                    || at == 0 && self.is(at, "(") && operand < self.len())
        };
        let starts = (0..self.len())
            .filter(|at| (self.is_select(*at) || opens_compound(*at)) && !follows_operator(*at));
        let query = |mut start: usize| {
            let (tokens, mut branches) = (start..self.end_of_query(start, &[]), Vec::new());
            while let Some(operator) = self.clause(start..tokens.end, &SET_OPERATORS) {
                branches.push(start..operator);
                start = operator + 1 + usize::from(self.is_any(operator + 1, &["all", "distinct"]));
            }
            let body = self.clause(start..tokens.end, &["from"]).unwrap_or(start);
            let order = self.order(body..tokens.end);
            branches.push(start..order.given.unwrap_or(order.end));
            branches.retain(|branch| !branch.is_empty());
            Query { tokens, branches, order }
        };
        starts.map(query).filter(|query| !query.branches.is_empty()).collect()
    }

    fn order(&self, tokens: Range<usize>) -> Order {
        Order {
            given: self.clause(tokens.clone(), &["order"]),
            is_limited: self.clause(tokens.clone(), &AFTER_ORDER[..3]).is_some(),
            end: self.clause(tokens.clone(), &AFTER_ORDER).unwrap_or(tokens.end),
        }
    }

    pub(super) fn changes(&self) -> Vec<Change> {
        (0..self.len()).filter_map(|at| self.change(at)).collect()
    }

    fn change(&self, at: usize) -> Option<Change> {
        let is_update = self.is(at, "update");
        let names_event = self
            .is_any(at.wrapping_sub(1), &["for", "key", "do", "on", "before", "after", "of", "or"]);
        if !is_update && !self.reads(at, "delete from") || names_event || !self.is_keyword(at) {
            return None;
        }
        let end = self.end_of_query(at, &[]);
        let next = |start: usize, words: &[&str]| self.clause(start..end, words).unwrap_or(end);
        let filter = next(at, &["where", "order", "limit"]);
        let start =
            (at + 1..end).find(|at| !self.is_any(*at, &["from", "low_priority", "ignore"]))?;
        let set = if is_update {
            self.clause(start..end, &["set"])?
        } else {
            next(start, &["using"]).min(filter)
        };
        let joined = next(set, &["from", "using"]).min(filter);
        let items = |tokens: Range<usize>| (tokens.clone(), self.relations_in(tokens));
        let change = Change {
            tokens: at..end,
            is_update,
            target: items(start..set),
            joined: (joined < filter).then(|| items(joined + 1..filter)),
            assignments: set..joined,
            filter: filter..next(filter, &["order", "limit"]),
            order: self.order(filter..end),
        };
        (!change.target.1.is_empty() && !self.reads(filter, "where current of")).then_some(change)
    }
}

impl Query {
    /// It has set operators, or parentheses around its one SELECT.
    pub(super) fn is_compound(&self, source: &Source) -> bool {
        self.branches.len() > 1 || source.is(self.tokens.start, "(")
    }

    /// The position of each set operator.
    pub(super) fn operators(&self) -> impl DoubleEndedIterator<Item = usize> {
        self.branches[..self.branches.len() - 1].iter().map(|branch| branch.end)
    }

    pub(super) fn keeps_all(&self, source: &Source) -> bool {
        self.operators().all(|at| source.reads(at, "union all"))
    }

    pub(super) fn keeps_ties(&self, source: &Source) -> bool {
        let mut limits = source.level(self.order.end).take_while(|at| *at < self.tokens.end);
        limits.any(|at| source.reads(at, "with ties"))
    }

    /// Without its ORDER BY and LIMIT.
    pub(super) fn body(&self) -> Range<usize> {
        self.tokens.start..self.order.given.unwrap_or(self.order.end)
    }
}
