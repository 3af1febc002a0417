//! Functions on text, which count in characters.

use super::misapplied;
use crate::error::unsupported;
use crate::tree::Func;
use crate::value::collation;
use crate::writers::mariadb::MAX_JOINED_BYTES;
use crate::{Result, Value, fail};

/// `replace` and `repeat` can make text far longer than its operands.
const MAX_TEXT_BYTES: usize = 64 << 20;

pub(super) const MAX_INDEXED_BYTES: usize = 2600;

pub(super) fn apply(func: Func, text: &str, rest: &[Value]) -> Result<Value> {
    use Value::{Bool, Int, Text};
    let length = || text.chars().count() as i64;
    // Characters `start..end`, counted from zero. Either may lie outside the text.
    let span = |start: i64, end: i64| {
        Text(text.chars().take(end.max(0) as usize).skip(start.max(0) as usize).collect())
    };
    Ok(match (func, rest) {
        (Func::Indexable, []) => Text(indexable(text)?.into()),
        (Func::Concat, [Text(other)]) => Text([text, other].concat()),
        (Func::Length, []) => Int(length()),
        (Func::Bytes, []) => Int(text.len() as i64),
        (Func::Encode, []) => Value::Bytes(text.to_owned().into()),
        (Func::National, []) if text.chars().any(|character| character.len_utf8() == 4) => {
            unsupported!("a character beyond U+FFFF, together with NCHAR or NVARCHAR")
        }
        (Func::National, []) => Text(text.into()),
        (Func::Fold, []) => Text(collation::fold(text)),
        (Func::Key, []) => Text(collation::key(text)),
        (Func::Lower, []) => Text(text.to_ascii_lowercase()),
        (Func::Upper, []) => Text(text.to_ascii_uppercase()),
        (Func::Substring, [Int(_), Int(..0)]) => {
            fail!(BAD_SUBSTRING, "negative substring length not allowed")
        }
        (Func::Substring, [Int(start), Int(count)]) => span(start - 1, start - 1 + count),
        (Func::Substring, [Int(start)]) => span(start - 1, length()),
        (Func::Left, [Int(count)]) => span(0, if *count < 0 { length() + count } else { *count }),
        (Func::Right, [Int(count)]) => {
            span(if *count < 0 { -count } else { length() - count }, length())
        }
        (Func::Trim { start, end }, [] | [Text(_)]) => {
            let unwanted = if let [Text(given)] = rest { given } else { " " };
            let text =
                if start { text.trim_start_matches(|it| unwanted.contains(it)) } else { text };
            Text(if end { text.trim_end_matches(|it| unwanted.contains(it)) } else { text }.into())
        }
        (Func::Replace, [Text(old), Text(_)]) if old.is_empty() => Text(text.into()),
        (Func::Replace, [Text(old), Text(new)]) => {
            if text.len() + text.matches(old).count() * new.len() > MAX_TEXT_BYTES {
                unsupported!("text of more than {MAX_TEXT_BYTES} bytes");
            }
            Text(text.replace(old, new))
        }
        (Func::Repeat, [Int(count)]) => {
            let count = usize::try_from(*count).unwrap_or(0);
            if text.len().saturating_mul(count) > MAX_TEXT_BYTES {
                unsupported!("text of more than {MAX_TEXT_BYTES} bytes");
            }
            Text(text.repeat(count))
        }
        (Func::Uncut, []) if text.len() > MAX_JOINED_BYTES as usize => {
            unsupported!("GROUP_CONCAT() of more than {MAX_JOINED_BYTES} bytes")
        }
        (Func::Uncut, []) => Text(text.into()),
        (Func::Reverse, []) => Text(text.chars().rev().collect()),
        (Func::Recase { upper }, []) => Text(collation::recase(text, upper)),
        (Func::SplitPart, [Text(delimiter), Int(part @ 1..)]) => {
            Text(text.split(delimiter).nth(*part as usize - 1).unwrap_or_default().into())
        }
        (Func::Position, [Text(needle)]) => {
            Int(text.find(needle).map_or(0, |at| text[..at].chars().count() as i64 + 1))
        }
        (Func::Like, [Text(pattern)]) => Bool(like(text, pattern)),
        (Func::LikePattern, [Text(escape)]) => Text(like_pattern(text, escape)?),
        _ => return Err(misapplied(func)),
    })
}

/// Whether longer text fits depends on how well it compresses.
pub(crate) fn indexable(text: &str) -> Result<&str> {
    if text.len() > MAX_INDEXED_BYTES {
        unsupported!("text of more than {MAX_INDEXED_BYTES} bytes in an indexed column");
    }
    Ok(text)
}

fn like_pattern(pattern: &str, escape: &str) -> Result<String> {
    if escape.chars().count() > 1 {
        unsupported!("an ESCAPE of several characters");
    }
    let (mut characters, mut result) = (pattern.chars(), String::new());
    while let Some(character) = characters.next() {
        let escaped = escape.starts_with(character);
        let Some(character) = (if escaped { characters.next() } else { Some(character) }) else {
            unsupported!("a LIKE pattern that ends in its escape character");
        };
        if character == '\\' || escaped && matches!(character, '%' | '_') {
            result.push('\\');
        }
        result.push(character);
    }
    Ok(result)
}

/// Only the latest `%` is ever tried again, so this takes quadratic time at worst.
fn like(text: &str, pattern: &str) -> bool {
    let (mut text, mut pattern) = (text.chars(), pattern.chars());
    let mut retry = None;
    loop {
        let matched = match pattern.next() {
            Some('%') => {
                retry = Some((text.clone(), pattern.clone()));
                true
            }
            Some('_') => text.next().is_some(),
            Some('\\') => text.next() == pattern.next(),
            Some(expected) => text.next() == Some(expected),
            None if text.as_str().is_empty() => return true,
            None => false,
        };
        if !matched {
            let Some((from, rest)) = &mut retry else { return false };
            if from.next().is_none() {
                return false;
            }
            (text, pattern) = (from.clone(), rest.clone());
        }
    }
}
