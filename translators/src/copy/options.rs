//! The COPY statement, in its present syntax and its older one.

use super::CopyOut;
use crate::syntax::{Cursor, Source};
use crate::value::parse_bool;
use crate::{Command, Format, Result, SqlError, fail};

#[derive(Clone, Debug)]
pub struct CopyIn {
    pub(super) table: Vec<String>,
    pub(super) columns: Vec<String>,
    pub(super) format: CopyFormat,
    /// With the word WHERE. Empty if there is none.
    pub(super) filter: String,
    /// It says so itself, whatever the client's encoding.
    pub is_utf8: bool,
}

#[derive(Clone, Debug)]
pub(super) enum Subject {
    /// Its name has its schema, if that was given.
    Table {
        name: Vec<String>,
        columns: Vec<String>,
    },
    Query(Source),
}

#[derive(Clone, Debug)]
pub(super) struct CopyFormat {
    pub(super) values: Format,
    pub(super) delimiter: u8,
    pub(super) null: String,
    pub(super) header: bool,
    pub(super) csv: Option<Quoting>,
    /// The columns that are always quoted, or `*`.
    pub(super) forced: Vec<String>,
    /// The columns in which the text for NULL is NULL even in quotes, and those in which it never is.
    pub(super) forced_null: Vec<String>,
    pub(super) forced_not_null: Vec<String>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Quoting {
    pub(super) quote: u8,
    pub(super) escape: u8,
}

pub(crate) fn parse(source: &Source) -> Result<Command> {
    let cursor = &mut Cursor::new(source, 1);
    let subject = if source.is(1, "(") {
        cursor.at = source.skip(1);
        Subject::Query(source.part(2..cursor.at - 1))
    } else {
        Subject::Table { name: cursor.list(".", Cursor::name)?, columns: names(cursor)? }
    };
    let is_in = cursor.eat("from stdin");
    if !is_in && !cursor.eat("to stdout") {
        return Err(SqlError::refused(
            "COPY with a file or a program",
            "those are the replicas'; use psql's \\copy",
        ));
    }
    cursor.eat("with");
    let mut options = Vec::new();
    if cursor.eat("(") {
        options = cursor.list(",", |cursor| match cursor.name()? {
            name if name.starts_with("force_") => Ok((name, forced(cursor)?)),
            name => Ok((name, cursor.value().unwrap_or_else(|_| "on".into()))),
        })?;
        cursor.expect(")")?;
    }
    while !(cursor.is_done() || is_in && source.is(cursor.at, "where")) {
        options.push(old_option(cursor)?);
    }
    let filter = source.slice(cursor.at..source.len()).into();
    let is_utf8 = options.iter().any(|(name, _)| name == "encoding");
    let format = CopyFormat::new(&options)?;
    for (name, _) in options.iter().filter(|(name, _)| name.starts_with("force_")) {
        let direction = if name == "force_quote" { "TO" } else { "FROM" };
        if format.csv.is_none() || is_in != (direction == "FROM") {
            fail!(
                NOT_SUPPORTED,
                "COPY {name} is available only in CSV mode, using COPY {direction}"
            );
        }
    }
    match (subject, format) {
        (Subject::Table { name, columns }, format) if is_in => {
            Ok(Command::CopyIn(CopyIn { table: name, columns, format, filter, is_utf8 }))
        }
        (_, _) if is_in => Err(source.syntax_error(1)),
        (subject, format) => Ok(Command::CopyOut(CopyOut { subject, format, is_utf8 })),
    }
}

fn names(cursor: &mut Cursor) -> Result<Vec<String>> {
    if !cursor.eat("(") {
        return Ok(Vec::new());
    }
    cursor.list(",", Cursor::name).and_then(|names| cursor.expect(")").map(|()| names))
}

/// No name can hold the NUL that is put between them.
fn forced(cursor: &mut Cursor) -> Result<String> {
    Ok(match cursor.source.raw(cursor.at) {
        "*" => cursor.expect("*").map(|()| "*".into())?,
        "(" => names(cursor)?.join("\0"),
        _ => cursor.list(",", Cursor::name)?.join("\0"),
    })
}

fn old_option(cursor: &mut Cursor) -> Result<(String, String)> {
    let name = cursor.name()?;
    cursor.eat("as");
    Ok(match name.as_str() {
        "csv" | "binary" => ("format".into(), name),
        "delimiter" | "null" | "quote" | "escape" | "encoding" => (name, cursor.value()?),
        "force" if cursor.eat("quote") => ("force_quote".into(), forced(cursor)?),
        "force" if cursor.eat("null") => ("force_null".into(), forced(cursor)?),
        "force" if cursor.eat("not null") => ("force_not_null".into(), forced(cursor)?),
        _ => (name, "on".into()),
    })
}

impl CopyFormat {
    /// With every option at its default.
    pub(super) fn plain(values: Format) -> Self {
        Self {
            values,
            delimiter: b'\t',
            null: "\\N".into(),
            header: false,
            csv: None,
            forced: Vec::new(),
            forced_null: Vec::new(),
            forced_not_null: Vec::new(),
        }
    }

    fn new(options: &[(String, String)]) -> Result<Self> {
        for (name, value) in options {
            let is_known = match name.as_str() {
                "format" => ["text", "csv", "binary"].contains(&value.as_str()),
                "header" | "freeze" => parse_bool(value).is_some(),
                "encoding" => value.replace('-', "").eq_ignore_ascii_case("utf8"),
                "force_quote" | "force_null" | "force_not_null" => true,
                other => ["delimiter", "null", "quote", "escape"].contains(&other),
            };
            if !is_known {
                return Err(SqlError::refused(
                    format_args!("the COPY option {name} {value}"),
                    "set client_encoding, or use other options",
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
        let columns = |name: &str| {
            option(name).iter().flat_map(|names| names.split('\0')).map(Into::into).collect()
        };
        let (is_csv, quote) = (option("format") == Some("csv"), byte("quote", b'"')?);
        Ok(Self {
            values: if option("format") == Some("binary") { Format::Binary } else { Format::Text },
            forced: columns("force_quote"),
            forced_null: columns("force_null"),
            forced_not_null: columns("force_not_null"),
            delimiter: byte("delimiter", if is_csv { b',' } else { b'\t' })?,
            null: option("null").unwrap_or(if is_csv { "" } else { "\\N" }).into(),
            header: option("header").and_then(parse_bool).unwrap_or(false),
            csv: is_csv.then_some(Quoting { quote, escape: byte("escape", quote)? }),
        })
    }
}
