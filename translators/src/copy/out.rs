//! COPY TO STDOUT. It is run as a SELECT, whose rows the shepherd writes in COPY's formats.

use super::options::{CopyFormat, Subject};
use super::records;
use crate::syntax::{Source, quote_name};
use crate::{Catalog, Dialect, Field, Format, Result};

#[derive(Clone, Debug)]
pub struct CopyOut {
    pub(super) subject: Subject,
    pub(super) format: CopyFormat,
    /// It says so itself, whatever the client's encoding.
    pub is_utf8: bool,
}

impl CopyOut {
    pub fn query(&self, catalog: &Catalog) -> Result<Source> {
        let sql = match &self.subject {
            Subject::Query(query) => return Ok(query.clone()),
            Subject::Table { name, columns } => {
                let quoted =
                    |names: &[String]| Vec::from_iter(names.iter().map(|name| quote_name(name)));
                let columns =
                    if columns.is_empty() { "*".into() } else { quoted(columns).join(", ") };
                // A table that is understood has no heirs.
                let only = if name.last().is_some_and(|name| catalog.find(name).is_some()) {
                    ""
                } else {
                    "ONLY "
                };
                format!("SELECT {columns} FROM {only}{}", quoted(name).join("."))
            }
        };
        Source::whole(&sql, Dialect::Postgres)
    }

    pub fn format(&self) -> Format {
        self.format.values
    }

    /// What comes before the rows, if anything.
    pub fn head(&self, fields: &[Field]) -> Vec<u8> {
        match self.format.values {
            Format::Binary => records::SIGNATURE.into(),
            Format::Text if self.format.header => {
                self.write(fields.iter().map(|field| Some(field.name.as_bytes())), &[])
            }
            Format::Text => Vec::new(),
        }
    }

    pub fn row(&self, cells: &[Option<&[u8]>], fields: &[Field]) -> Vec<u8> {
        self.write(cells.iter().copied(), fields)
    }

    pub fn tail(&self) -> &'static [u8] {
        if self.format.values == Format::Binary { records::TRAILER } else { &[] }
    }

    fn write<'c>(
        &self,
        cells: impl ExactSizeIterator<Item = Option<&'c [u8]>>,
        fields: &[Field],
    ) -> Vec<u8> {
        let (mut out, CopyFormat { delimiter, null, forced, .. }) = (Vec::new(), &self.format);
        let Some(csv) = self.format.csv else {
            records::write(cells, &self.format, &mut out);
            return out;
        };
        for (index, cell) in cells.enumerate() {
            out.extend((index > 0).then_some(*delimiter));
            let Some(text) = cell else {
                out.extend_from_slice(null.as_bytes());
                continue;
            };
            let is_forced = fields
                .get(index)
                .is_some_and(|field| forced.iter().any(|name| name == "*" || *name == field.name));
            let is_special =
                text.iter().any(|byte| [*delimiter, csv.quote, b'\n', b'\r'].contains(byte));
            let quote = (is_forced
                || is_special
                || text == null.as_bytes()
                || text == b"\\." && fields.len() == 1)
                .then_some(csv.quote);
            out.extend(quote);
            for byte in text {
                out.extend(
                    quote.filter(|quote| [*quote, csv.escape].contains(byte)).map(|_| csv.escape),
                );
                out.push(*byte);
            }
            out.extend(quote);
        }
        out.push(b'\n');
        out
    }
}
