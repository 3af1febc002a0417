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
    let weight = |character: char| match character {
        _ if character.is_ascii() => character.to_ascii_uppercase(),
        _ if character.len_utf8() == 4 => BEYOND,
        _ => WEIGHTS.get(&character).copied().unwrap_or(character),
    };
    text.chars().map(weight).collect()
}

/// For comparison, in which the shorter text is padded with spaces.
pub fn key(text: &str) -> String {
    fold(text.trim_end_matches(' ')) + " "
}
