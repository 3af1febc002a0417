//! Reading a statement's tokens one by one, for the few forms that need no parse tree.

use super::{Kind, Source};
use crate::{Result, SqlError};

pub(crate) struct Cursor<'a> {
    pub(crate) source: &'a Source,
    pub(crate) at: usize,
}

impl<'a> Cursor<'a> {
    pub(crate) fn new(source: &'a Source, at: usize) -> Self {
        Self { source, at }
    }

    /// Passes these space-separated keywords and symbols if they all come next.
    pub(crate) fn eat(&mut self, phrase: &str) -> bool {
        let found = self.source.reads(self.at, phrase);
        self.at += if found { phrase.split(' ').count() } else { 0 };
        found
    }

    pub(crate) fn eat_any(&mut self, phrases: &[&str]) -> bool {
        phrases.iter().any(|phrase| self.eat(phrase))
    }

    pub(crate) fn expect(&mut self, phrase: &str) -> Result<()> {
        if self.eat(phrase) { Ok(()) } else { Err(self.error()) }
    }

    pub(crate) fn name(&mut self) -> Result<String> {
        let name = self.source.name(self.at).ok_or_else(|| self.error())?;
        self.at += 1;
        Ok(name.into())
    }

    /// One or more of something, with a separator between them.
    pub(crate) fn list<T>(
        &mut self,
        separator: &str,
        item: fn(&mut Self) -> Result<T>,
    ) -> Result<Vec<T>> {
        let mut items = vec![item(self)?];
        while self.eat(separator) {
            items.push(item(self)?);
        }
        Ok(items)
    }

    /// A name, string or number, as an option's value.
    pub(crate) fn value(&mut self) -> Result<String> {
        let sign = if !self.eat("+") && self.eat("-") { "-" } else { "" };
        if !matches!(self.source.kind(self.at), Some(Kind::String | Kind::Number)) {
            return self.name();
        }
        self.at += 1;
        Ok(format!("{sign}{}", self.source.literal(self.at - 1)?))
    }

    pub(crate) fn integer(&mut self) -> Result<i64> {
        let start = self.at + usize::from(self.source.is_any(self.at, &["-", "+"]));
        let sign = if self.source.is(self.at, "-") { "-" } else { "" };
        let number =
            format!("{sign}{}", self.source.raw(start)).parse().map_err(|_| self.error())?;
        self.at = start + 1;
        Ok(number)
    }

    /// All that is left, as a statement.
    pub(crate) fn rest(&mut self) -> Result<Source> {
        if self.is_done() {
            return Err(self.error());
        }
        Ok(self.source.part(std::mem::replace(&mut self.at, self.source.len())..self.source.len()))
    }

    /// The text of each item between parentheses, if those come next.
    pub(crate) fn arguments(&mut self) -> Vec<String> {
        if !self.source.is(self.at, "(") {
            return Vec::new();
        }
        let items = self.source.items(self.at + 1, &[]);
        self.at = self.source.skip(self.at);
        items.into_iter().map(|item| self.source.slice(item).into()).collect()
    }

    pub(crate) fn is_done(&self) -> bool {
        self.at >= self.source.len()
    }

    pub(crate) fn finish<T>(&self, result: T) -> Result<T> {
        if self.is_done() { Ok(result) } else { Err(self.error()) }
    }

    pub(crate) fn error(&self) -> SqlError {
        self.source.syntax_error(self.at)
    }
}
