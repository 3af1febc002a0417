//! MariaDB's lexical rules, under a `sql_mode` that leaves quotes and backslashes as they are.

use super::{Kind, Lexer, Scanner, mysql_strings};
use crate::{Format, Result, Type, Value, Zone};

/// An executable comment for a later version than this is a plain comment.
const VERSION: u32 = 101_100;
/// These are MySQL's versions, whose syntax MariaDB does not claim to know.
const MYSQL_ONLY: std::ops::Range<u32> = 50_700..100_000;

pub(super) struct Mysql<'a> {
    scanner: Scanner<'a>,
    /// Within `/*! … */`, whose contents are tokens like any other.
    in_executable_comment: bool,
}

fn in_word(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'$' | 0x80..)
}

impl<'a> Mysql<'a> {
    pub(super) fn new(scanner: Scanner<'a>) -> Self {
        Self { scanner, in_executable_comment: false }
    }

    /// Having passed `/*`, returns whether what follows is to be run.
    fn enters_executable_comment(&mut self) -> bool {
        let is_mariadbs = self.scanner.eat(b"M!");
        if !is_mariadbs && !self.scanner.eat(b"!") {
            return false;
        }
        let digits = self.scanner.rest().iter().take(6).take_while(|byte| byte.is_ascii_digit());
        let (version, length) = digits.fold((0, 0), |(version, length), digit| {
            (version * 10 + u32::from(digit - b'0'), length + 1)
        });
        if length < 5 {
            return true;
        }
        self.scanner.at += length;
        version <= VERSION && (is_mariadbs || !MYSQL_ONLY.contains(&version))
    }

    fn string(&mut self) -> Result<()> {
        let quote = self.scanner.next("quoted string")?;
        loop {
            match self.scanner.next("quoted string")? {
                b'\\' => drop(self.scanner.next("quoted string")?),
                byte if byte == quote && !self.scanner.eat(&[quote]) => return Ok(()),
                _ => {}
            }
        }
    }

    /// Passes the strings that follow, since they would be joined to what is before them.
    fn more_strings(&mut self) -> Result<bool> {
        let mut end = (self.scanner.at, self.in_executable_comment);
        let start = end;
        while self.skip_blanks()? && matches!(self.scanner.rest(), [b'\'' | b'"', ..]) {
            self.string()?;
            end = (self.scanner.at, self.in_executable_comment);
        }
        (self.scanner.at, self.in_executable_comment) = end;
        Ok(end != start)
    }

    fn word_or_number(&mut self) -> Result<Kind> {
        let start = self.scanner.at;
        if matches!(self.scanner.rest(), [b'0'..=b'9' | b'.', ..]) {
            self.scanner.number();
            let number = &self.scanner.text[start..self.scanner.at];
            // A name may start with digits. A number with an exponent is a float.
            match (number.iter().any(u8::is_ascii_alphabetic), number.contains(&b'.')) {
                (true, _)
                    if Value::decode(number, Format::Text, Type::Float8, &Zone::UTC).is_ok() =>
                {
                    return Ok(Kind::Float);
                }
                (true, _) => return Ok(Kind::ExoticString),
                (_, has_point)
                    if has_point || !self.scanner.rest().first().copied().is_some_and(in_word) =>
                {
                    return Ok(Kind::Number);
                }
                _ => {}
            }
        }
        self.scanner.eat_while(in_word);
        let word = self.scanner.text[start..self.scanner.at].to_ascii_lowercase();
        let is_exotic = match &word[..] {
            [b'0', b'x' | b'b', digits @ ..] => {
                !digits.is_empty() && digits.iter().all(u8::is_ascii_hexdigit)
            }
            b"x" | b"b" | b"n" => self.scanner.rest().starts_with(b"'") && self.more_strings()?,
            b"_binary" | b"_utf8" | b"_utf8mb3" | b"_utf8mb4" | b"_latin1" | b"_ascii" => {
                self.more_strings()? || self.hexadecimal()?
            }
            _ => false,
        };
        let token = &self.scanner.text[start..self.scanner.at];
        Ok(if is_exotic { mysql_strings::kind(token) } else { Kind::Word })
    }

    /// Passes a literal in hexadecimal, if one follows.
    fn hexadecimal(&mut self) -> Result<bool> {
        let start = self.scanner.at;
        self.scanner.eat_while(|byte| byte.is_ascii_whitespace());
        let found = matches!(self.scanner.rest(), [b'x' | b'X', b'\'', ..] | [b'0', b'x', ..])
            && self.word_or_number()? != Kind::Word;
        if !found {
            self.scanner.at = start;
        }
        Ok(found)
    }

    fn variable(&mut self) -> Result<Kind> {
        self.scanner.eat_while(|byte| byte == b'@');
        match self.scanner.rest() {
            [b'\'' | b'"', ..] => self.string()?,
            [b'`', ..] => drop(self.scanner.quoted_name(b'`')?),
            _ => self.scanner.eat_while(|byte| in_word(byte) || byte == b'.'),
        }
        Ok(Kind::Variable)
    }
}

impl Lexer for Mysql<'_> {
    fn position(&self) -> usize {
        self.scanner.at
    }

    fn skip_blanks(&mut self) -> Result<bool> {
        loop {
            match self.scanner.rest() {
                [b' ' | b'\t'..=b'\r', ..] => self.scanner.at += 1,
                [b'#', ..] | [b'-', b'-'] | [b'-', b'-', ..=b' ', ..] => {
                    self.scanner.eat_while(|byte| byte != b'\n')
                }
                [b'*', b'/', ..] if self.in_executable_comment => {
                    self.scanner.at += 2;
                    self.in_executable_comment = false;
                }
                [b'/', b'*', ..] => {
                    self.scanner.at += 2;
                    let is_executable = self.enters_executable_comment();
                    self.in_executable_comment |= is_executable;
                    while !is_executable && !self.scanner.eat(b"*/") {
                        self.scanner.next("/* comment")?;
                    }
                }
                rest => return Ok(!rest.is_empty()),
            }
        }
    }

    fn token(&mut self) -> Result<Kind> {
        const PAIRS: [&[u8]; 10] =
            [b"<=>", b"<=", b">=", b"<>", b"!=", b"||", b"&&", b":=", b"<<", b">>"];
        let follows_name = self.scanner.text[..self.scanner.at]
            .last()
            .is_some_and(|byte| in_word(*byte) || *byte == b'`');
        match *self.scanner.rest() {
            [b'\'' | b'"', ..] => {
                self.string()?;
                Ok(if self.more_strings()? { Kind::ExoticString } else { Kind::String })
            }
            [b'`', ..] => self.scanner.quoted_name(b'`'),
            [b'@', ..] => self.variable(),
            [b'.', b'0'..=b'9', ..] if !follows_name => self.word_or_number(),
            [first, ..] if in_word(first) => self.word_or_number(),
            _ if PAIRS.iter().any(|pair| self.scanner.eat(pair)) => Ok(Kind::Symbol),
            _ => Ok(if self.scanner.next("statement")? == b'?' {
                Kind::Parameter
            } else {
                Kind::Symbol
            }),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Dialect;

    fn pieces(text: &str) -> Vec<&str> {
        super::super::tokenize(text, Dialect::Mysql)
            .unwrap()
            .iter()
            .map(|token| &text[token.start..token.end])
            .collect()
    }

    #[test]
    fn comments_for_this_version_are_run() {
        assert_eq!(
            pieces(
                "a /*!40101 b */ /*M!100100 c*/ /*!80000 d */ /*!999999 e */ /*! f */ /* g */ # h\n1--1 -- i"
            ),
            ["a", "b", "c", "f", "1", "-", "-", "1"]
        );
    }

    #[test]
    fn a_backslash_escapes_a_quote() {
        assert_eq!(
            pieces(r#"'x\'; y' , "a""b\\";`c``d`"#),
            [r"'x\'; y'", ",", r#""a""b\\""#, ";", "`c``d`"]
        );
        assert_eq!(mysql_strings::unquote(r#"'a''"\n\%\q\\'"#), "a'\"\n\\%q\\");
    }
}
