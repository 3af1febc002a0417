//! One statement as the client wrote it.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use super::lexer::{Kind, Token, tokenize, unquote};
use crate::value::Decimal;
use crate::{Dialect, Result, SqlError, Type, code};

/// PostgreSQL cuts longer names short.
const MAX_NAME_BYTES: usize = 63;

/// Tokens are addressed by position. A position past the end is no token, and matches nothing.
#[derive(Clone, Debug)]
pub struct Source {
    pub(crate) dialect: Dialect,
    /// The shepherd has made it, as one of [`crate::Catalog::renewals`].
    pub(crate) is_renewal: bool,
    text: Arc<str>,
    tokens: Vec<Token>,
    /// For each token, how many there are in the group that it opens, or else one.
    extents: Vec<usize>,
}

impl Source {
    /// The statements of a query string, without the empty ones.
    pub fn split(text: &str, dialect: Dialect) -> Result<Vec<Self>> {
        let whole = Self::whole(text, dialect)?;
        // A MySQL routine's body has semicolons of its own, and runs to the end of the string.
        if dialect == Dialect::Mysql
            && whole.is(0, "create")
            && whole.is_any(
                whole.until(0, &["procedure", "function", "trigger", "table", "view", "index"]),
                &["procedure", "function", "trigger"],
            )
        {
            let end = (0..whole.len()).rfind(|at| !whole.is(*at, ";")).unwrap_or(0);
            return Ok(vec![whole.part(0..end + 1)]);
        }
        let Self { text, tokens, .. } = whole;
        // The body of a routine that starts with BEGIN ATOMIC has semicolons too, up to its END.
        let (mut depth, mut blocks, mut previous) = (0_usize, 0_usize, "");
        let statements = tokens.split(|token| {
            let raw = &text[token.start..token.end];
            let before = std::mem::replace(&mut previous, raw);
            let is = |word: &str| raw.eq_ignore_ascii_case(word) && before != ".";
            let opens = is("atomic") && before.eq_ignore_ascii_case("begin");
            blocks += usize::from(opens || blocks > 0 && is("case"));
            blocks = blocks.saturating_sub(usize::from(is("end")));
            depth = (depth + usize::from(raw == "(")).saturating_sub(usize::from(raw == ")"));
            raw == ";" && depth == 0 && blocks == 0
        });
        let statements = statements.filter(|tokens| !tokens.is_empty());
        Ok(statements.map(|tokens| Self::new(dialect, text.clone(), tokens.into())).collect())
    }

    pub fn whole(text: &str, dialect: Dialect) -> Result<Self> {
        Ok(Self::new(dialect, text.into(), tokenize(text, dialect)?))
    }

    fn new(dialect: Dialect, text: Arc<str>, tokens: Vec<Token>) -> Self {
        let (mut extents, mut open) = (vec![1; tokens.len()], Vec::new());
        for (at, token) in tokens.iter().enumerate() {
            match &text[token.start..token.end] {
                "(" | "[" => open.push(at),
                ")" | "]" => {
                    open.pop().into_iter().for_each(|start| extents[start] = at + 1 - start)
                }
                _ => {}
            }
        }
        open.into_iter().for_each(|start| extents[start] = tokens.len() - start);
        Self { dialect, is_renewal: false, text, tokens, extents }
    }

    /// These tokens as a statement of their own.
    pub(crate) fn part(&self, tokens: Range<usize>) -> Self {
        let tokens = self.tokens.get(tokens).unwrap_or_default();
        Self::new(self.dialect, self.text.clone(), tokens.into())
    }

    /// The statement with SQL in place of each `$n`.
    pub fn filled(&self, arguments: &[String]) -> Result<Self> {
        let mut rewrite = super::Rewrite::new(self);
        for at in (0..self.len()).filter(|at| self.kind(*at) == Some(Kind::Parameter)) {
            let argument = self.raw(at)[1..]
                .parse::<usize>()
                .ok()
                .and_then(|number| arguments.get(number.checked_sub(1)?));
            let wrong =
                || SqlError::new(code::SYNTAX, "wrong number of parameters for prepared statement");
            rewrite.replace(at..at + 1, argument.ok_or_else(wrong)?);
        }
        Self::whole(&rewrite.finish(), self.dialect)
    }

    pub(crate) fn len(&self) -> usize {
        self.tokens.len()
    }

    /// About how much memory it holds on to.
    pub fn bytes(&self) -> usize {
        self.text.len() + size_of_val(&self.tokens[..]) + size_of_val(&self.extents[..])
    }

    pub(crate) fn kind(&self, at: usize) -> Option<Kind> {
        self.tokens.get(at).map(|token| token.kind)
    }

    pub(crate) fn raw(&self, at: usize) -> &str {
        self.tokens.get(at).map_or("", |token| &self.text[token.start..token.end])
    }

    /// The text from the first of these tokens to the last.
    pub(crate) fn slice(&self, range: Range<usize>) -> &str {
        match self.tokens.get(range) {
            Some(tokens @ [first, ..]) => &self.text[first.start..tokens[tokens.len() - 1].end],
            _ => "",
        }
    }

    /// The blanks and comments before a token. MySQL's comments can hold code, so they are left out.
    pub(super) fn gap(&self, at: usize) -> &str {
        let gap = &self.text[self.tokens[at - 1].end..self.tokens[at].start];
        if self.dialect == Dialect::Mysql && !gap.trim().is_empty() { " " } else { gap }
    }

    /// Whether the token is this keyword or symbol.
    pub(crate) fn is(&self, at: usize, expected: &str) -> bool {
        let own = self.tokens.get(at).map(|token| &self.text.as_bytes()[token.start..token.end]);
        own.unwrap_or_default().eq_ignore_ascii_case(expected.as_bytes())
    }

    pub(crate) fn is_any(&self, at: usize, expected: &[&str]) -> bool {
        expected.iter().any(|word| self.is(at, word))
    }

    /// Whether these space-separated keywords and symbols start here.
    pub(crate) fn reads(&self, at: usize, phrase: &str) -> bool {
        self.begins_like(at, phrase)
            && phrase.split(' ').enumerate().all(|(offset, word)| self.is(at + offset, word))
    }

    /// A test of one byte, which rules out most tokens.
    fn begins_like(&self, at: usize, phrase: &str) -> bool {
        let first = self.tokens.get(at).and_then(|token| self.text.as_bytes().get(token.start));
        first.zip(phrase.as_bytes().first()).is_none_or(|(own, its)| own.eq_ignore_ascii_case(its))
    }

    pub(crate) fn find(&self, phrase: &str) -> Option<usize> {
        (0..self.len()).find(|at| self.reads(*at, phrase))
    }

    /// The token as a name. PostgreSQL folds it to lower case unless it is quoted.
    pub(crate) fn name(&self, at: usize) -> Option<Cow<'_, str>> {
        let raw = self.raw(at);
        Some(match self.kind(at)? {
            Kind::Word if self.dialect == Dialect::Mysql => raw.into(),
            Kind::QuotedName if self.dialect == Dialect::Mysql => {
                raw[1..raw.len() - 1].replace("``", "`").into()
            }
            Kind::Word if !raw.bytes().any(|byte| byte.is_ascii_uppercase()) => {
                truncate_name(raw).into()
            }
            Kind::Word => truncate_name(raw).to_ascii_lowercase().into(),
            Kind::QuotedName => {
                truncate_name(&raw[1..raw.len() - 1].replace("\"\"", "\"")).to_owned().into()
            }
            _ => return None,
        })
    }

    pub(crate) fn names(&self) -> impl Iterator<Item = (usize, Cow<'_, str>)> {
        (0..self.len()).filter_map(|at| Some((at, self.name(at)?)))
    }

    /// The text that a string or number stands for.
    pub(crate) fn literal(&self, at: usize) -> Result<Cow<'_, str>> {
        match self.kind(at) {
            Some(Kind::String) => unquote(self.raw(at), self.dialect).map(Into::into),
            _ => Ok(self.raw(at).into()),
        }
    }

    pub fn is_ddl(&self) -> bool {
        self.is_any(0, &["create", "alter", "drop", "rename", "truncate"])
    }

    /// The highest `$n`. MySQL's placeholders are filled in before a statement is planned.
    pub fn parameter_count(&self) -> usize {
        let parameters = (0..self.len()).filter(|at| self.kind(*at) == Some(Kind::Parameter));
        parameters
            .map(|at| {
                self.raw(at)[1..].parse().unwrap_or(if self.raw(at) == "?" {
                    1
                } else {
                    usize::MAX
                })
            })
            .max()
            .unwrap_or(0)
    }

    /// The position after this token, or after the whole group if it opens one.
    pub(crate) fn skip(&self, at: usize) -> usize {
        self.extents.get(at).map_or(self.len(), |extent| at + extent)
    }

    /// How many brackets stand around its innermost token.
    pub fn nesting(&self) -> usize {
        let mut ends = Vec::new();
        let depth = |at: usize| {
            while ends.pop_if(|end| *end <= at).is_some() {}
            ends.extend(Some(self.skip(at)).filter(|end| *end > at + 1));
            ends.len()
        };
        (0..self.len()).map(depth).max().unwrap_or(0)
    }

    /// The positions from here to the end of the enclosing group, passing over inner groups.
    pub(crate) fn level(&self, start: usize) -> impl Iterator<Item = usize> {
        std::iter::successors(Some(start), |at| Some(self.skip(*at)))
            .take_while(|at| *at < self.len() && !self.is_any(*at, &[")", "]"]))
    }

    /// The first of these keywords or symbols on this level, or else the level's end.
    pub(crate) fn until(&self, start: usize, stops: &[&str]) -> usize {
        let stop = self.level(start).find(|at| self.is_any(*at, stops));
        stop.unwrap_or_else(|| self.level(start).last().map_or(start, |last| self.skip(last)))
    }

    /// The comma-separated items from here to the first of `stops`.
    pub(crate) fn items(&self, start: usize, stops: &[&str]) -> Vec<Range<usize>> {
        let end = self.until(start, stops);
        let ends = self
            .level(start)
            .take_while(|at| *at < end)
            .filter(|at| self.is(*at, ","))
            .chain([end]);
        ends.scan(start, |start, end| Some(std::mem::replace(start, end + 1)..end)).collect()
    }

    /// The same for statements that differ only in their literals' values.
    pub(crate) fn shape(&self) -> String {
        let mut shape = String::with_capacity(2 * self.slice(0..self.len()).len().min(4096));
        for (at, token) in self.tokens.iter().enumerate() {
            match token.kind {
                Kind::String if self.may_hold_nul(at) => shape.push_str("''"),
                Kind::Float => shape.push_str("0e0"),
                Kind::Bytes => shape.extend(["'", &self.raw(at)[..1]]),
                Kind::String => shape.push('\''),
                Kind::Number => match number_type(self.raw(at)) {
                    Type::Int4 => shape.push('0'),
                    other => shape.push_str(&format!("0{other:?}")),
                },
                _ => shape.push_str(self.raw(at)),
            }
            shape.push('\0');
        }
        shape
    }

    pub(crate) fn syntax_error(&self, at: usize) -> SqlError {
        match self.raw(at) {
            "" => SqlError::new(code::SYNTAX, "syntax error at end of input"),
            raw => SqlError::new(
                code::SYNTAX,
                format!("syntax error at or near \"{}\"", truncate_name(raw)),
            ),
        }
    }
}

pub(crate) fn truncate_name(name: &str) -> &str {
    &name[..name.floor_char_boundary(MAX_NAME_BYTES)]
}

/// The type of a number written like this.
pub(crate) fn number_type(text: &str) -> Type {
    match text.parse::<i64>() {
        Ok(number) if i32::try_from(number).is_ok() => Type::Int4,
        Ok(_) => Type::Int8,
        Err(_) => match Decimal::parse(text) {
            Ok(Some(number)) => Type::numeric(Some(number.scale() as u32)),
            _ => Type::Other,
        },
    }
}
