//! What part a name plays in a statement, as far as the tokens around it tell.

use super::{Kind, Source};

impl Source {
    /// Whether a reserved word has its own meaning here, rather than being a label.
    pub(crate) fn is_keyword(&self, at: usize) -> bool {
        let is_label = self.is(at.wrapping_sub(1), ".") || self.is(at.wrapping_sub(1), "as");
        self.kind(at) == Some(Kind::Word) && !is_label
    }

    /// Whether an operator, rather than an operand, would come after this token.
    pub(crate) fn ends_operand(&self, at: usize) -> bool {
        const LEADING: [&str; 22] = [
            "select", "distinct", "where", "having", "on", "by", "set", "case", "when", "then",
            "else", "and", "or", "xor", "not", "like", "between", "div", "mod", "interval",
            "default", "return",
        ];
        self.is(at, ")")
            || self.kind(at).is_some_and(|kind| kind != Kind::Symbol) && !self.is_any(at, &LEADING)
    }

    /// Whether a name is a function's, rather than that of a table or index with a column list.
    pub(crate) fn is_call(&self, at: usize) -> bool {
        let before = at.wrapping_sub(1);
        let names_table = self.is_any(before, &["table", "into", "references", "exists", "copy"])
            || self.is(before, "on") && self.is(0, "create") && self.until(0, &["on"]) == before;
        self.is(at + 1, "(") && !names_table
    }

    /// Whether this name stands by itself somewhere after the keyword, other than as an argument.
    pub(crate) fn mentions_after(&self, keyword: &str, name: &str) -> bool {
        let start = self.find(keyword).unwrap_or(self.len());
        let is_argument = |at: usize| {
            self.is(at - 1, "(") && self.is_any(at - 2, &["count", "sum", "avg", "min", "max"])
        };
        self.names().any(|(at, found)| {
            at > start
                && self.dialect.same_column(&found, name)
                && !self.is(at - 1, ".")
                && !is_argument(at)
        })
    }

    /// Whether it is plain DDL, a plain INSERT or a SELECT, in which every table has `public.` before it.
    pub(crate) fn names_only_public(&self) -> bool {
        let is_public =
            |at: usize| self.name(at).is_some_and(|it| it == "public") && self.is(at + 1, ".");
        let is_qualified = |at: usize| {
            let name = (at + 1..).find(|at| !self.is_any(*at, &["if", "not", "exists", "only"]));
            name.is_some_and(is_public)
        };
        let names_table = |at: &usize| {
            self.is_any(*at, &["table", "sequence", "references", "into"])
                && !self.is(at + 1, "name")
                || self.is(*at, "on") && !self.is_any(at + 1, &["delete", "update", "conflict"])
                || self.is(*at, "by") && self.is(at - 1, "owned")
        };
        if self.is(0, "select") {
            return self.relations().iter().all(|at| is_public(at.wrapping_sub(2)))
                && !["nextval", "currval", "setval"].iter().any(|name| self.mentions(name))
                || self.reads(1, "pg_catalog . setval") && self.raw(5).starts_with("'public.");
        }
        self.starts_with(&["create", "alter table", "alter sequence", "insert"])
            && !self.mentions("select")
            && (1..self.len()).filter(names_table).all(is_qualified)
    }

    /// The position of every name that stands where a table can, without its schema.
    pub(crate) fn relations(&self) -> Vec<usize> {
        const CLAUSES: [&str; 8] =
            ["select", "where", "group", "order", "having", "window", "values", "limit"];
        // For each open parenthesis, whether a FROM clause is under way in it.
        let (mut in_from, mut expected, mut found) = (vec![false], false, Vec::new());
        for at in 0..self.len() {
            let was_expected = std::mem::take(&mut expected);
            let current = in_from.len() - 1;
            if self.is(at, "(") {
                in_from.push(was_expected);
                expected = was_expected;
            } else if self.is(at, ")") {
                in_from.truncate(current.max(1));
            } else if self.is_any(at, &["from", "join", "table"])
                && !self.is(at.wrapping_sub(1), "distinct")
            {
                (in_from[current], expected) = (true, true);
            } else if self.is_any(at, &CLAUSES) && self.is_keyword(at) {
                in_from[current] = false;
            } else if self.is(at, ",") {
                expected = in_from[current];
            } else if was_expected {
                expected = self.is_any(at, &["only", "lateral", "."]) || self.is(at + 1, ".");
                if !expected && matches!(self.kind(at), Some(Kind::Word | Kind::QuotedName)) {
                    found.push(at);
                }
            }
        }
        found
    }
}
