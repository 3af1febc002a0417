//! The COPY statement, in its present syntax and its older one.

use crate::syntax::{Cursor, Source};
use crate::value::parse_bool;
use crate::{Result, SqlError, fail};

#[derive(Clone, Debug)]
pub struct CopyIn {
    /// With its schema, if that was given.
    pub(super) table: Vec<String>,
    pub(super) columns: Vec<String>,
    pub(super) format: CopyFormat,
}

#[derive(Clone, Debug)]
pub(super) struct CopyFormat {
    pub(super) delimiter: u8,
    pub(super) null: String,
    pub(super) header: bool,
    pub(super) csv: Option<Quoting>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Quoting {
    pub(super) quote: u8,
    pub(super) escape: u8,
}

impl CopyIn {
    pub(crate) fn parse(source: &Source) -> Result<Self> {
        if !source.reads(source.until(1, &["from", "to"]), "from stdin") {
            return Err(SqlError::refused(
                "COPY, other than FROM STDIN,",
                "use SELECT, or psql's \\copy … from",
            ));
        }
        let cursor = &mut Cursor::new(source, 1);
        let table = cursor.list(".", Cursor::name)?;
        let mut columns = Vec::new();
        if cursor.eat("(") {
            columns = cursor.list(",", Cursor::name)?;
            cursor.expect(")")?;
        }
        cursor.expect("from stdin")?;
        cursor.eat("with");
        let mut options = Vec::new();
        if cursor.eat("(") {
            options = cursor.list(",", |cursor| {
                Ok((cursor.name()?, cursor.value().unwrap_or_else(|_| "on".into())))
            })?;
            cursor.expect(")")?;
        }
        while !cursor.is_done() {
            options.push(old_option(cursor)?);
        }
        Ok(Self { table, columns, format: CopyFormat::new(&options)? })
    }
}

fn old_option(cursor: &mut Cursor) -> Result<(String, String)> {
    let name = cursor.name()?;
    cursor.eat("as");
    Ok(match name.as_str() {
        "csv" | "binary" => ("format".into(), name),
        "delimiter" | "null" | "quote" | "escape" | "encoding" => (name, cursor.value()?),
        _ => (name, "on".into()),
    })
}

impl CopyFormat {
    fn new(options: &[(String, String)]) -> Result<Self> {
        for (name, value) in options {
            let is_known = match name.as_str() {
                "format" => value == "text" || value == "csv",
                "header" | "freeze" => parse_bool(value).is_some(),
                "encoding" => value.replace('-', "").eq_ignore_ascii_case("utf8"),
                other => ["delimiter", "null", "quote", "escape"].contains(&other),
            };
            if !is_known {
                return Err(SqlError::refused(
                    format_args!("the COPY option {name} {value}"),
                    "use text or CSV, in UTF-8",
                ));
            }
        }
        let option = |wanted: &str| {
            options.iter().find(|(name, _)| name == wanted).map(|(_, value)| value.as_str())
        };
        let byte = |name: &str, default: u8| match option(name).map(str::as_bytes) {
            None => Ok(default),
            Some([byte]) if !b"\r\n".contains(byte) => Ok::<u8, SqlError>(*byte),
            Some(_) => fail!(BAD_PARAMETER, "COPY {name} must be a single one-byte character"),
        };
        let (is_csv, quote) = (option("format") == Some("csv"), byte("quote", b'"')?);
        Ok(Self {
            delimiter: byte("delimiter", if is_csv { b',' } else { b'\t' })?,
            null: option("null").unwrap_or(if is_csv { "" } else { "\\N" }).into(),
            header: option("header").and_then(parse_bool).unwrap_or(false),
            csv: is_csv.then_some(Quoting { quote, escape: byte("escape", quote)? }),
        })
    }
}
