//! Drivers and dumps put binary values between quotes as they are. Statements are text from here
//! on, so such a literal is first respelled in hexadecimal.

use std::borrow::Cow;

pub(super) fn respell(sql: &[u8], is_utf8: bool) -> Cow<'_, [u8]> {
    if sql.is_ascii() && !sql.contains(&0) {
        return sql.into();
    }
    let (mut plain, mut rest) = (Vec::with_capacity(sql.len()), sql);
    let through = |rest: &[u8], end: &[u8]| {
        let found = rest[1..].windows(end.len()).position(|window| window == end);
        found.map_or(rest.len(), |at| 1 + at + end.len())
    };
    while !rest.is_empty() {
        let length = match rest {
            [b'#', ..] | [b'-', b'-', ..=b' ', ..] => through(rest, b"\n"),
            [b'/', b'*', b'!' | b'M', ..] => 3,
            [b'/', b'*', ..] => through(&rest[1..], b"*/") + 1,
            [b'`', ..] => through(rest, b"`"),
            [b'\'' | b'"', ..] => {
                let Some((value, length)) = literal(rest) else { break };
                let word = plain.trim_ascii_end();
                let is_declared =
                    word[word.len().saturating_sub(7)..].eq_ignore_ascii_case(b"_binary");
                if is_declared || is_utf8 && std::str::from_utf8(&value).is_err() {
                    plain.truncate(if is_declared { word.len() - 7 } else { plain.len() });
                    plain.extend(format!(" x'{}'", hex::encode(value)).bytes());
                    rest = &rest[length..];
                    continue;
                }
                length
            }
            _ => 1,
        };
        plain.extend_from_slice(&rest[..length]);
        rest = &rest[length..];
    }
    plain.extend_from_slice(rest);
    plain.into()
}

/// The value and the length of the literal that starts here.
fn literal(text: &[u8]) -> Option<(Vec<u8>, usize)> {
    let (quote, mut value, mut at) = (text[0], Vec::new(), 1);
    loop {
        match text[at..] {
            [b'\\', wildcard @ (b'%' | b'_'), ..] => value.extend([b'\\', wildcard]),
            [b'\\', escaped, ..] => {
                let position = b"0bnrtZ".iter().position(|letter| *letter == escaped);
                value.push(position.map_or(escaped, |position| b"\0\x08\n\r\t\x1a"[position]));
            }
            [first, second, ..] if first == quote && second == quote => value.push(quote),
            [first, ..] if first == quote => return Some((value, at + 1)),
            [byte, ..] => {
                value.push(byte);
                at -= 1;
            }
            [] => return None,
        }
        at += 2;
    }
}

#[cfg(test)]
mod tests {
    use super::respell;

    #[test]
    fn only_literals_that_are_not_text_are_respelled() {
        let sql = b"/* it's */ SELECT `a'b`, 'caf\xc3\xa9', _binary '\xc3\xa9', '\xff\\0\\'''' # it's\n, \"\xfe\"";
        let expected =
            "/* it's */ SELECT `a'b`, 'caf\u{e9}',  x'c3a9',  x'ff002727' # it's\n,  x'fe'";
        assert_eq!(&*respell(sql, true), expected.as_bytes());
    }
}
