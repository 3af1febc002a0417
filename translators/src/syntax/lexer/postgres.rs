//! PostgreSQL's lexical rules, with `standard_conforming_strings` on.

use super::{Kind, Lexer, Scanner};
use crate::value::utf8;
use crate::{Result, SqlError, fail};

pub(super) fn unquote(token: &str) -> Result<String> {
    if let Some(rest) = token.strip_prefix('$') {
        let tag = rest.find('$').unwrap_or(0) + 2;
        return Ok(token[tag..token.len() - tag].into());
    }
    let escapes = !token.starts_with('\'');
    let mut value = Vec::new();
    Postgres(Scanner { text: token.as_bytes(), at: usize::from(escapes) })
        .string(escapes, &mut value)?;
    utf8(&value).map(Into::into)
}

pub(super) struct Postgres<'a>(pub(super) Scanner<'a>);

fn starts_word(byte: u8) -> bool {
    byte.is_ascii_alphabetic() || byte == b'_' || byte >= 0x80
}

fn is_blank(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t' | b'\n' | b'\r' | 0x0c)
}

impl Lexer for Postgres<'_> {
    fn position(&self) -> usize {
        self.0.at
    }

    fn skip_blanks(&mut self) -> Result<bool> {
        self.skip_spaces_and_line_comments();
        while self.0.eat(b"/*") {
            let mut depth = 1;
            while depth > 0 {
                if self.0.eat(b"/*") {
                    depth += 1;
                } else if self.0.eat(b"*/") {
                    depth -= 1;
                } else {
                    self.0.next("/* comment")?;
                }
            }
            self.skip_spaces_and_line_comments();
        }
        Ok(self.0.at < self.0.text.len())
    }

    fn token(&mut self) -> Result<Kind> {
        let (prefix, kind) = match *self.0.rest() {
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
            [b'"', ..] => return self.0.quoted_name(b'"'),
            [b'$', b'0'..=b'9', ..] => {
                self.0.at += 1;
                self.0.eat_while(|byte| byte.is_ascii_digit());
                return self.without_junk(Kind::Parameter);
            }
            [b'$', ..] => return self.dollar_string(),
            [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..] => {
                self.0.number();
                return self.without_junk(Kind::Number);
            }
            [first, ..] if starts_word(first) => {
                self.0.eat_while(|byte| starts_word(byte) || byte.is_ascii_digit() || byte == b'$');
                return Ok(Kind::Word);
            }
            _ => return Ok(self.symbol()),
        };
        self.0.at += prefix;
        self.string(prefix == 1 && kind == Kind::String, &mut Vec::new())?;
        Ok(kind)
    }
}

impl Postgres<'_> {
    fn skip_spaces_and_line_comments(&mut self) {
        self.0.eat_while(is_blank);
        while self.0.eat(b"--") {
            self.0.eat_while(|byte| byte != b'\n' && byte != b'\r');
            self.0.eat_while(is_blank);
        }
    }

    fn string(&mut self, escapes: bool, value: &mut Vec<u8>) -> Result<()> {
        self.0.at += 1;
        loop {
            match self.0.next("quoted string")? {
                b'\'' if self.0.eat(b"'") => value.push(b'\''),
                b'\'' if !self.continues_on_another_line() => return Ok(()),
                b'\'' => {}
                b'\\' if escapes => self.escape(value)?,
                byte => value.push(byte),
            }
        }
    }

    fn continues_on_another_line(&mut self) -> bool {
        let end = self.0.at;
        self.skip_spaces_and_line_comments();
        let continues =
            self.0.text[end..self.0.at].iter().any(|byte| matches!(byte, b'\n' | b'\r'))
                && self.0.eat(b"'");
        if !continues {
            self.0.at = end;
        }
        continues
    }

    fn escape(&mut self, value: &mut Vec<u8>) -> Result<()> {
        if !matches!(self.0.rest(), [b'u' | b'U', ..]) {
            let Some((byte, length)) = unescape(self.0.rest(), false) else {
                fail!(SYNTAX, "unterminated quoted string");
            };
            self.0.at += length;
            value.push(byte);
            return Ok(());
        }
        let mut point = self.code_point();
        if let Some(high @ 0xd800..0xdc00) = point.filter(|_| self.0.rest().starts_with(b"\\u")) {
            self.0.at += 1;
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
        let length = if self.0.rest().starts_with(b"u") { 4 } else { 8 };
        let digits = self.0.rest().get(1..=length)?;
        let point = digits
            .iter()
            .try_fold(0, |sum, digit| Some(sum << 4 | char::from(*digit).to_digit(16)?))?;
        self.0.at += 1 + length;
        Some(point)
    }

    fn dollar_string(&mut self) -> Result<Kind> {
        let start = self.0.at;
        self.0.at += 1;
        self.0.eat_while(|byte| starts_word(byte) || byte.is_ascii_digit());
        if !self.0.eat(b"$") {
            fail!(SYNTAX, "syntax error at or near \"$\"");
        }
        let tag = &self.0.text[start..self.0.at];
        while !self.0.eat(tag) {
            self.0.next("dollar-quoted string")?;
        }
        Ok(Kind::String)
    }

    fn without_junk(&self, kind: Kind) -> Result<Kind> {
        if self.0.rest().first().is_some_and(|byte| starts_word(*byte)) {
            fail!(SYNTAX, "trailing junk after numeric literal");
        }
        Ok(kind)
    }

    fn symbol(&mut self) -> Kind {
        const MAX_OPERATOR_BYTES: usize = 64;
        let rest = self.0.rest();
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
        self.0.at += if matches!(rest, [b':', b':' | b'=', ..]) { 2 } else { length.max(1) };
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
    use super::super::tokenize;
    use super::*;
    use crate::Dialect;

    fn pieces(text: &str) -> Vec<&str> {
        tokenize(text, Dialect::Postgres)
            .unwrap()
            .iter()
            .map(|token| &text[token.start..token.end])
            .collect()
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
            assert_eq!(tokenize(text, Dialect::Postgres).unwrap_err().code, "42601", "{text}");
        }
    }
}
