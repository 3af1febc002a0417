//! PostgreSQL's lexical rules, with `standard_conforming_strings` on.

use crate::value::utf8;
use crate::{Result, SqlError, fail};

/// Bounds the memory that one query string can take as tokens and trees.
const MAX_TOKENS: usize = 1_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Word,
    QuotedName,
    String,
    /// A bit string, or one with Unicode escapes or a national prefix.
    ExoticString,
    Number,
    Parameter,
    Symbol,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Token {
    pub(super) kind: Kind,
    pub(super) start: usize,
    pub(super) end: usize,
}

pub(super) fn tokenize(text: &str) -> Result<Vec<Token>> {
    let mut lexer = Lexer { text: text.as_bytes(), at: 0 };
    let mut tokens = Vec::new();
    while lexer.skip_blanks()? {
        let start = lexer.at;
        tokens.push(Token { kind: lexer.token()?, start, end: lexer.at });
        if tokens.len() > MAX_TOKENS {
            fail!(LIMIT_EXCEEDED, "a query string may have at most {MAX_TOKENS} tokens");
        }
    }
    Ok(tokens)
}

/// The value of a [`Kind::String`] token.
pub(super) fn unquote(token: &str) -> Result<String> {
    if let Some(rest) = token.strip_prefix('$') {
        let tag = rest.find('$').unwrap_or(0) + 2;
        return Ok(token[tag..token.len() - tag].into());
    }
    let escapes = !token.starts_with('\'');
    let mut value = Vec::new();
    Lexer { text: token.as_bytes(), at: usize::from(escapes) }.string(escapes, &mut value)?;
    utf8(&value).map(Into::into)
}

struct Lexer<'a> {
    text: &'a [u8],
    at: usize,
}

fn starts_word(byte: u8) -> bool {
    byte.is_ascii_alphabetic() || byte == b'_' || byte >= 0x80
}

fn is_blank(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t' | b'\n' | b'\r' | 0x0c)
}

impl Lexer<'_> {
    fn rest(&self) -> &[u8] {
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

    fn skip_spaces_and_line_comments(&mut self) {
        self.eat_while(is_blank);
        while self.eat(b"--") {
            self.eat_while(|byte| byte != b'\n' && byte != b'\r');
            self.eat_while(is_blank);
        }
    }

    /// Returns whether a token follows.
    fn skip_blanks(&mut self) -> Result<bool> {
        self.skip_spaces_and_line_comments();
        while self.eat(b"/*") {
            let mut depth = 1;
            while depth > 0 {
                if self.eat(b"/*") {
                    depth += 1;
                } else if self.eat(b"*/") {
                    depth -= 1;
                } else {
                    self.next("/* comment")?;
                }
            }
            self.skip_spaces_and_line_comments();
        }
        Ok(self.at < self.text.len())
    }

    fn token(&mut self) -> Result<Kind> {
        let (prefix, kind) = match *self.rest() {
            [b'\'', ..] => (0, Kind::String),
            [b'e' | b'E', b'\'', ..] => (1, Kind::String),
            [b'b' | b'B' | b'x' | b'X' | b'n' | b'N', b'\'', ..] => (1, Kind::ExoticString),
            [b'u' | b'U', b'&', b'\'', ..] => (2, Kind::ExoticString),
            [b'u' | b'U', b'&', b'"', ..] => {
                return Err(SqlError::refused(
                    "a name with Unicode escapes",
                    "write the characters themselves",
                ));
            }
            [b'"', ..] => return self.quoted_name(),
            [b'$', b'0'..=b'9', ..] => {
                self.at += 1;
                self.eat_while(|byte| byte.is_ascii_digit());
                return self.without_junk(Kind::Parameter);
            }
            [b'$', ..] => return self.dollar_string(),
            [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..] => return self.number(),
            [first, ..] if starts_word(first) => {
                self.eat_while(|byte| starts_word(byte) || byte.is_ascii_digit() || byte == b'$');
                return Ok(Kind::Word);
            }
            _ => return Ok(self.symbol()),
        };
        self.at += prefix;
        self.string(prefix == 1 && kind == Kind::String, &mut Vec::new())?;
        Ok(kind)
    }

    fn quoted_name(&mut self) -> Result<Kind> {
        let start = self.at;
        while self.eat(b"\"") {
            while self.next("quoted identifier")? != b'"' {}
        }
        if self.at - start == 2 {
            fail!(SYNTAX, "zero-length delimited identifier");
        }
        Ok(Kind::QuotedName)
    }

    fn string(&mut self, escapes: bool, value: &mut Vec<u8>) -> Result<()> {
        self.at += 1;
        loop {
            match self.next("quoted string")? {
                b'\'' if self.eat(b"'") => value.push(b'\''),
                b'\'' if !self.continues_on_another_line() => return Ok(()),
                b'\'' => {}
                b'\\' if escapes => self.escape(value)?,
                byte => value.push(byte),
            }
        }
    }

    fn continues_on_another_line(&mut self) -> bool {
        let end = self.at;
        self.skip_spaces_and_line_comments();
        let continues = self.text[end..self.at].iter().any(|byte| matches!(byte, b'\n' | b'\r'))
            && self.eat(b"'");
        if !continues {
            self.at = end;
        }
        continues
    }

    fn escape(&mut self, value: &mut Vec<u8>) -> Result<()> {
        if !matches!(self.rest(), [b'u' | b'U', ..]) {
            let Some((byte, length)) = unescape(self.rest(), false) else {
                fail!(SYNTAX, "unterminated quoted string");
            };
            self.at += length;
            value.push(byte);
            return Ok(());
        }
        let mut point = self.code_point();
        if let Some(high @ 0xd800..0xdc00) = point.filter(|_| self.rest().starts_with(b"\\u")) {
            self.at += 1;
            let low = self.code_point().filter(|low| (0xdc00..0xe000).contains(low));
            point = low.map(|low| 0x10000 + ((high - 0xd800) << 10) + (low - 0xdc00));
        }
        let Some(character) = point.and_then(char::from_u32) else {
            fail!(SYNTAX, "invalid Unicode escape")
        };
        value.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
        Ok(())
    }

    /// Reads `uXXXX` or `UXXXXXXXX`.
    fn code_point(&mut self) -> Option<u32> {
        let length = if self.rest().starts_with(b"u") { 4 } else { 8 };
        let digits = self.rest().get(1..=length)?;
        let point = digits
            .iter()
            .try_fold(0, |sum, digit| Some(sum << 4 | char::from(*digit).to_digit(16)?))?;
        self.at += 1 + length;
        Some(point)
    }

    fn dollar_string(&mut self) -> Result<Kind> {
        let start = self.at;
        self.at += 1;
        self.eat_while(|byte| starts_word(byte) || byte.is_ascii_digit());
        if !self.eat(b"$") {
            fail!(SYNTAX, "syntax error at or near \"$\"");
        }
        let tag = &self.text[start..self.at];
        while !self.eat(tag) {
            self.next("dollar-quoted string")?;
        }
        Ok(Kind::String)
    }

    fn number(&mut self) -> Result<Kind> {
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
        self.without_junk(Kind::Number)
    }

    fn without_junk(&self, kind: Kind) -> Result<Kind> {
        if self.rest().first().is_some_and(|byte| starts_word(*byte)) {
            fail!(SYNTAX, "trailing junk after numeric literal");
        }
        Ok(kind)
    }

    fn symbol(&mut self) -> Kind {
        const MAX_OPERATOR_BYTES: usize = 64;
        let rest = self.rest();
        let in_operator = |at: &usize| {
            b"+-*/<>=~!@#%^&|`?".contains(&rest[*at])
                && !matches!(rest[*at..], [b'-', b'-', ..] | [b'/', b'*', ..])
        };
        let mut length = (0..rest.len().min(MAX_OPERATOR_BYTES)).take_while(in_operator).count();
        // So that `a<-1` compares with a negative number.
        if !rest[..length].iter().any(|byte| b"~!@#%^&|`?".contains(byte)) {
            while length > 1 && matches!(rest[length - 1], b'+' | b'-') {
                length -= 1;
            }
        }
        self.at += if matches!(rest, [b':', b':' | b'=', ..]) { 2 } else { length.max(1) };
        Kind::Symbol
    }
}

/// Reads what follows a backslash, in an escape string or in COPY data. Returns the byte that it
/// stands for, and its length.
pub(crate) fn unescape(rest: &[u8], in_copy: bool) -> Option<(u8, usize)> {
    let number = |skip: usize, most: usize, radix: u32| {
        let digits =
            rest[skip..].iter().take(most).map_while(|byte| char::from(*byte).to_digit(radix));
        let (value, length) =
            digits.fold((0, skip), |(sum, length), digit| (sum * radix + digit, length + 1));
        (value as u8, length)
    };
    Some(match *rest {
        [] => return None,
        [b'0'..=b'7', ..] => number(0, 3, 8),
        [b'x', digit, ..] if digit.is_ascii_hexdigit() => number(1, 2, 16),
        [b'b', ..] => (0x08, 1),
        [b'f', ..] => (0x0c, 1),
        [b'n', ..] => (b'\n', 1),
        [b'r', ..] => (b'\r', 1),
        [b't', ..] => (b'\t', 1),
        [b'v', ..] if in_copy => (0x0b, 1),
        [other, ..] => (other, 1),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pieces(text: &str) -> Vec<&str> {
        tokenize(text).unwrap().iter().map(|token| &text[token.start..token.end]).collect()
    }

    #[test]
    fn a_backslash_ends_nothing_in_a_plain_string() {
        assert_eq!(pieces(r"'x\''; DROP TABLE t; --' ;"), [r"'x\''; DROP TABLE t; --'", ";"]);
        assert_eq!(pieces(r"E'x\'';'y'"), [r"E'x\''", ";", "'y'"]);
    }

    #[test]
    fn comments_nest_and_end_operators() {
        assert_eq!(pieces("a/* /* ; */ */<-1--;\n::b"), ["a", "<", "-", "1", "::", "b"]);
    }

    #[test]
    fn strings_are_decoded() {
        for (token, value) in [
            ("'a''b'", "a'b"),
            ("'a' -- c\n 'b'", "ab"),
            (r"E'\t\101\x41\u00e9\ud83d\ude00\q'", "\tAAé😀q"),
            ("$q$a$$'$q$", "a$$'"),
        ] {
            assert_eq!(pieces(token), [token]);
            assert_eq!(unquote(token).unwrap(), value);
        }
    }

    #[test]
    fn what_never_ends_is_an_error() {
        for text in ["'a", "\"a", "/* /* */", "$a$ $b$", r"E'\", r"E'\u12", "1x", "$"] {
            assert_eq!(tokenize(text).unwrap_err().code, "42601", "{text}");
        }
    }
}
