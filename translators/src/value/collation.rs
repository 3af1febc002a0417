//! `utf8mb4_general_ci`, MariaDB's default collation for Unicode. Each character has one weight,
//! which is itself a character, so text can be folded into a key that compares by code point.

use std::collections::HashMap;
use std::sync::LazyLock;

/// Each line is a weight, then the other characters that have it, as MariaDB's WEIGHT_STRING gives them.
const CLASSES: &str = include_str!("general_ci.txt");

/// The weight of every character beyond the Basic Multilingual Plane.
pub(crate) const BEYOND: char = char::REPLACEMENT_CHARACTER;

static WEIGHTS: LazyLock<HashMap<char, char>> = LazyLock::new(|| weights().collect());

/// Each character that is not its own weight, with its weight.
pub(crate) fn weights() -> impl Iterator<Item = (char, char)> {
    CLASSES.lines().flat_map(|class| class.chars().skip(1).zip(class.chars().take(1).cycle()))
}

/// For LIKE, to which trailing spaces matter.
pub(crate) fn fold(text: &str) -> String {
    if text.is_ascii() {
        return text.to_ascii_uppercase();
    }
    let weight = |character: char| match character {
        _ if character.is_ascii() => character.to_ascii_uppercase(),
        _ if character.len_utf8() == 4 => BEYOND,
        _ => WEIGHTS.get(&character).copied().unwrap_or(character),
    };
    text.chars().map(weight).collect()
}

/// The characters that UPPER or LOWER changes, and what each becomes.
pub(crate) fn cases(upper: bool) -> [&'static str; 2] {
    let mut lines = include_str!("general_ci_case.txt").lines().skip(if upper { 0 } else { 2 });
    [(); 2].map(|()| lines.next().unwrap_or_default())
}

pub(crate) fn recase(text: &str, upper: bool) -> String {
    static CASES: LazyLock<[HashMap<char, char>; 2]> = LazyLock::new(|| {
        [false, true].map(cases).map(|[from, to]| from.chars().zip(to.chars()).collect())
    });
    text.chars().map(|from| *CASES[usize::from(upper)].get(&from).unwrap_or(&from)).collect()
}

/// For comparison, in which the shorter text is padded with spaces.
pub fn key(text: &str) -> String {
    let mut key = [text.trim_end_matches(' '), " "].concat();
    if !key.is_ascii() {
        return fold(&key);
    }
    key.make_ascii_uppercase();
    key
}
