//! COPY's text, CSV and binary formats.

use super::options::CopyFormat;
use crate::syntax::unescape;
use crate::value::utf8;
use crate::{Format, Result, fail};

const MAX_RECORD_BYTES: usize = 64 << 20;
/// With no flags and no extension.
pub(super) const SIGNATURE: &[u8] = b"PGCOPY\n\xff\r\n\0\0\0\0\0\0\0\0\0";
pub(super) const TRAILER: &[u8] = b"\xff\xff";

pub(super) type Record = Vec<Option<Vec<u8>>>;

pub(super) struct Records {
    format: CopyFormat,
    buffer: Vec<u8>,
    /// The bytes before this have been read.
    start: usize,
    /// How much of the next record was there when it proved incomplete.
    incomplete: usize,
    line: u64,
    /// The end marker has been seen.
    ended: bool,
}

impl Records {
    pub(super) fn new(format: CopyFormat) -> Self {
        Self { format, buffer: Vec::new(), start: 0, incomplete: 0, line: 0, ended: false }
    }

    pub(super) fn feed(&mut self, data: &[u8]) -> Result<()> {
        if self.incomplete > MAX_RECORD_BYTES {
            fail!(LIMIT_EXCEEDED, "a row of COPY data may have at most {MAX_RECORD_BYTES} bytes");
        }
        self.buffer.drain(..std::mem::take(&mut self.start));
        self.buffer.extend_from_slice(if self.ended { &[] } else { data });
        Ok(())
    }

    /// How many bytes have not been looked at.
    pub(super) fn pending(&self) -> usize {
        // A long record is looked at again each time that it has doubled.
        if self.ended {
            0
        } else {
            (self.buffer.len() - self.start).saturating_sub(2 * self.incomplete)
        }
    }

    pub(super) fn line(&self) -> u64 {
        self.line
    }

    /// The next whole record. If the client is `done`, the last needs no line end.
    pub(super) fn next(&mut self, done: bool) -> Result<Option<Record>> {
        let rest = &self.buffer[self.start..];
        let is_binary = self.format.values == Format::Binary;
        let skipped = if is_binary && self.line == 0 { SIGNATURE.len() } else { 0 };
        self.ended |= match is_binary {
            true => rest.get(skipped..).is_some_and(|rest| rest.starts_with(TRAILER)),
            false => matches!(rest, [b'\\', b'.', b'\n' | b'\r', ..]) || done && rest == b"\\.",
        };
        if self.ended || rest.is_empty() {
            return Ok(None);
        }
        if !SIGNATURE.starts_with(&rest[..skipped.min(rest.len())]) {
            fail!(BAD_COPY_DATA, "COPY file signature not recognized");
        }
        let read = if is_binary { read_binary(rest, skipped) } else { self.read(rest, done)? };
        let Some((record, length)) = read else {
            if done {
                fail!(BAD_COPY_DATA, "unexpected EOF in COPY data");
            }
            self.incomplete = rest.len();
            return Ok(None);
        };
        (self.start, self.incomplete, self.line) = (self.start + length, 0, self.line + 1);
        if self.line == 1 && self.format.header { self.next(done) } else { Ok(Some(record)) }
    }

    /// A record and its length.
    fn read(&self, data: &[u8], done: bool) -> Result<Option<(Record, usize)>> {
        let CopyFormat { delimiter, csv, .. } = self.format;
        let (mut record, mut value, mut field_start) = (Vec::new(), Vec::new(), 0);
        let (mut at, mut quoted) = (0, false);
        loop {
            let (byte, length) = match (&data[at..], csv) {
                // What follows could change the meaning of the last byte.
                ([] | [b'\r'], _) if !done => return Ok(None),
                ([], _) if quoted => fail!(BAD_COPY_DATA, "unterminated CSV quoted field"),
                ([first, second, ..], Some(csv))
                    if quoted
                        && *first == csv.escape
                        && [csv.quote, csv.escape].contains(second) =>
                {
                    (*second, 2)
                }
                ([first, ..], Some(csv)) if *first == csv.quote => {
                    (quoted, at) = (!quoted, at + 1);
                    continue;
                }
                ([b'\\', escaped @ ..], None) => {
                    unescape(escaped, true).map_or((b'\\', 1), |(byte, length)| (byte, length + 1))
                }
                ([first, ..], _) if quoted || ![delimiter, b'\n', b'\r'].contains(first) => {
                    (*first, 1)
                }
                (end, _) => {
                    let is_null = data[field_start..at] == *self.format.null.as_bytes();
                    record.push(if is_null { None } else { Some(utf8(&value)?.as_bytes().into()) });
                    value.clear();
                    match end {
                        [] => return Ok(Some((record, at))),
                        [b'\r', b'\n', ..] => return Ok(Some((record, at + 2))),
                        [b'\r' | b'\n', ..] => return Ok(Some((record, at + 1))),
                        _ => (at, field_start) = (at + 1, at + 1),
                    }
                    continue;
                }
            };
            value.push(byte);
            at += length;
        }
    }
}

/// A record that starts at this offset, and its end.
fn read_binary(data: &[u8], start: usize) -> Option<(Record, usize)> {
    let (count, mut rest) = data.get(start..)?.split_first_chunk()?;
    let mut record = Vec::new();
    for _ in 0..u16::from_be_bytes(*count) {
        let (length, after) = rest.split_first_chunk()?;
        let length = usize::try_from(i32::from_be_bytes(*length)).ok();
        let (value, after) = after.split_at_checked(length.unwrap_or(0))?;
        record.push(length.map(|_| value.into()));
        rest = after;
    }
    Some((record, data.len() - rest.len()))
}

/// Appends a record, in any format but CSV.
pub(super) fn write<'f>(
    fields: impl ExactSizeIterator<Item = Option<&'f [u8]>>,
    format: &CopyFormat,
    out: &mut Vec<u8>,
) {
    if format.values == Format::Binary {
        out.extend((fields.len() as u16).to_be_bytes());
        return fields.for_each(|field| {
            out.extend(field.map_or(-1, |bytes| bytes.len() as i32).to_be_bytes());
            out.extend_from_slice(field.unwrap_or_default());
        });
    }
    for (index, field) in fields.enumerate() {
        out.extend((index > 0).then_some(format.delimiter));
        out.extend_from_slice(if field.is_none() { format.null.as_bytes() } else { &[] });
        for &byte in field.unwrap_or_default() {
            match byte {
                8..=13 => out.extend([b'\\', b"btnvfr"[usize::from(byte) - 8]]),
                _ if byte == b'\\' || byte == format.delimiter => out.extend([b'\\', byte]),
                _ => out.push(byte),
            }
        }
    }
    out.push(b'\n');
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Command, Source};

    /// The data in the text format, having come in one byte at a time.
    fn rewritten(options: &str, data: &str) -> String {
        let source =
            Source::whole(&format!("COPY t FROM STDIN {options}"), crate::Dialect::Postgres)
                .unwrap();
        let Ok(Command::CopyIn(copy)) = Command::of(&source) else { panic!("{options}") };
        let (mut records, mut out) = (Records::new(copy.format), Vec::new());
        for (index, byte) in data.bytes().enumerate() {
            records.feed(&[byte]).unwrap();
            while let Some(record) = records.next(index + 1 == data.len()).unwrap() {
                write(
                    record.iter().map(Option::as_deref),
                    &CopyFormat::plain(Format::Text),
                    &mut out,
                );
            }
        }
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn text_has_escapes_and_an_end_marker() {
        assert_eq!(rewritten("", "é\\t\\101\t\\N\t\\\\N\r\n\\.\nignored\n"), "é\\tA\t\\N\t\\\\N\n");
    }

    #[test]
    fn csv_tells_null_from_empty() {
        assert_eq!(
            rewritten("CSV HEADER", "a,b\n\"x,\"\"y\"\"\n\",\n\"\",z"),
            "x,\"y\"\\n\t\\N\n\tz\n"
        );
        assert_eq!(rewritten("(FORMAT csv, DELIMITER ';', NULL '-')", "-;\"-\";\n"), "\\N\t-\t\n");
    }
}
