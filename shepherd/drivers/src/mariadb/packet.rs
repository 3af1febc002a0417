//! What is inside one of MariaDB's packets. No length in it is trusted.

use bytes::Buf;
use hrdb_translators::{Field, Form, MysqlForm};

use crate::Failure;

const NULL: u8 = 0xfb;

pub(super) type Result<T, E = Error> = std::result::Result<T, E>;

pub(super) enum Error {
    /// It ends the command's results.
    Server {
        number: u16,
        state: String,
        message: String,
    },
    Broken(Failure),
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        Self::Broken(failure)
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        match error {
            Error::Server { message, .. } => Self::Lost(message),
            Error::Broken(failure) => failure,
        }
    }
}

/// The values of a row that has been found whole.
pub(super) struct Cells<'r> {
    rest: Reader<'r>,
    left: usize,
}

impl<'r> Cells<'r> {
    pub(super) fn new(row: &'r [u8], width: usize) -> Result<Self> {
        let mut rest = Reader(row);
        (0..width).try_for_each(|_| rest.cell().map(drop))?;
        if rest.0.is_empty() {
            Ok(Self { rest: Reader(row), left: width })
        } else {
            Err(malformed())
        }
    }
}

impl<'r> Iterator for Cells<'r> {
    type Item = Option<&'r [u8]>;

    fn next(&mut self) -> Option<Self::Item> {
        self.left = self.left.checked_sub(1)?;
        self.rest.cell().ok()
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.left, Some(self.left))
    }
}

impl ExactSizeIterator for Cells<'_> {}

/// The fields of a payload.
pub(super) struct Reader<'p>(pub(super) &'p [u8]);

impl<'p> Reader<'p> {
    pub(super) fn take(&mut self, length: usize) -> Result<&'p [u8]> {
        self.0.split_off(..length).ok_or_else(malformed)
    }

    /// Little-endian, of up to eight bytes.
    pub(super) fn int(&mut self, bytes: usize) -> Result<u64> {
        Ok(self.take(bytes)?.get_uint_le(bytes))
    }

    /// Up to a NUL.
    pub(super) fn terminated(&mut self) -> Result<&'p [u8]> {
        let text = self.take(self.0.iter().position(|byte| *byte == 0).ok_or_else(malformed)?)?;
        self.take(1).map(|_| text)
    }

    /// One that takes from one to nine bytes.
    pub(super) fn number(&mut self) -> Result<u64> {
        match self.int(1)? {
            0xfb | 0xff => Err(malformed()),
            0xfc => self.int(2),
            0xfd => self.int(3),
            0xfe => self.int(8),
            short => Ok(short),
        }
    }

    fn counted(&mut self) -> Result<&'p [u8]> {
        self.number().and_then(|length| self.take(length as usize))
    }

    pub(super) fn text(&mut self) -> Result<String> {
        Ok(String::from_utf8_lossy(self.counted()?).into())
    }

    fn cell(&mut self) -> Result<Option<&'p [u8]>> {
        match self.0 {
            [NULL, ..] => self.take(1).map(|_| None),
            _ => self.counted().map(Some),
        }
    }

    pub(super) fn field(mut self) -> Result<Field> {
        let (_catalog, _database) = (self.counted()?, self.counted()?);
        let [table, own_table, name, own_name] =
            [self.text()?, self.text()?, self.text()?, self.text()?];
        self.take(1)?;
        let (collation, length, code) = (self.int(2)?, self.int(4)?, self.int(1)?);
        let form = MysqlForm {
            code: code as u8,
            flags: self.int(2)? as u16,
            length: length as u32,
            decimals: self.int(1)? as u8,
            collation: collation as u16,
            origin: [table, own_table, own_name].map(Into::into),
        };
        Ok(Field { name, form: Form::Mysql(form) })
    }

    pub(super) fn error(mut self) -> Result<Error> {
        let number = self.int(2)? as u16;
        // An error in place of the greeting has no state.
        let state = if self.0.starts_with(b"#") { &self.take(6)?[1..] } else { b"HY000" };
        let [state, message] = [state, self.0].map(|text| String::from_utf8_lossy(text).into());
        Ok(Error::Server { number, state, message })
    }
}

pub(super) fn malformed() -> Error {
    Failure::lost("it sent a malformed packet").into()
}
