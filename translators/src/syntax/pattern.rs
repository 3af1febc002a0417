//! A statement without its values: for telling which statements are alike, and for showing one to
//! someone who may not see the data.

use std::ops::Range;

use super::{Kind, Source};

impl Source {
    pub fn text(&self) -> &str {
        self.slice(0..self.len())
    }

    /// The same for statements that differ only in values, in how many of those a list has, and
    /// in case, blanks and comments.
    pub fn pattern(&self) -> String {
        const REPEATS: [&[&str]; 3] =
            [&["?", ",", "?"], &["(", "?", ")", ",", "(", "?", ")"], &["-", "?"]];
        let mut words: Vec<String> = Vec::new();
        for at in 0..self.len() {
            let is_truth = self.is_any(at, &["true", "false", "null"])
                && !self.is_any(at.wrapping_sub(1), &["is", "not"]);
            let is_value = self.is_value(at) || is_truth || self.kind(at) == Some(Kind::Parameter);
            words.push(if is_value { "?".into() } else { self.raw(at).to_lowercase() });
            for repeat in REPEATS.iter().rev() {
                let start = words.len().saturating_sub(repeat.len());
                let is_sign = repeat[0] == "-";
                if words[start..] == **repeat && !(is_sign && self.ends_operand(at.wrapping_sub(2)))
                {
                    words.drain(start..start + repeat.len().div_ceil(2));
                }
            }
        }
        words.join(" ")
    }

    /// Which it has of the constructs that optimisers have rules of their own for.
    pub fn constructs(&self) -> Vec<&'static str> {
        const CONSTRUCTS: [(&str, &[&str]); 9] = [
            ("outer join", &["left join", "right join", "full join"]),
            ("membership", &["in ( select", "any (", "all ( select"]),
            ("exists", &["exists"]),
            ("union", &["union"]),
            ("intersect or except", &["intersect", "except"]),
            ("distinct", &["select distinct"]),
            ("having", &["having"]),
            ("limit", &["limit", "offset"]),
            ("window", &["over"]),
        ];
        let found =
            CONSTRUCTS.iter().filter(|(_, phrases)| phrases.iter().any(|it| self.mentions(it)));
        found.map(|(name, _)| *name).collect()
    }

    /// With `?` for each value, and no comments.
    pub fn redacted(&self) -> String {
        self.spelled(0..self.len(), |at| if self.is_value(at) { "?" } else { self.raw(at) })
    }

    /// With this text in place of these tokens, and no comments.
    pub(crate) fn edited(&self, tokens: Range<usize>, text: &str) -> String {
        let [before, after] =
            [0..tokens.start, tokens.end..self.len()].map(|it| self.spelled(it, |at| self.raw(at)));
        let mut whole = before;
        for part in [text, &after].into_iter().filter(|part| !part.is_empty()) {
            let is_tight = whole.is_empty() || whole.ends_with('(') || part.starts_with([')', ',']);
            whole.extend([if is_tight { "" } else { " " }, part]);
        }
        whole
    }

    fn spelled<'s>(&'s self, tokens: Range<usize>, word: impl Fn(usize) -> &'s str) -> String {
        let blank =
            |at: usize| if at > tokens.start && !self.gap(at).is_empty() { " " } else { "" };
        tokens.clone().flat_map(|at| [blank(at), word(at)]).collect()
    }

    fn is_value(&self, at: usize) -> bool {
        matches!(
            self.kind(at),
            Some(Kind::String | Kind::ExoticString | Kind::Bytes | Kind::Float | Kind::Number)
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Dialect;

    fn source(sql: &str) -> Source {
        Source::whole(sql, Dialect::Postgres).unwrap()
    }

    #[test]
    fn values_and_the_lengths_of_lists_make_no_pattern() {
        let alike = [
            [
                "select a from t where b in (1)",
                "SELECT a /* c */ FROM t WHERE b IN (-2.5, 'x', $1)",
            ],
            ["INSERT INTO t VALUES (1, 2)", "INSERT INTO t VALUES (NULL, -1), (3, true), (4, 5)"],
        ];
        for [a, b] in alike {
            assert_eq!(source(a).pattern(), source(b).pattern());
        }
        for [a, b] in [["SELECT a - 1", "SELECT a 1"], ["SELECT a IS NULL", "SELECT a IS TRUE"]] {
            assert_ne!(source(a).pattern(), source(b).pattern());
        }
    }

    #[test]
    fn redaction_leaves_no_value_and_no_comment() {
        let sql =
            "SELECT t.a /* ann */ FROM t WHERE b IN (42, E'b\\'ob', $x$cy$x$) -- dee\n AND c = $1";
        assert_eq!(source(sql).redacted(), "SELECT t.a FROM t WHERE b IN (?, ?, ?) AND c = $1");
    }
}
