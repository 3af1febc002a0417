//! The fields of a payload.

use bytes::{Buf, Bytes};
use hrdb_translators::{Result, SqlError};

use crate::socket::violation;

pub(super) struct Reader(pub(super) Bytes);

pub(super) fn malformed() -> SqlError {
    violation("Malformed communication packet")
}

impl Reader {
    pub(super) fn take(&mut self, length: usize) -> Result<Bytes> {
        if length > self.0.len() { Err(malformed()) } else { Ok(self.0.split_to(length)) }
    }

    /// Little-endian, of up to eight bytes.
    pub(super) fn int(&mut self, bytes: usize) -> Result<u64> {
        Ok(self.take(bytes)?.get_uint_le(bytes))
    }

    /// Bytes after their length, which takes from one to nine bytes.
    pub(super) fn counted(&mut self) -> Result<Bytes> {
        let length = match self.int(1)? {
            0xfc => self.int(2)?,
            0xfd => self.int(3)?,
            0xfe => self.int(8)?,
            short => short,
        };
        self.take(length as usize)
    }

    /// Text up to a NUL, or to the end.
    pub(super) fn terminated(&mut self) -> Result<String> {
        let text = self.take(self.0.iter().position(|byte| *byte == 0).unwrap_or(self.0.len()))?;
        self.0.advance(self.0.len().min(1));
        String::from_utf8(text.into()).map_err(|_| malformed())
    }
}
