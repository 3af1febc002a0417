//! The character sets that a client may use. Behind the wire, all text is UTF-8.

use std::borrow::Cow;

use hrdb_translators::{Result, SqlError, code};

/// What MySQL's latin1 has at 0x80 to 0x9F. It is Windows-1252.
const LATIN1_UPPER: &str = "€\u{81}‚ƒ„…†‡ˆ‰Š‹Œ\u{8d}Ž\u{8f}\u{90}‘’“”•–—˜™š›œ\u{9d}žŸ";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Charset {
    #[default]
    Utf8,
    Latin1,
}

impl Charset {
    /// From the name of a character set, or of one of its collations.
    pub fn named(name: &str) -> Option<Self> {
        match name.to_ascii_lowercase().split('_').next()? {
            "utf8" | "utf8mb3" | "utf8mb4" => Some(Self::Utf8),
            "latin1" => Some(Self::Latin1),
            _ => None,
        }
    }

    pub(super) fn of_collation(id: u8) -> Option<Self> {
        match id {
            0 | 33 | 45 | 46 | 76 | 83 | 192..=215 | 223..=247 | 255 => Some(Self::Utf8),
            5 | 8 | 11 | 15 | 31 | 47..=49 | 94 => Some(Self::Latin1),
            _ => None,
        }
    }

    pub fn name(self) -> &'static str {
        if self == Self::Utf8 { "utf8mb4" } else { "latin1" }
    }

    pub fn decode(self, bytes: &[u8]) -> Result<Cow<'_, str>> {
        if self == Self::Latin1 && !bytes.is_ascii() {
            let upper = |byte: u8| LATIN1_UPPER.chars().nth(usize::from(byte).checked_sub(0x80)?);
            return Ok(bytes
                .iter()
                .map(|byte| upper(*byte).unwrap_or(char::from(*byte)))
                .collect());
        }
        std::str::from_utf8(bytes).map(Into::into).map_err(|_| {
            SqlError::new(code::BAD_ENCODING, "Invalid utf8mb4 character string: send binary data in hexadecimal, or as a parameter")
        })
    }

    /// A character that the set lacks becomes a question mark, as on a plain server.
    pub(super) fn encode(self, text: &[u8]) -> Cow<'_, [u8]> {
        if self == Self::Utf8 || text.is_ascii() {
            return text.into();
        }
        let byte = |character: char| {
            let upper = LATIN1_UPPER
                .chars()
                .position(|known| known == character)
                .map(|index| 0x80 + index as u8);
            upper.or(u8::try_from(character).ok()).unwrap_or(b'?')
        };
        String::from_utf8_lossy(text).chars().map(byte).collect()
    }
}
