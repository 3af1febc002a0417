//! Finding the text in parameters and rows, to bring it from or to the client's encoding.
//!
//! A value in text format is all text. In binary format that depends on its type. Where the type
//! may hold text in a layout that is not known here, only ASCII passes, and the rest is refused.

use bytes::{BufMut, Bytes};
use hrdb_translators::{Argument, Field, Format, Result, SqlError, code, fail};

use super::Encoding;
use super::frontend::Reader;

/// Of arrays and records in each other.
const MAX_DEPTH: usize = 32;

/// Of a type's binary format.
enum Layout {
    Text,
    Array,
    Record,
    NoText,
    Unknown,
}

impl Layout {
    fn of(oid: u32) -> Self {
        match oid {
            // name, text, json, pg_node_tree, unknown, char(n), varchar, refcursor and cstring;
            // jsonb and jsonpath, whose version byte is ASCII.
            19 | 25 | 114 | 194 | 705 | 1042 | 1043 | 1790 | 2275 | 3802 | 4072 => Self::Text,
            // The arrays of those, of records, and of the unknown ones below.
            1003 | 1009 | 199 | 1014 | 1015 | 2201 | 1263 | 3807 | 4073 | 2287 | 143 | 3643
            | 3645 => Self::Array,
            2249 => Self::Record,
            // No type yet, xml, tsvector, tsquery, the catalogs' rows, and all that users define.
            0 | 142 | 3614 | 3615 | 71 | 75 | 81 | 83 | 10_000.. => Self::Unknown,
            _ => Self::NoText,
        }
    }
}

/// One way between the client's encoding and UTF-8.
struct Conversion<F> {
    encoding: Encoding,
    text: F,
}

impl<F: Fn(Bytes) -> Result<Bytes>> Conversion<F> {
    fn value(&self, value: Bytes, format: Format, oid: u32, depth: usize) -> Result<Bytes> {
        let layout = if format == Format::Text { Layout::Text } else { Layout::of(oid) };
        match layout {
            _ if value.is_ascii() => Ok(value),
            Layout::NoText => Ok(value),
            Layout::Text => (self.text)(value),
            _ if depth == MAX_DEPTH => {
                fail!(LIMIT_EXCEEDED, "a value is nested more than {MAX_DEPTH} deep")
            }
            Layout::Array | Layout::Record => self.container(value, &layout, depth + 1),
            Layout::Unknown => Err(SqlError::refused(
                format_args!(
                    "the binary format of type {oid} in client_encoding {}",
                    self.encoding.name()
                ),
                "use the text format, or UTF8",
            )),
        }
    }

    /// An array names its elements' type once, and a record before each of them.
    fn container(&self, value: Bytes, layout: &Layout, depth: usize) -> Result<Bytes> {
        let (mut body, mut out) = (Reader::new(value), Vec::new());
        let count = copy_int(&mut body, &mut out)?;
        let mut element = None;
        if matches!(layout, Layout::Array) {
            let _has_nulls = copy_int(&mut body, &mut out)?;
            element = Some(copy_int(&mut body, &mut out)?);
            // Each dimension has a length and a lower bound.
            for _ in 0..2 * u64::from(count) {
                copy_int(&mut body, &mut out)?;
            }
        }
        while !body.0.is_empty() {
            let oid = element.map_or_else(|| copy_int(&mut body, &mut out), Ok)?;
            self.cell(&mut body, &mut out, Format::Binary, oid, depth)?;
        }
        Ok(out.into())
    }

    /// A value after its length.
    fn cell(
        &self,
        body: &mut Reader,
        out: &mut Vec<u8>,
        format: Format,
        oid: u32,
        depth: usize,
    ) -> Result<()> {
        let value = body.value().map_err(malformed)?;
        let value = value.map(|value| self.value(value, format, oid, depth)).transpose()?;
        out.put_i32(value.as_ref().map_or(-1, |value| value.len() as i32));
        out.put_slice(&value.unwrap_or_default());
        Ok(())
    }
}

fn copy_int(body: &mut Reader, out: &mut Vec<u8>) -> Result<u32> {
    let number = body.int().map_err(malformed)? as u32;
    out.put_u32(number);
    Ok(number)
}

fn malformed(_: SqlError) -> SqlError {
    SqlError::new(code::BAD_BINARY, "insufficient data left in a binary value")
}

impl Encoding {
    /// Whether [`Self::decode_arguments`] will look at their types.
    pub fn needs_types(self, arguments: &[Argument]) -> bool {
        self.converts()
            && arguments.iter().any(|Argument { format, value }| {
                *format == Format::Binary && value.as_ref().is_some_and(|value| !value.is_ascii())
            })
    }

    pub fn decode_arguments(self, arguments: &mut [Argument], types: &[u32]) -> Result<()> {
        if !self.converts() {
            return Ok(());
        }
        let conversion = Conversion { encoding: self, text: |text| self.decode(text) };
        for (index, Argument { format, value }) in arguments.iter_mut().enumerate() {
            let oid = types.get(index).copied().unwrap_or(0);
            *value =
                value.take().map(|value| conversion.value(value, *format, oid, 0)).transpose()?;
        }
        Ok(())
    }

    /// A row in its canonical form, as the client is to get it.
    pub fn encode_row(self, row: &[u8], fields: &[Field], formats: &[Format]) -> Result<Vec<u8>> {
        let text = |text: Bytes| Ok(self.encode(&text)?.into_owned().into());
        let conversion = Conversion { encoding: self, text };
        let (count, cells) = row.split_at(row.len().min(2));
        let (mut body, mut out) = (Reader::new(Bytes::copy_from_slice(cells)), count.to_vec());
        let mut index = 0;
        while !body.0.is_empty() {
            let oid = fields.get(index).map_or(0, |field| field.postgres().oid);
            conversion.cell(&mut body, &mut out, Format::of(formats, index), oid, 0)?;
            index += 1;
        }
        Ok(out)
    }

    /// Fails if the client could not be told these columns' names.
    pub fn check_names(self, fields: Option<&[Field]>) -> Result<()> {
        fields
            .into_iter()
            .flatten()
            .try_for_each(|field| self.encode(field.name.as_bytes()).map(drop))
    }

    /// Fails if the client could not be given this error or notice.
    pub fn check_report(self, report: &SqlError) -> Result<()> {
        let mut texts =
            [&report.message].into_iter().chain(report.fields.iter().map(|(_, text)| text));
        texts.try_for_each(|text| self.encode(text.as_bytes()).map(drop))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decoded(value: &[u8], oid: u32) -> Result<Bytes> {
        let mut arguments =
            [Argument { format: Format::Binary, value: Some(value.to_vec().into()) }];
        Encoding::named("latin1").unwrap().decode_arguments(&mut arguments, &[oid])?;
        Ok(arguments[0].value.take().unwrap())
    }

    #[test]
    fn an_array_that_is_cut_short_or_claims_too_much_is_an_error() {
        let array = b"\0\0\0\x01\0\0\0\0\0\0\0\x19\0\0\0\x01\0\0\0\x01\0\0\0\x02\xe9x";
        assert!(decoded(array, 1009).unwrap().ends_with(b"\0\0\0\x03\xc3\xa9x"));
        assert_eq!(decoded(&array[..array.len() - 1], 1009).unwrap_err().code, code::BAD_BINARY);
        assert_eq!(decoded(&[0xff; 40], 1009).unwrap_err().code, code::BAD_BINARY);
    }

    #[test]
    fn records_nest_only_so_deep() {
        let wrap = |inner: Vec<u8>, _| {
            [[1, 2249, inner.len() as u32].map(u32::to_be_bytes).concat(), inner].concat()
        };
        let nested = |depth: usize| (0..depth).fold(vec![0; 4], wrap);
        assert_eq!(decoded(&nested(MAX_DEPTH), 2249).unwrap(), nested(MAX_DEPTH));
        assert_eq!(decoded(&nested(1000), 2249).unwrap_err().code, code::LIMIT_EXCEEDED);
    }
}
