//! From text to tokens.

mod mysql;
mod mysql_strings;
mod postgres;

pub(crate) use self::postgres::unescape;
use crate::{Dialect, Result, fail};

/// Bounds the memory that one query string can take as tokens and trees.
const MAX_TOKENS: usize = 1_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Word,
    QuotedName,
    String,
    /// A literal that only the client's vendor reads, such as a bit string.
    ExoticString,
    /// MySQL's `x'…'`, `0x…` and `_binary'…'`.
    Bytes,
    /// MySQL's numbers with an exponent.
    Float,
    Number,
    Parameter,
    /// MySQL's `@name` and `@@name`.
    Variable,
    Symbol,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Token {
    pub(super) kind: Kind,
    pub(super) start: usize,
    pub(super) end: usize,
}

pub(super) fn tokenize(text: &str, dialect: Dialect) -> Result<Vec<Token>> {
    let scanner = Scanner { text: text.as_bytes(), at: 0 };
    match dialect {
        Dialect::Postgres => postgres::Postgres(scanner).tokens(),
        Dialect::Mysql => mysql::Mysql::new(scanner).tokens(),
    }
}

/// The value of a [`Kind::String`] token.
pub(super) fn unquote(token: &str, dialect: Dialect) -> Result<String> {
    match dialect {
        Dialect::Postgres => postgres::unquote(token),
        Dialect::Mysql => Ok(mysql_strings::unquote(token)),
    }
}

trait Lexer: Sized {
    fn position(&self) -> usize;
    /// Returns whether a token follows.
    fn skip_blanks(&mut self) -> Result<bool>;
    fn token(&mut self) -> Result<Kind>;

    fn tokens(mut self) -> Result<Vec<Token>> {
        let mut tokens = Vec::new();
        while self.skip_blanks()? {
            let start = self.position();
            tokens.push(Token { kind: self.token()?, start, end: self.position() });
            if tokens.len() > MAX_TOKENS {
                fail!(LIMIT_EXCEEDED, "a query string may have at most {MAX_TOKENS} tokens");
            }
        }
        Ok(tokens)
    }
}

struct Scanner<'a> {
    text: &'a [u8],
    at: usize,
}

impl<'a> Scanner<'a> {
    fn rest(&self) -> &'a [u8] {
        &self.text[self.at..]
    }

    fn eat(&mut self, prefix: &[u8]) -> bool {
        let found = self.rest().starts_with(prefix);
        self.at += if found { prefix.len() } else { 0 };
        found
    }

    fn eat_while(&mut self, wanted: impl Fn(u8) -> bool) {
        self.at += self.rest().iter().take_while(|byte| wanted(**byte)).count();
    }

    fn next(&mut self, within: &str) -> Result<u8> {
        let Some(&byte) = self.rest().first() else { fail!(SYNTAX, "unterminated {within}") };
        self.at += 1;
        Ok(byte)
    }

    /// In which the quote is doubled to stand for itself.
    fn quoted_name(&mut self, quote: u8) -> Result<Kind> {
        let start = self.at;
        while self.eat(&[quote]) {
            while self.next("quoted identifier")? != quote {}
        }
        if self.at - start == 2 || self.text[start..self.at].contains(&0) {
            fail!(SYNTAX, "a quoted identifier is empty, or has a NUL in it");
        }
        Ok(Kind::QuotedName)
    }

    fn number(&mut self) {
        self.eat_while(|byte| byte.is_ascii_digit());
        if !self.rest().starts_with(b"..") && self.eat(b".") {
            self.eat_while(|byte| byte.is_ascii_digit());
        }
        if let [b'e' | b'E', b'0'..=b'9', ..] | [b'e' | b'E', b'+' | b'-', b'0'..=b'9', ..] =
            self.rest()
        {
            self.at += 2;
            self.eat_while(|byte| byte.is_ascii_digit());
        }
    }
}
