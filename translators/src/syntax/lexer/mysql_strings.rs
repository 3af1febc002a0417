//! The values of MySQL's string literals, with a prefix or without.

use super::Kind;
use crate::Dialect;
use crate::syntax::Source;

/// The kind of a literal with a prefix.
pub(super) fn kind(token: &[u8]) -> Kind {
    let (prefix, quoted) = split(token);
    // These are utf8mb3, which lacks the characters of four bytes.
    let is_text = match &prefix.to_ascii_lowercase()[..] {
        b"_utf8mb4" => true,
        b"n" | b"_utf8" | b"_utf8mb3" => quoted.iter().all(|byte| *byte < 0xf0),
        _ => false,
    };
    match bytes(token) {
        Some(_) => Kind::Bytes,
        None if is_text && unescape(quoted).is_some() => Kind::String,
        None => Kind::ExoticString,
    }
}

/// The value of a [`Kind::String`] token.
pub(super) fn unquote(token: &str) -> String {
    String::from_utf8_lossy(&unescape(split(token.as_bytes()).1).unwrap_or_default()).into()
}

/// The word that a token starts with, and what follows it.
fn split(token: &[u8]) -> (&[u8], &[u8]) {
    let word = token.iter().take_while(|byte| byte.is_ascii_alphanumeric() || **byte == b'_');
    let (prefix, rest) = token.split_at(word.count());
    (prefix, rest.trim_ascii_start())
}

/// `None` unless it is exactly one quoted string.
fn unescape(quoted: &[u8]) -> Option<Vec<u8>> {
    let (&quote, mut rest) = quoted.split_first().filter(|(quote, _)| b"'\"".contains(quote))?;
    let mut value = Vec::with_capacity(rest.len());
    loop {
        let (byte, length) = match *rest {
            [] => return None,
            [b'\\', b'0', ..] => (0, 2),
            [b'\\', b'b', ..] => (8, 2),
            [b'\\', b'n', ..] => (b'\n', 2),
            [b'\\', b'r', ..] => (b'\r', 2),
            [b'\\', b't', ..] => (b'\t', 2),
            [b'\\', b'Z', ..] => (0x1a, 2),
            // So that they reach LIKE.
            [b'\\', b'%' | b'_', ..] => (b'\\', 1),
            [b'\\', other, ..] => (other, 2),
            [first, second, ..] if [first, second] == [quote; 2] => (quote, 2),
            [first, ..] if first == quote => return (rest.len() == 1).then_some(value),
            [other, ..] => (other, 1),
        };
        value.push(byte);
        rest = &rest[length..];
    }
}

/// The value of a binary literal, if that is what the token is.
fn bytes(token: &[u8]) -> Option<Vec<u8>> {
    match split(token) {
        (b"x" | b"X", [b'\'', digits @ .., b'\'']) => hex::decode(digits).ok(),
        ([b'0', b'x', digits @ ..], []) => {
            hex::decode([&b"0"[..digits.len() % 2], digits].concat()).ok()
        }
        (prefix, rest) if prefix.eq_ignore_ascii_case(b"_binary") => {
            unescape(rest).or_else(|| bytes(rest))
        }
        _ => None,
    }
}

impl Source {
    /// Whether it is a string that may hold a NUL, and so is read as bytes before it is text.
    pub(crate) fn may_hold_nul(&self, at: usize) -> bool {
        self.dialect == Dialect::Mysql
            && self.kind(at) == Some(Kind::String)
            && (self.raw(at).contains('\0') || self.raw(at).contains("\\0"))
    }

    /// The bytes that one of MySQL's strings or binary literals stands for.
    pub(crate) fn literal_bytes(&self, at: usize) -> Vec<u8> {
        let token = self.raw(at).as_bytes();
        bytes(token).or_else(|| unescape(split(token).1)).unwrap_or_default()
    }
}
