//! Writes a MySQL connection's variables and parameters into a statement, before that is planned.

use std::ops::Range;

use super::mysql::{Variable, quote_name, variable};
use super::{Kind, Rewrite, Source};
use crate::{Dialect, Result};

/// Something in a statement whose value the connection knows.
#[derive(Debug)]
pub enum Reference<'a> {
    Parameter {
        index: usize,
        counts_rows: bool,
    },
    Variable(Variable),
    /// A function without arguments, in lower case.
    Function(&'a str),
}

impl Source {
    /// The statement with each reference that `value` knows replaced by that SQL, and without
    /// `database` as a qualifier. Result columns keep their names. `None` if nothing changes.
    pub fn substitute(
        &self,
        database: &str,
        value: impl Fn(Reference) -> Option<String>,
    ) -> Result<Option<Self>> {
        let (mut rewrite, mut replaced, mut parameters) = (Rewrite::new(self), Vec::new(), 0..);
        // A definition outlives the connection.
        let is_definition = self.is_any(0, &["create", "alter"]);
        let assigned = Vec::from_iter(
            (0..self.len()).filter(|at| self.is(at + 1, ":=")).map(|at| self.raw(at)),
        );
        for at in 0..self.len() {
            let before = at.wrapping_sub(1);
            let (length, reference) = match self.kind(at) {
                Some(Kind::Parameter) => {
                    let counts_rows = self.is_any(before, &["limit", "offset"])
                        || self.is(before, ",") && self.is(at.wrapping_sub(3), "limit");
                    (1, parameters.next().map(|index| Reference::Parameter { index, counts_rows }))
                }
                // Each replica has its own name for the database.
                Some(Kind::String)
                    if self.compares_database(at) && self.literal(at)? == database =>
                {
                    replaced.push((at..at + 1, "DATABASE()".into()));
                    continue;
                }
                Some(Kind::Word)
                    if self.reads(at + 1, "value for")
                        && self.is_any(at, &["next", "previous"]) =>
                {
                    let name = at + 3 + 2 * usize::from(self.is(at + 4, "."));
                    let function = if self.is(at, "next") { "nextval" } else { "lastval" };
                    replaced.push((at..name + 1, format!("{function}({})", self.raw(name))));
                    continue;
                }
                Some(Kind::Variable)
                    if !is_definition
                        && !assigned.contains(&self.raw(at))
                        && !self.is_passed(at)
                        && !self.is_selected_into(at) =>
                {
                    (1, variable(self, at).map(Reference::Variable))
                }
                Some(Kind::Word) if !is_definition && self.reads(at + 1, "( )") => {
                    replaced.extend(
                        value(Reference::Function(&self.raw(at).to_ascii_lowercase()))
                            .map(|sql| (at..at + 3, sql)),
                    );
                    continue;
                }
                _ => {
                    replaced.extend(
                        self.names_database(at, database).map(|range| (range, String::new())),
                    );
                    continue;
                }
            };
            replaced.extend(reference.and_then(&value).map(|sql| (at..at + length, sql)));
        }
        if replaced.is_empty() {
            return Ok(None);
        }
        self.keep_labels(&mut rewrite, |item| {
            replaced.iter().any(|(range, sql)| item.contains(&range.start) && !sql.is_empty())
        });
        for (range, sql) in replaced {
            // A bare number would be taken for a position.
            let is_key = self.kind(range.start) != Some(Kind::Parameter)
                && sql.trim_start_matches('-').parse::<u64>().is_ok()
                && self.is_sort_key(&range);
            rewrite.replace(range, if is_key { format!("({sql} + 0)") } else { sql });
        }
        Self::whole(&rewrite.finish(), self.dialect).map(Some)
    }

    /// The statement with nothing but its parameters filled in.
    pub fn with_parameters(&self, literals: &[String]) -> Result<Self> {
        let mut rewrite = Rewrite::new(self);
        let places = (0..self.len()).filter(|at| self.kind(*at) == Some(Kind::Parameter));
        places.zip(literals).for_each(|(at, literal)| rewrite.replace(at..at + 1, literal));
        Self::whole(&rewrite.finish(), self.dialect)
    }

    /// Gives result columns whose text will change the names that they would have had.
    pub(crate) fn keep_labels(
        &self,
        rewrite: &mut Rewrite,
        changes: impl Fn(&Range<usize>) -> bool,
    ) {
        let select = self.level(0).find(|at| self.is(*at, "select"));
        for item in select.map(|select| self.select_items(select)).unwrap_or_default() {
            if self.is_any(0, &["select", "with"]) && changes(&item) && !self.has_alias(&item) {
                let is_column = item.len() == 1 || item.len() == 3 && self.is(item.start + 1, ".");
                let label = self
                    .name(item.end - 1)
                    .filter(|_| is_column)
                    .unwrap_or(self.slice(item.clone()).into());
                rewrite.label(
                    item.end,
                    &format!(
                        "AS {}",
                        quote_name(label[..label.floor_char_boundary(255)].trim_end())
                    ),
                );
            }
        }
    }

    /// Whether a replica answers it from its own list of databases.
    pub fn asks_about_schemas(&self) -> bool {
        self.is(0, "show") || self.mentions("information_schema")
    }

    /// Whether these tokens are all of an entry of ORDER BY or GROUP BY.
    fn is_sort_key(&self, tokens: &Range<usize>) -> bool {
        let parentheses = (1..)
            .take_while(|n| {
                self.is(tokens.start.wrapping_sub(*n), "(") && self.is(tokens.end + n - 1, ")")
            })
            .count();
        let start = tokens.start - parentheses;
        let ends = self.is_any(tokens.end + parentheses, &[",", ")"])
            || self.kind(tokens.end + parentheses) != Some(Kind::Symbol);
        let clause = || {
            (0..start).rfind(|at| {
                self.skip(*at) > start
                    || self.is_any(*at, &["by", "limit", "select"])
                        && self.level(*at).any(|at| at == start)
            })
        };
        ends && self.is_any(start.wrapping_sub(1), &["by", ","])
            && clause().is_some_and(|at| self.is(at, "by"))
    }

    fn compares_database(&self, at: usize) -> bool {
        let column =
            (0..at).rev().take(3).find(|at| !self.is_any(*at, &["=", "like", "in", "(", "binary"]));
        let column = column.and_then(|at| self.name(at)).unwrap_or_default().to_lowercase();
        (column.contains("schema") || column == "db") && self.asks_about_schemas()
    }

    /// The tokens that name the database here, which has another name on each replica.
    fn names_database(&self, at: usize, database: &str) -> Option<Range<usize>> {
        let before = at.wrapping_sub(1);
        // A dump names the database that it came from.
        if self.is_any(at.wrapping_sub(2), &["nextval", "lastval", "setval"])
            && self.is(at + 1, ".")
        {
            return Some(at..at + 2);
        }
        self.name(at).filter(|name| name == database)?;
        let starts_table = self.is_any(
            before,
            &[
                "from",
                "join",
                "into",
                "update",
                "table",
                "exists",
                "references",
                "describe",
                "call",
            ],
        );
        let shows_it = self.is(0, "show")
            && self.is_any(before, &["from", "in"])
            && !self.is_any(before - 1, &["columns", "fields", "index", "indexes", "keys"]);
        match self.is(at + 1, ".") {
            true => (starts_table || self.is(at + 3, ".") || self.relations().contains(&(at + 2)))
                .then_some(at..at + 2),
            false => shows_it.then_some(before..at + 1),
        }
    }

    /// The tokens of each item of the select list that this SELECT starts.
    pub(crate) fn select_items(&self, select: usize) -> Vec<Range<usize>> {
        const ENDS: [&str; 11] = [
            "from",
            "where",
            "group",
            "having",
            "order",
            "limit",
            "union",
            "except",
            "intersect",
            "for",
            "lock",
        ];
        self.items(select + 1 + usize::from(self.is_any(select + 1, &["distinct", "all"])), &ENDS)
    }

    pub(crate) fn has_alias(&self, item: &Range<usize>) -> bool {
        const NOT_ALIASES: &str = "null true false end second minute hour day week month year quarter \
            microsecond isnull notnull precision varying zone";
        const OPERATORS: &str =
            "collate over is from zone ilike to escape regexp rlike binary date time timestamp";
        let is_in = |at: usize, list: &str| list.split_ascii_whitespace().any(|w| self.is(at, w));
        let (last, before) = (item.end - 1, item.end.wrapping_sub(2));
        let is_string = self.kind(last) == Some(Kind::String);
        // A type or a column may be called `date`, but before a string it makes a literal.
        let is_operator = is_in(before, OPERATORS)
            && (is_string || !self.is_any(before, &["date", "time", "timestamp"]));
        let follows_operand = (self.ends_operand(before) || self.is(before, "]")) && !is_operator;
        let is_name = matches!(self.kind(last), Some(Kind::Word | Kind::QuotedName))
            || is_string && self.dialect == Dialect::Mysql;
        item.len() > 1
            && (self.is(before, "as") || is_name && follows_operand && !is_in(last, NOT_ALIASES))
    }

    fn is_selected_into(&self, at: usize) -> bool {
        let before =
            (0..at).rfind(|at| self.kind(*at) != Some(Kind::Variable) && !self.is(*at, ","));
        before.is_some_and(|before| self.is(before, "into"))
    }

    /// Whether this is a variable that CALL passes on, and that the procedure may therefore set.
    pub(crate) fn is_passed(&self, at: usize) -> bool {
        let is_argument =
            self.is_any(at.wrapping_sub(1), &["(", ","]) && self.is_any(at + 1, &[")", ","]);
        self.is(0, "call") && is_argument && matches!(variable(self, at), Some(Variable::User(_)))
    }

    /// If it selects just a literal: its text, and itself.
    pub fn as_literal(&self) -> Option<(Option<String>, String)> {
        let is_alone = self.len() == 2 || self.len() == 4 && self.is(2, "as");
        let text = match self.kind(1).filter(|_| is_alone)? {
            Kind::String | Kind::Number => Some(self.literal(1).ok()?.into()),
            _ if self.is(1, "null") => None,
            _ => return None,
        };
        Some((text, self.raw(1).into()))
    }

    pub fn has_variables(&self) -> bool {
        (0..self.len()).any(|at| self.kind(at) == Some(Kind::Variable))
    }

    pub fn placeholders(&self) -> usize {
        (0..self.len()).filter(|at| self.kind(*at) == Some(Kind::Parameter)).count()
    }

    /// Whether it starts with one of these space-separated phrases.
    pub fn starts_with(&self, phrases: &[&str]) -> bool {
        phrases.iter().any(|phrase| self.reads(0, phrase))
    }

    pub fn mentions(&self, keyword: &str) -> bool {
        self.find(keyword).is_some()
    }
}
