//! The clauses of queries and writes, from tokens alone, wherever in a statement or a routine they
//! stand. Nothing here checks that they are valid: the client's vendor does that.

use std::ops::Range;

use crate::syntax::{Kind, Source};

const SET_OPERATORS: [&str; 3] = ["union", "intersect", "except"];
const AFTER_ORDER: [&str; 6] = ["limit", "offset", "fetch", "for", "lock", "into"];
const NO_ALIAS: &str = "on using join inner left right full cross natural straight_join where group having window order limit \
    offset fetch for lock into set returning use force ignore partition tablesample with union intersect except loop";

/// What FROM brings in under one name.
#[derive(Clone, Debug)]
pub(super) struct Item {
    pub(super) origin: Origin,
    /// As it was written.
    pub(super) alias: String,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Origin {
    /// A table or view in schema `public`, with its columns' own names.
    Table(String),
    /// Its parenthesis.
    Subquery(usize),
    /// A function or VALUES, whose rows come in one order everywhere.
    Series,
    Other,
}

/// One SELECT, without the set operations around it.
#[derive(Debug)]
pub(super) struct Select {
    pub(super) tokens: Range<usize>,
    pub(super) is_distinct: bool,
    pub(super) distinct_on: Vec<Range<usize>>,
    pub(super) items: Vec<Range<usize>>,
    pub(super) from: Vec<Item>,
    pub(super) groups: Vec<Range<usize>>,
}

/// One or more SELECTs, with their ORDER BY and LIMIT.
#[derive(Debug)]
pub(super) struct Query {
    pub(super) tokens: Range<usize>,
    pub(super) is_compound: bool,
    pub(super) order: Order,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Order {
    pub(super) is_given: bool,
    pub(super) is_limited: bool,
    /// Where more sort keys would go.
    pub(super) end: usize,
}

/// An UPDATE or DELETE.
#[derive(Debug)]
pub(super) struct Change {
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
        self.is(at, "select") && !self.is(at.wrapping_sub(1), ".")
            || self.is(at, "perform")
                && self.is_any(at.wrapping_sub(1), &[";", "begin", "then", "else", "loop"])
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
        let has_on = self.reads(at + 1, "distinct on (");
        let is_distinct = self.is(at + 1, "distinct") && !has_on;
        let first = if has_on {
            self.skip(at + 3)
        } else {
            at + 1 + usize::from(is_distinct || self.is(at + 1, "all"))
        };
        Select {
            tokens: at..end,
            is_distinct,
            distinct_on: if has_on { self.items(at + 4, &[]) } else { Vec::new() },
            items: self.list(until_clause(first)),
            from: self
                .clause(at..end, &["from"])
                .map(|from| self.relations_in(until_clause(from + 1)))
                .unwrap_or_default(),
            groups: self
                .clause(at..end, &["group"])
                .map(|group| self.list(until_clause(group + 2)))
                .unwrap_or_default(),
        }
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
            self.reads(at, "( select")
                && (self.is_any(self.skip(at), &SET_OPERATORS)
                    && (at == 0 || self.is_any(at - 1, &["(", ")", "as", ";"]))
                    || at == 0 && self.skip(at) < self.len())
        };
        let starts = (0..self.len())
            .filter(|at| (self.is_select(*at) || opens_compound(*at)) && !follows_operator(*at));
        let query = |start: usize| {
            let tokens = start..self.end_of_query(start, &[]);
            let is_compound =
                self.is(start, "(") || self.clause(tokens.clone(), &SET_OPERATORS).is_some();
            let body = self.clause(tokens.clone(), &["from"]).unwrap_or(start);
            Query { is_compound, order: self.order(body..tokens.end), tokens }
        };
        starts.map(query).collect()
    }

    fn order(&self, tokens: Range<usize>) -> Order {
        Order {
            is_given: self.clause(tokens.clone(), &["order"]).is_some(),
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

    fn relations_in(&self, tokens: Range<usize>) -> Vec<Item> {
        let separators = self.level(tokens.start).take_while(|at| *at < tokens.end);
        let starts = separators
            .filter(|at| self.is_any(*at, &[",", "join", "straight_join"]))
            .map(|at| at + 1);
        let starts = std::iter::once(tokens.start).chain(starts).filter(|at| *at < tokens.end);
        starts
            .flat_map(|at| self.relation(at + usize::from(self.is_any(at, &["only", "lateral"]))))
            .collect()
    }

    fn relation(&self, start: usize) -> Vec<Item> {
        let name = (start..).step_by(2).find(|at| !self.is(at + 1, ".")).unwrap_or(start);
        let is_group = self.is(start, "(");
        let has_arguments = !is_group && self.is(name + 1, "(");
        let mut after = self.skip(name + usize::from(has_arguments));
        after += if self.reads(after, "with ordinality") { 2 } else { 0 };
        after += usize::from(self.is(after, "as"));
        let has_alias = self.is_alias(after);
        let is_public = name == start
            || name == start + 2 && self.name(start).is_some_and(|schema| schema == "public");
        let origin = match self.name(name) {
            _ if has_arguments || self.reads(start, "( values") => Origin::Series,
            _ if is_group && self.is_any(start + 1, &["select", "with"]) => Origin::Subquery(start),
            _ if is_group && !has_alias => {
                return self.relations_in(start + 1..self.skip(start) - 1);
            }
            _ if self.is(name, "dual") => return Vec::new(),
            Some(table) if is_public && !self.is(after + 1, "(") && !self.defines(&table) => {
                Origin::Table(table.into())
            }
            _ => Origin::Other,
        };
        vec![Item { origin, alias: self.raw(if has_alias { after } else { name }).into() }]
    }

    /// Whether the token after a table is another name for it.
    pub(super) fn is_alias(&self, at: usize) -> bool {
        matches!(self.kind(at), Some(Kind::Word | Kind::QuotedName))
            && !NO_ALIAS.split_ascii_whitespace().any(|word| self.is(at, word))
    }

    /// Whether WITH may give this name to a query.
    fn defines(&self, name: &str) -> bool {
        self.names().any(|(at, found)| {
            found == name && self.is_any(at.wrapping_sub(1), &["with", "recursive"])
                || found == name
                    && self.is(at.wrapping_sub(1), ",")
                    && self.is_any(at + 1, &["as", "("])
                    && self.mentions("with")
        })
    }
}
