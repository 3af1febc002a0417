//! Changing SQL a token or a phrase at a time, with parts taken from the tests' statements.

use std::ops::Range;
use std::sync::LazyLock;

use fastrand::Rng;
use hrdb_translators::Dialect;

use crate::seeds::{SCRIPTS, statements};

/// Values at the edges of what types, lengths and counts can hold.
const EXTREMES: [&str; 24] = [
    "0",
    "-1",
    "65",
    "65536",
    "2147483647",
    "-2147483648",
    "4294967295",
    "9223372036854775807",
    "-9223372036854775808",
    "18446744073709551615",
    "99999999999999999999999999999999999999999",
    "0.00000000000000000000000000000000000000001",
    "1e308",
    "1e999999999",
    "NULL",
    "$1",
    "''",
    "'é😀'",
    "'NaN'",
    "'infinity'",
    "'0000-00-00'",
    "'9999-12-31 23:59:59.9999999'",
    "'294276-12-31'",
    "'178000000 years'",
];

static STATEMENTS: LazyLock<[Vec<&str>; 2]> = LazyLock::new(|| {
    [Dialect::Postgres, Dialect::Mysql].map(|dialect| {
        let scripts = SCRIPTS.iter().filter(|(own, _)| *own == dialect);
        scripts.flat_map(|(_, script)| statements(script)).collect()
    })
});

pub fn splice(sql: &[u8], dialect: Dialect, rng: &mut Rng) -> Vec<u8> {
    let donor = rng.choice(&STATEMENTS[dialect as usize]).map_or("", |it| it).as_bytes();
    let (ours, theirs) = (tokens(sql), tokens(donor));
    let is_literal = |at: &&Range<usize>| matches!(sql[at.start], b'0'..=b'9' | b'\'');
    let literal = rng.choice(Vec::from_iter(ours.iter().filter(is_literal))).cloned();
    let place = phrase(sql, &ours, rng);
    let (place, part) = match (rng.u8(..8), literal) {
        (0 | 1, Some(literal)) => (literal, EXTREMES[rng.usize(..EXTREMES.len())].as_bytes()),
        (2, Some(literal)) => (literal, &donor[phrase(donor, &theirs, rng)]),
        (3, _) => (place, &sql[phrase(sql, &ours, rng)]),
        (4, _) => (place, &[][..]),
        (5, _) => (place.end..place.end, &donor[phrase(donor, &theirs, rng)]),
        _ => (place, &donor[phrase(donor, &theirs, rng)]),
    };
    [&sql[..place.start], b" ", part, b" ", &sql[place.end..]].concat()
}

/// Roughly: words and numbers, quoted text, and single signs.
fn tokens(sql: &[u8]) -> Vec<Range<usize>> {
    let is_word = |byte: &u8| byte.is_ascii_alphanumeric() || b"_.$".contains(byte) || *byte > 127;
    let (mut tokens, mut start) = (Vec::new(), 0);
    while let [first, rest @ ..] = &sql[start..] {
        let more = match first {
            b'\'' => rest.iter().position(|byte| byte == first).map_or(0, |end| end + 1),
            _ if is_word(first) => rest.iter().take_while(|byte| is_word(byte)).count(),
            _ => 0,
        };
        tokens.extend((!first.is_ascii_whitespace()).then_some(start..start + 1 + more));
        start += 1 + more;
    }
    tokens
}

/// A token or a few, with all of any parentheses that they or the next token open.
fn phrase(sql: &[u8], tokens: &[Range<usize>], rng: &mut Rng) -> Range<usize> {
    let Some(first) = rng.choice(0..tokens.len()) else { return 0..0 };
    let (least, mut depth) = (if rng.bool() { 1 } else { rng.usize(1..6) }, 0);
    let start = tokens[first].start;
    let mut place = start..start;
    for (count, token) in tokens[first..].iter().enumerate() {
        match sql[token.start] {
            b'(' if depth > 0 || count <= least => depth += 1,
            b')' if depth > 0 => depth -= 1,
            b')' => break,
            _ if depth == 0 && count >= least => break,
            _ => {}
        }
        place.end = token.end;
    }
    place
}
