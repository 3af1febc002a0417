//! A file of SQL, cut into statements as `psql` or `mariadb` would cut it.
//!
//! Statements stay bytes, since a dump names its own encoding as it goes. Only what marks itself as
//! UTF-16 is converted. The client's own commands are not carried out, and its variables not filled in.

use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, bail};
use hrdb_translators::Dialect;

const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();
/// They bring in statements that are not in the file.
const INCLUDES: [&str; 7] =
    ["\\i", "\\ir", "\\include", "\\include_relative", "\\gexec", "\\.", "source"];

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Entry<'a> {
    pub(crate) line: usize,
    /// Without the comments before it, or its delimiter.
    pub(crate) text: &'a [u8],
    pub(crate) kind: Kind<'a>,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Kind<'a> {
    /// With the lines that follow it, if it is COPY FROM STDIN.
    Statement { data: &'a [u8] },
    /// For the client program, such as `\connect`.
    ClientCommand,
}

/// `-` is the standard input.
pub(crate) fn read(path: &Path) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    match path == Path::new("-") {
        true => std::io::stdin().read_to_end(&mut bytes).map(drop),
        false => std::fs::read(path).map(|all| bytes = all),
    }
    .map_err(anyhow::Error::from)
    .and_then(|()| decode(bytes))
    .with_context(|| format!("cannot read {}", path.display()))
}

fn decode(bytes: Vec<u8>) -> Result<Vec<u8>> {
    let mut text = match bytes[..] {
        [b'P', b'G', b'D', b'M', b'P', ..] => {
            bail!("it is an archive: turn it into SQL with pg_restore --file")
        }
        [0x1f, 0x8b, ..] | [b'P', b'K', 3, 4, ..] => bail!("it is compressed: unpack it"),
        [0, ..] | [_, 0, ..] | [0xff, 0xfe, 0, 0, ..] => {
            bail!("it is neither UTF-8 nor UTF-16 with a byte order mark: save it as UTF-8")
        }
        [first @ 0xff, 0xfe, ..] | [first @ 0xfe, 0xff, ..] => {
            let unit = if first == 0xff { u16::from_le_bytes } else { u16::from_be_bytes };
            let (pairs, odd) = bytes.as_chunks();
            let text =
                char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<String, _>>();
            text.ok().filter(|_| odd.is_empty()).context("its UTF-16 is damaged")?.into()
        }
        _ => bytes,
    };
    // DOS marks the end of a file, and old Macs end lines with a carriage return alone.
    text.pop_if(|last| *last == 0x1a);
    if !text.contains(&b'\n') {
        text.iter_mut().filter(|byte| **byte == b'\r').for_each(|byte| *byte = b'\n');
    }
    Ok(text)
}

pub(crate) fn split(text: &[u8], dialect: Dialect) -> Result<Vec<Entry<'_>>> {
    let is_mysql = dialect == Dialect::Mysql;
    let mut reader = Reader { text, at: 0, counted: (0, 1), is_mysql, delimiter: b";" };
    let mut entries = Vec::new();
    while reader.skip_blanks()? {
        entries.extend(reader.entry()?.filter(|entry| !entry.text.is_empty()));
    }
    Ok(entries)
}

struct Reader<'a> {
    text: &'a [u8],
    at: usize,
    /// A position, and its line.
    counted: (usize, usize),
    is_mysql: bool,
    delimiter: &'a [u8],
}

fn in_word(byte: &u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'_' | 0x80..)
}

fn find(text: &[u8], wanted: &[u8]) -> Option<usize> {
    text.windows(wanted.len()).position(|window| window == wanted)
}

fn copies_from_stdin(sql: &[u8]) -> bool {
    let words = || {
        sql.split(|byte| !in_word(byte))
            .filter(|word| !word.is_empty())
            .map(<[u8]>::to_ascii_lowercase)
    };
    words().next().is_some_and(|first| first == b"copy")
        && words().zip(words().skip(1)).any(|(one, next)| one == b"from" && next == b"stdin")
}

impl<'a> Reader<'a> {
    fn rest(&self) -> &'a [u8] {
        &self.text[self.at..]
    }

    fn line_number(&mut self) -> usize {
        let (from, line) = self.counted;
        self.counted = (
            self.at,
            line + self.text[from..self.at].iter().filter(|byte| **byte == b'\n').count(),
        );
        self.counted.1
    }

    /// With its line end.
    fn rest_of_line(&self) -> &'a [u8] {
        self.rest().split_inclusive(|byte| *byte == b'\n').next().unwrap_or_default()
    }

    /// Returns whether anything follows.
    fn skip_blanks(&mut self) -> Result<bool> {
        loop {
            self.at += match self.rest() {
                [blank, ..] if blank.is_ascii_whitespace() => 1,
                // Files that have been joined have one each.
                rest if rest.starts_with(BYTE_ORDER_MARK) => BYTE_ORDER_MARK.len(),
                rest => match self.comment()? {
                    Some(length) => length,
                    None => return Ok(!rest.is_empty()),
                },
            };
        }
    }

    fn entry(&mut self) -> Result<Option<Entry<'a>>> {
        let (line, whole_line) = (self.line_number(), self.rest_of_line());
        let mut words = whole_line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
        let first = words.next().unwrap_or_default();
        let is = |word: &str| first.eq_ignore_ascii_case(word.as_bytes());
        if INCLUDES.into_iter().any(is) {
            bail!(
                "line {line}: {} is not followed: put all of the statements in one file",
                String::from_utf8_lossy(first)
            );
        }
        if self.is_mysql && (is("delimiter") || is("\\d")) {
            self.delimiter = words
                .next()
                .with_context(|| format!("line {line}: DELIMITER needs a delimiter"))?;
            self.at += whole_line.len();
            return Ok(None);
        }
        let is_command = first.starts_with(b"\\");
        let text = if is_command
            || self.is_mysql && is("use") && find(whole_line, self.delimiter).is_none()
        {
            self.at += whole_line.trim_ascii_end().len();
            whole_line.trim_ascii_end()
        } else {
            self.statement()?
        };
        Ok(Some(match !self.is_mysql && copies_from_stdin(text) {
            true => Entry {
                line,
                text: &text[usize::from(is_command)..],
                kind: Kind::Statement { data: self.data() },
            },
            false if is_command => Entry { line, text, kind: Kind::ClientCommand },
            false => Entry { line, text, kind: Kind::Statement { data: &[] } },
        }))
    }

    fn statement(&mut self) -> Result<&'a [u8]> {
        let (start, mut end, mut depth) = (self.at, self.at, 0_usize);
        while self.skip_blanks()? {
            let rest = self.rest();
            if depth == 0 && rest.starts_with(self.delimiter) {
                self.at += self.delimiter.len();
                break;
            }
            self.at += match rest {
                // The client's commands that send a statement. Any other of psql's cuts it short.
                [b'\\', b'g' | b'G', ..] if self.is_mysql => {
                    self.at += 2;
                    break;
                }
                [b'\\', ..] if !self.is_mysql => break,
                [b'\'' | b'"', ..] => self.quoted()?,
                [b'`', ..] if self.is_mysql => self.quoted()?,
                [b'$', ..] if !self.is_mysql => self.dollar_quoted()?,
                [bracket @ (b'(' | b')'), ..] if !self.is_mysql => {
                    depth = if *bracket == b'(' { depth + 1 } else { depth.saturating_sub(1) };
                    1
                }
                _ => 1,
            };
            end = self.at;
        }
        Ok(&self.text[start..end])
    }

    /// From the next line up to `\.`.
    fn data(&mut self) -> &'a [u8] {
        self.at += self.rest_of_line().len();
        let start = self.at;
        loop {
            let (end, line) = (self.at, self.rest_of_line());
            self.at += line.len();
            if line.is_empty() || line.trim_ascii_end() == b"\\." {
                return &self.text[start..end];
            }
        }
    }

    /// The length of the comment that starts here. Those that MariaDB runs are not comments.
    fn comment(&mut self) -> Result<Option<usize>> {
        let rest = self.rest();
        let is_sandbox_line = rest.starts_with(b"/*M!999999");
        match (rest, self.is_mysql) {
            ([b'-', b'-', ..], false)
            | ([b'#', ..] | [b'-', b'-'] | [b'-', b'-', ..=b' ', ..], true) => {
                return Ok(Some(self.rest_of_line().len()));
            }
            ([b'/', b'*', b'!', ..] | [b'/', b'*', b'M', b'!', ..], true) if !is_sandbox_line => {
                return Ok(None);
            }
            ([b'/', b'*', ..], _) => {}
            _ => return Ok(None),
        }
        let (mut length, mut depth) = (2, 1);
        while depth > 0 {
            (length, depth) = match rest[length..] {
                [] => return Err(self.unclosed("comment")),
                [b'*', b'/', ..] => (length + 2, depth - 1),
                [b'/', b'*', ..] if !self.is_mysql => (length + 2, depth + 1),
                _ => (length + 1, depth),
            };
        }
        Ok(Some(length))
    }

    fn quoted(&mut self) -> Result<usize> {
        let (rest, mut length) = (self.rest(), 1);
        let has_escapes = match (rest[0], &self.text[..self.at]) {
            (quote, _) if self.is_mysql => quote != b'`',
            (b'\'', [before @ .., b'e' | b'E']) => !before.last().is_some_and(in_word),
            _ => false,
        };
        loop {
            length += match rest[length..] {
                [] => return Err(self.unclosed("quote")),
                [b'\\', _, ..] if has_escapes => 2,
                [first, second, ..] if [first, second] == [rest[0]; 2] => 2,
                [first, ..] if first == rest[0] => return Ok(length + 1),
                _ => 1,
            };
        }
    }

    /// A `$` that opens no quote has the length one.
    fn dollar_quoted(&mut self) -> Result<usize> {
        let rest = self.rest();
        let length = 2 + rest[1..].iter().take_while(|byte| in_word(byte)).count();
        let is_in_name =
            self.text[..self.at].iter().rfind(|byte| **byte != b'$').is_some_and(in_word);
        if is_in_name || rest.get(length - 1) != Some(&b'$') || rest[1].is_ascii_digit() {
            return Ok(1);
        }
        let (tag, body) = rest.split_at(length);
        find(body, tag)
            .map(|inside| inside + 2 * length)
            .ok_or_else(|| self.unclosed("dollar quote"))
    }

    fn unclosed(&mut self, what: &str) -> anyhow::Error {
        anyhow::anyhow!("line {}: this {what} is never closed", self.line_number())
    }
}
