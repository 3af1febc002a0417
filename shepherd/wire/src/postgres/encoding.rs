//! The encodings that a client may use. Behind the wire, all text is UTF-8.
//!
//! The others have one byte to a character, and ASCII as their lower half. So ASCII needs no
//! conversion, and text may be converted in pieces that are cut anywhere. Each maps exactly as
//! PostgreSQL's does. Those of several bytes are left out: their tables differ between vendors.

use std::borrow::Cow;
use std::sync::LazyLock;

use bytes::Bytes;
use hrdb_translators::{Result, SqlError, utf8};

const UNTRANSLATABLE: &str = "22P05";

/// PostgreSQL's name, its other spellings, and the WHATWG label of the nearest table.
const SINGLE_BYTE: [(&str, &[&str], &str); 27] = [
    ("LATIN1", &["ISO88591"], "windows-1252"),
    ("LATIN2", &["ISO88592"], "iso-8859-2"),
    ("LATIN3", &["ISO88593"], "iso-8859-3"),
    ("LATIN4", &["ISO88594"], "iso-8859-4"),
    ("LATIN5", &["ISO88599"], "windows-1254"),
    ("LATIN6", &["ISO885910"], "iso-8859-10"),
    ("LATIN7", &["ISO885913"], "iso-8859-13"),
    ("LATIN8", &["ISO885914"], "iso-8859-14"),
    ("LATIN9", &["ISO885915"], "iso-8859-15"),
    ("LATIN10", &["ISO885916"], "iso-8859-16"),
    ("ISO_8859_5", &["ISO88595"], "iso-8859-5"),
    ("ISO_8859_6", &["ISO88596"], "iso-8859-6"),
    ("ISO_8859_7", &["ISO88597"], "iso-8859-7"),
    ("ISO_8859_8", &["ISO88598"], "iso-8859-8"),
    ("KOI8R", &["KOI8"], "koi8-r"),
    ("KOI8U", &[], "koi8-u"),
    ("WIN866", &["WINDOWS866", "ALT"], "ibm866"),
    ("WIN874", &["WINDOWS874"], "windows-874"),
    ("WIN1250", &["WINDOWS1250"], "windows-1250"),
    ("WIN1251", &["WINDOWS1251", "WIN"], "windows-1251"),
    ("WIN1252", &["WINDOWS1252"], "windows-1252"),
    ("WIN1253", &["WINDOWS1253"], "windows-1253"),
    ("WIN1254", &["WINDOWS1254"], "windows-1254"),
    ("WIN1255", &["WINDOWS1255"], "windows-1255"),
    ("WIN1256", &["WINDOWS1256"], "windows-1256"),
    ("WIN1257", &["WINDOWS1257"], "windows-1257"),
    ("WIN1258", &["WINDOWS1258"], "windows-1258"),
];

static TABLES: LazyLock<[Table; SINGLE_BYTE.len()]> =
    LazyLock::new(|| SINGLE_BYTE.map(|(name, _, label)| Table::new(name, label)));

#[derive(Clone, Copy, Debug, Default)]
pub struct Encoding(Kind);

#[derive(Clone, Copy, Debug, Default)]
enum Kind {
    #[default]
    Utf8,
    /// PostgreSQL converts nothing for it, and checks for UTF-8.
    SqlAscii,
    SingleByte(&'static Table),
}

/// The upper half of an encoding.
#[derive(Debug)]
struct Table {
    name: &'static str,
    characters: [Option<char>; 128],
    /// Sorted.
    bytes: Vec<(char, u8)>,
}

impl Table {
    fn new(name: &'static str, label: &str) -> Self {
        let nearest =
            encoding_rs::Encoding::for_label(label.as_bytes()).expect("the label is known");
        let character = |byte: u8| match (name, byte) {
            ("LATIN1" | "LATIN5", ..0xa0) => Some(char::from(byte)),
            ("KOI8U", 0xae) => Some('╝'),
            ("KOI8U", 0xbe) => Some('╬'),
            ("WIN1255", 0xca) => None,
            // WHATWG fills the gaps in Windows's code pages with control characters.
            _ => nearest
                .decode_without_bom_handling_and_without_replacement(&[byte])
                .and_then(|text| text.chars().next())
                .filter(|character| !(name.starts_with("WIN") && character.is_control())),
        };
        let mut bytes =
            Vec::from_iter((0x80..=0xff).filter_map(|byte| Some((character(byte)?, byte))));
        bytes.sort_unstable();
        Self { name, characters: std::array::from_fn(|index| character(0x80 + index as u8)), bytes }
    }

    fn character(&self, byte: u8) -> Result<char> {
        let Some(index) = byte.checked_sub(0x80) else { return Ok(byte.into()) };
        self.characters[usize::from(index)]
            .ok_or_else(|| untranslatable(&[byte], self.name, "UTF8"))
    }

    fn byte(&self, character: char) -> Result<u8> {
        if character.is_ascii() {
            return Ok(character as u8);
        }
        match self.bytes.binary_search_by_key(&character, |(known, _)| *known) {
            Ok(index) => Ok(self.bytes[index].1),
            Err(_) => Err(untranslatable(character.to_string().as_bytes(), "UTF8", self.name)),
        }
    }
}

impl Encoding {
    /// By any of the spellings that `client_encoding` takes.
    pub fn named(name: &str) -> Option<Self> {
        let name = name.to_ascii_uppercase().replace(|c: char| !c.is_ascii_alphanumeric(), "");
        Some(Self(match name.as_str() {
            "UTF8" | "UNICODE" => Kind::Utf8,
            "SQLASCII" => Kind::SqlAscii,
            name => {
                let mut known = SINGLE_BYTE.iter();
                let index =
                    known.position(|(own, others, _)| *own == name || others.contains(&name))?;
                Kind::SingleByte(&TABLES[index])
            }
        }))
    }

    pub fn name(self) -> &'static str {
        match self.0 {
            Kind::Utf8 => "UTF8",
            Kind::SqlAscii => "SQL_ASCII",
            Kind::SingleByte(table) => table.name,
        }
    }

    /// If not, everything passes as it is.
    pub fn converts(self) -> bool {
        matches!(self.0, Kind::SingleByte(_))
    }

    /// A client's text, such as a piece of COPY data, in UTF-8. What needs no conversion is not checked.
    pub fn decode(self, text: Bytes) -> Result<Bytes> {
        match self.0 {
            Kind::SingleByte(table) if !text.is_ascii() => {
                let text: Result<String> = text.iter().map(|byte| table.character(*byte)).collect();
                text.map(Into::into)
            }
            _ => Ok(text),
        }
    }

    /// Whole characters of UTF-8, such as a line of COPY data, as the client is to get them.
    pub fn encode(self, text: &[u8]) -> Result<Cow<'_, [u8]>> {
        match self.0 {
            Kind::SingleByte(table) if !text.is_ascii() => {
                utf8(text)?.chars().map(|character| table.byte(character)).collect()
            }
            _ => Ok(text.into()),
        }
    }

    /// For what has to be sent come what may. A character that is lacking becomes a question mark.
    pub(super) fn encode_lossily(self, text: &str) -> Cow<'_, [u8]> {
        match self.0 {
            Kind::SingleByte(table) if !text.is_ascii() => {
                text.chars().map(|character| table.byte(character).unwrap_or(b'?')).collect()
            }
            _ => text.as_bytes().into(),
        }
    }
}

fn untranslatable(bytes: &[u8], from: &str, to: &str) -> SqlError {
    let bytes = Vec::from_iter(bytes.iter().map(|byte| format!("{byte:#04x}"))).join(" ");
    SqlError::new(
        UNTRANSLATABLE,
        format!(
            "character with byte sequence {bytes} in encoding \"{from}\" has no equivalent in encoding \"{to}\""
        ),
    )
}
