//! COPY's text and CSV formats.

use super::options::CopyFormat;
use crate::syntax::unescape;
use crate::value::utf8;
use crate::{Result, fail};

const MAX_RECORD_BYTES: usize = 4 << 20;

pub(super) type Record = Vec<Option<String>>;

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
        if self.ended { 0 } else { self.buffer.len() - self.start - self.incomplete }
    }

    pub(super) fn line(&self) -> u64 {
        self.line
    }

    /// The next whole record. If the client is `done`, the last needs no line end.
    pub(super) fn next(&mut self, done: bool) -> Result<Option<Record>> {
        let rest = &self.buffer[self.start..];
        self.ended |= matches!(rest, [b'\\', b'.', b'\n' | b'\r', ..]) || done && rest == b"\\.";
        if self.ended || rest.is_empty() {
            return Ok(None);
        }
        let Some((record, length)) = self.read(rest, done)? else {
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
                    record.push(if is_null { None } else { Some(utf8(&value)?.into()) });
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

/// Appends a record in the default text format.
pub(super) fn write(record: &Record, out: &mut Vec<u8>) {
    for (index, field) in record.iter().enumerate() {
        let Some(text) = field else {
            out.extend_from_slice(if index == 0 { b"\\N" } else { b"\t\\N" });
            continue;
        };
        out.extend((index > 0).then_some(b'\t'));
        for byte in text.bytes() {
            match byte {
                b'\\' => out.extend_from_slice(b"\\\\"),
                b'\t' => out.extend_from_slice(b"\\t"),
                b'\n' => out.extend_from_slice(b"\\n"),
                b'\r' => out.extend_from_slice(b"\\r"),
                plain => out.push(plain),
            }
        }
    }
    out.push(b'\n');
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{CopyIn, Source};

    /// The data in the text format, having come in one byte at a time.
    fn rewritten(options: &str, data: &str) -> String {
        let copy = CopyIn::parse(
            &Source::whole(&format!("COPY t FROM STDIN {options}"), crate::Dialect::Postgres)
                .unwrap(),
        )
        .unwrap();
        let (mut records, mut out) = (Records::new(copy.format), Vec::new());
        for (index, byte) in data.bytes().enumerate() {
            records.feed(&[byte]).unwrap();
            while let Some(record) = records.next(index + 1 == data.len()).unwrap() {
                write(&record, &mut out);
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
