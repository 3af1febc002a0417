//! PostgreSQL's two text forms of a binary string: hexadecimal, and octal escapes.

use crate::{Result, fail};

pub(super) fn print(bytes: &[u8]) -> String {
    format!("\\x{}", hex::encode(bytes))
}

pub(super) fn parse(text: &str) -> Result<Vec<u8>> {
    text.strip_prefix("\\x").map_or_else(|| unescape(text.as_bytes()), from_hex)
}

/// Blanks may stand between bytes, but not within one.
fn from_hex(digits: &str) -> Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(digits.len() / 2);
    let mut high = None;
    for character in digits.chars() {
        match (character.to_digit(16), high.take()) {
            (Some(digit), None) => high = Some(digit),
            (Some(low), Some(high)) => bytes.push((high << 4 | low) as u8),
            (None, None) if matches!(character, ' ' | '\t' | '\n' | '\r') => {}
            (None, _) => fail!(BAD_PARAMETER, "invalid hexadecimal digit: \"{character}\""),
        }
    }
    if high.is_some() {
        fail!(BAD_PARAMETER, "invalid hexadecimal data: odd number of digits");
    }
    Ok(bytes)
}

fn unescape(mut rest: &[u8]) -> Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(rest.len());
    loop {
        let (byte, length) = match *rest {
            [] => return Ok(bytes),
            [b'\\', b'\\', ..] => (b'\\', 2),
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', ..] => {
                ((a & 7) << 6 | (b & 7) << 3 | c & 7, 4)
            }
            [b'\\', ..] => fail!(BAD_TEXT, "invalid input syntax for type bytea"),
            [byte, ..] => (byte, 1),
        };
        bytes.push(byte);
        rest = &rest[length..];
    }
}
