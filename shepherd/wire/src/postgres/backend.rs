//! The messages that a client is sent.

use bytes::{BufMut, BytesMut};
use hrdb_translators::{Field, Format, SqlError};

use super::{CancelKey, Encoding};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Severity {
    Notice,
    Warning,
    Error,
    Fatal,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Idle,
    InTransaction,
    Failed,
}

/// Messages that have not been sent yet.
#[derive(Debug, Default)]
pub struct Replies {
    pub(super) bytes: BytesMut,
    /// The client's. Statements, names and reports are converted as they pass. Parameters, rows and
    /// COPY data are for the caller to convert, who knows their types.
    pub encoding: Encoding,
}

impl Replies {
    pub(super) fn message(&mut self, tag: u8, body: impl FnOnce(&mut BytesMut)) {
        self.bytes.put_u8(tag);
        let start = self.bytes.len();
        self.bytes.put_u32(0);
        body(&mut self.bytes);
        let length = (self.bytes.len() - start) as u32;
        self.bytes[start..start + 4].copy_from_slice(&length.to_be_bytes());
    }

    pub(super) fn authentication(&mut self, step: u32, data: &[u8]) {
        self.message(b'R', |out| {
            out.put_u32(step);
            out.put_slice(data);
        });
    }

    pub fn parameter_status(&mut self, name: &str, value: &str) {
        let encoding = self.encoding;
        self.message(b'S', |out| {
            [name, value].iter().for_each(|text| put_text(out, text, encoding))
        });
    }

    pub fn cancel_key(&mut self, key: CancelKey) {
        self.message(b'K', |out| out.put_u64(key.0));
    }

    pub fn ready(&mut self, status: Status) {
        let status = match status {
            Status::Idle => b'I',
            Status::InTransaction => b'T',
            Status::Failed => b'E',
        };
        self.message(b'Z', |out| out.put_u8(status));
    }

    pub fn report(&mut self, severity: Severity, error: &SqlError) {
        // As on a plain server, an error that cannot be translated gives way to one that says so.
        // One that tells the client what to do next, such as to retry, keeps its code.
        let encoding = self.encoding;
        let gives_way = severity == Severity::Error
            && !["08", "0A", "40", "53", "54", "57"]
                .iter()
                .any(|class| error.code.starts_with(class));
        let substitute = encoding.check_report(error).err().filter(|_| gives_way);
        let error = substitute.as_ref().unwrap_or(error);
        let (tag, severity) = match severity {
            Severity::Notice => (b'N', "NOTICE"),
            Severity::Warning => (b'N', "WARNING"),
            Severity::Error => (b'E', "ERROR"),
            Severity::Fatal => (b'E', "FATAL"),
        };
        let required =
            [(b'S', severity), (b'V', severity), (b'C', &error.code), (b'M', &error.message)];
        self.message(tag, |out| {
            for (field, text) in required
                .into_iter()
                .chain(error.fields.iter().map(|(field, text)| (*field, text.as_str())))
            {
                out.put_u8(field);
                put_text(out, text, encoding);
            }
            out.put_u8(0);
        });
    }

    /// NoData, if there are no fields.
    pub fn row_description(&mut self, fields: Option<&[Field]>, formats: &[Format]) {
        let Some(fields) = fields else { return self.message(b'n', |_| {}) };
        let encoding = self.encoding;
        self.message(b'T', |out| {
            out.put_u16(fields.len() as u16);
            for (index, field) in fields.iter().enumerate() {
                put_text(out, &field.name, encoding);
                let form = field.postgres();
                out.put_u32(form.origin.0);
                out.put_i16(form.origin.1);
                out.put_u32(form.oid);
                out.put_i16(form.size);
                out.put_i32(form.modifier);
                out.put_u16((Format::of(formats, index) == Format::Binary).into());
            }
        });
    }

    pub fn parameter_description(&mut self, oids: &[u32]) {
        self.message(b't', |out| {
            out.put_u16(oids.len() as u16);
            oids.iter().for_each(|oid| out.put_u32(*oid));
        });
    }

    /// A row in its canonical form.
    pub fn row(&mut self, row: &[u8]) {
        self.message(b'D', |out| out.put_slice(row));
    }

    pub fn complete(&mut self, tag: &str) {
        self.message(b'C', |out| put_string(out, tag));
    }

    pub fn copy_in(&mut self, columns: usize, format: Format) {
        self.start_copy(b'G', columns, format);
    }

    pub fn copy_out(&mut self, columns: usize, format: Format) {
        self.start_copy(b'H', columns, format);
    }

    fn start_copy(&mut self, tag: u8, columns: usize, format: Format) {
        let code = u8::from(format == Format::Binary);
        self.message(tag, |out| {
            out.put_u8(code);
            out.put_u16(columns as u16);
            (0..columns).for_each(|_| out.put_u16(code.into()));
        });
    }

    pub fn copy_data(&mut self, data: &[u8]) {
        self.message(b'd', |out| out.put_slice(data));
    }

    pub fn copy_done(&mut self) {
        self.message(b'c', |_| {});
    }

    pub fn parse_complete(&mut self) {
        self.message(b'1', |_| {});
    }

    pub fn bind_complete(&mut self) {
        self.message(b'2', |_| {});
    }

    pub fn close_complete(&mut self) {
        self.message(b'3', |_| {});
    }

    pub fn empty_query(&mut self) {
        self.message(b'I', |_| {});
    }

    pub fn portal_suspended(&mut self) {
        self.message(b's', |_| {});
    }
}

/// For the protocol's own words.
pub(super) fn put_string(out: &mut BytesMut, text: &str) {
    put_text(out, text, Encoding::default());
}

/// A NUL would end the string early, and let its writer forge the fields that follow.
fn put_text(out: &mut BytesMut, text: &str, encoding: Encoding) {
    text.split('\0').for_each(|part| out.put_slice(&encoding.encode_lossily(part)));
    out.put_u8(0);
}
