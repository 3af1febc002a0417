//! The packets that a client is sent.

use bytes::{BufMut, BytesMut};
use hrdb_translators::{Field, MysqlForm, SqlError, Type};

use super::{Charset, MAX_PAYLOAD_BYTES, number_and_state, values};

const BINARY_COLLATION: u16 = 63;
const LATIN1_COLLATION: u16 = 8;
/// Most rows fit in this, and so are written without being moved.
const USUAL_PAYLOAD_BYTES: usize = 512;
const NULL: u8 = 0xfb;

/// What an OK or EOF packet says of the connection.
#[derive(Clone, Copy, Debug, Default)]
pub struct Status {
    pub flags: u16,
    pub warnings: u16,
}

impl Status {
    pub const IN_TRANSACTION: u16 = 1;
    pub const AUTOCOMMIT: u16 = 2;
    pub const MORE_RESULTS: u16 = 8;
    pub const CURSOR_EXISTS: u16 = 0x40;
    pub const LAST_ROW_SENT: u16 = 0x80;
    pub const READ_ONLY: u16 = 0x2000;

    #[must_use]
    pub fn with(self, flag: u16, set: bool) -> Self {
        Self { flags: self.flags | if set { flag } else { 0 }, ..self }
    }
}

/// Rows are text, except those of a prepared statement.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encoding {
    Text,
    Binary,
}

/// Packets that have not been sent yet.
#[derive(Debug, Default)]
pub struct Replies {
    pub(super) bytes: BytesMut,
    pub(super) sequence: u8,
    pub charset: Charset,
}

impl Replies {
    pub(super) fn packet(&mut self, write: impl FnOnce(&mut Vec<u8>)) {
        let mut payload = Vec::with_capacity(USUAL_PAYLOAD_BYTES);
        write(&mut payload);
        let ending = payload.len().is_multiple_of(MAX_PAYLOAD_BYTES).then_some(&[][..]);
        for part in payload.chunks(MAX_PAYLOAD_BYTES).chain(ending) {
            self.bytes.put_uint_le(part.len() as u64, 3);
            self.bytes.put_u8(self.sequence);
            self.bytes.put_slice(part);
            self.sequence = self.sequence.wrapping_add(1);
        }
    }

    pub fn ok(&mut self, affected: u64, insert_id: u64, info: &str, status: Status) {
        self.packet(|out| {
            out.put_u8(0);
            put_number(out, affected);
            put_number(out, insert_id);
            out.put_u16_le(status.flags);
            out.put_u16_le(status.warnings);
            if !info.is_empty() {
                put_counted(out, info.as_bytes());
            }
        });
    }

    pub fn end_of_rows(&mut self, status: Status) {
        self.packet(|out| {
            out.put_u8(0xfe);
            out.put_u16_le(status.warnings);
            out.put_u16_le(status.flags);
        });
    }

    /// MySQL's errors have one text, so the detail and the hint are added to it.
    pub fn error(&mut self, error: &SqlError) {
        const MAX_MESSAGE_BYTES: usize = 511;
        let (number, state) = number_and_state(error);
        let notes = error
            .fields
            .iter()
            .filter(|(tag, _)| b"DH".contains(tag))
            .map(|(_, note)| note.as_str());
        let message = Vec::from_iter([error.message.as_str()].into_iter().chain(notes))
            .join(". ")
            .replace(".. ", ". ");
        let message = self
            .charset
            .encode(&message.as_bytes()[..message.floor_char_boundary(MAX_MESSAGE_BYTES)]);
        self.packet(|out| {
            out.put_u8(0xff);
            out.put_u16_le(number);
            out.put_slice(format!("#{state:0<5.5}").as_bytes());
            out.put_slice(&message);
        });
    }

    pub fn text(&mut self, text: &str) {
        self.packet(|out| out.put_slice(text.as_bytes()));
    }

    /// Starts a set of rows.
    pub fn columns(&mut self, database: &str, fields: &[Field], status: Status) {
        self.packet(|out| put_number(out, fields.len() as u64));
        self.definitions(database, fields, &[], status);
    }

    /// The reply to COM_FIELD_LIST, in which each column ends with its default.
    pub fn field_list(&mut self, database: &str, fields: &[Field], status: Status) {
        self.definitions(database, fields, &[NULL], status);
    }

    pub fn prepared(
        &mut self,
        id: u32,
        parameters: u16,
        database: &str,
        fields: &[Field],
        status: Status,
    ) {
        self.packet(|out| {
            out.put_u8(0);
            out.put_u32_le(id);
            out.put_u16_le(fields.len() as u16);
            out.put_u16_le(parameters);
            out.put_bytes(0, 3);
        });
        let parameters = vec![Field::new("?", Type::Text); parameters.into()];
        for list in [&parameters, fields].into_iter().filter(|list| !list.is_empty()) {
            self.definitions(database, list, &[], status);
        }
    }

    fn definitions(&mut self, database: &str, fields: &[Field], ending: &[u8], status: Status) {
        let charset = self.charset;
        for field in fields {
            let MysqlForm {
                code,
                flags,
                mut length,
                decimals,
                mut collation,
                origin: [alias, table, column],
            } = field.mysql();
            if charset == Charset::Latin1 && collation != BINARY_COLLATION {
                (collation, length) = (LATIN1_COLLATION, length / 4);
            }
            self.packet(|out| {
                for name in [
                    "def",
                    if table.is_empty() { "" } else { database },
                    &alias,
                    &table,
                    &field.name,
                    &column,
                ] {
                    put_counted(out, &charset.encode(name.as_bytes()));
                }
                out.put_u8(12);
                out.put_u16_le(collation);
                out.put_u32_le(length);
                out.put_u8(code);
                out.put_u16_le(flags);
                out.put_slice(&[decimals, 0, 0]);
                out.put_slice(ending);
            });
        }
        self.end_of_rows(status);
    }

    /// The cells are as the text protocol has them, in UTF-8.
    pub fn row(&mut self, cells: &[Option<&[u8]>], forms: &[MysqlForm], encoding: Encoding) {
        let charset = self.charset;
        self.packet(|out| {
            // After a zero, a bitmap of the NULLs, whose first two bits are not used.
            if encoding == Encoding::Binary {
                out.put_bytes(0, 1 + (forms.len() + 2).div_ceil(8));
            }
            for (index, (cell, form)) in cells.iter().zip(forms).enumerate() {
                match (cell, encoding) {
                    (None, Encoding::Text) => out.put_u8(NULL),
                    (None, Encoding::Binary) => out[1 + (index + 2) / 8] |= 1 << ((index + 2) % 8),
                    (Some(text), Encoding::Binary) if values::encode(text, form, out) => {}
                    (Some(bytes), _) if form.collation == BINARY_COLLATION => {
                        put_counted(out, bytes)
                    }
                    (Some(text), _) => put_counted(out, &charset.encode(text)),
                }
            }
        });
    }
}

fn put_number(out: &mut Vec<u8>, number: u64) {
    let (mark, bytes) = match number {
        0..0xfb => return out.put_u8(number as u8),
        0xfb..=0xffff => (0xfc, 2),
        0x1_0000..=0xff_ffff => (0xfd, 3),
        _ => (0xfe, 8),
    };
    out.put_u8(mark);
    out.put_uint_le(number, bytes);
}

fn put_counted(out: &mut Vec<u8>, bytes: &[u8]) {
    put_number(out, bytes.len() as u64);
    out.put_slice(bytes);
}
