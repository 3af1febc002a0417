//! The messages that a client sends.

use bytes::{Buf, Bytes};
use hrdb_translators::{Argument, Format, Result, SqlError, utf8};

use super::{Encoding, Hangup, violation};

pub(super) const TAGS: &[u8] = b"QPBDECHSXdcfpF";

#[derive(Debug)]
pub enum Message {
    /// Text that is not in the client's encoding is the query's error, and is answered like any other.
    Query(Result<String>),
    Parse {
        name: String,
        sql: String,
        parameter_types: Vec<u32>,
    },
    Bind(Bind),
    Describe(Target),
    /// Zero rows means all of them.
    Execute {
        portal: String,
        max_rows: u32,
    },
    Close(Target),
    Flush,
    Sync,
    Terminate,
    CopyData(Bytes),
    CopyDone,
    CopyFail(String),
}

#[derive(Debug)]
pub struct Bind {
    pub portal: String,
    pub statement: String,
    pub arguments: Vec<Argument>,
    pub result_formats: Vec<Format>,
}

#[derive(Debug)]
pub enum Target {
    Statement(String),
    Portal(String),
}

pub(super) fn decode(tag: u8, body: Bytes, encoding: Encoding) -> Result<Result<Message>, Hangup> {
    let mut body = Reader(body, encoding);
    let message = match tag {
        b'Q' => return Ok(Ok(Message::Query(body.string().and_then(|sql| body.finish(sql))))),
        b'd' => return Ok(Ok(Message::CopyData(body.0))),
        b'F' => {
            let error = SqlError::refused(
                "the function-call message",
                "large objects cannot be replicated",
            );
            return Ok(Ok(Message::Query(Err(error))));
        }
        b'P' => body.parse(),
        b'B' => body.bind().map(Message::Bind),
        b'D' => body.target().map(Message::Describe),
        b'C' => body.target().map(Message::Close),
        b'E' => body.string().and_then(|portal| {
            Ok(Message::Execute { portal, max_rows: body.int()?.max(0) as u32 })
        }),
        b'f' => body.string().map(Message::CopyFail),
        b'c' => Ok(Message::CopyDone),
        b'H' => Ok(Message::Flush),
        b'S' => Ok(Message::Sync),
        b'X' => Ok(Message::Terminate),
        _ => return Err(violation(format!("unexpected frontend message type {tag}")).into()),
    };
    Ok(message.and_then(|message| body.finish(message)))
}

pub(super) struct Reader(pub(super) Bytes, Encoding);

impl Reader {
    /// Of UTF-8.
    pub(super) fn new(bytes: Bytes) -> Self {
        Self(bytes, Encoding::default())
    }

    fn take(&mut self, length: usize) -> Result<Bytes> {
        if length > self.0.len() {
            return Err(violation("insufficient data left in message"));
        }
        Ok(self.0.split_to(length))
    }

    pub(super) fn int(&mut self) -> Result<i32> {
        Ok(self.take(4)?.get_i32())
    }

    pub(super) fn string(&mut self) -> Result<String> {
        let end = self
            .0
            .iter()
            .position(|byte| *byte == 0)
            .ok_or_else(|| violation("invalid string in message"))?;
        let text = self.take(end + 1)?.slice(..end);
        utf8(&self.1.decode(text)?).map(Into::into)
    }

    /// Bytes after their length, which is -1 for none.
    pub(super) fn value(&mut self) -> Result<Option<Bytes>> {
        match self.int()? {
            -1 => Ok(None),
            length => self.take(length as u32 as usize).map(Some),
        }
    }

    /// Items after their count.
    fn list<T>(&mut self, item: fn(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        (0..self.take(2)?.get_u16()).map(|_| item(self)).collect()
    }

    fn format(&mut self) -> Result<Format> {
        match self.take(2)?.get_i16() {
            0 => Ok(Format::Text),
            1 => Ok(Format::Binary),
            other => Err(violation(format!("unsupported format code: {other}"))),
        }
    }

    fn parse(&mut self) -> Result<Message> {
        let (name, sql) = (self.string()?, self.string()?);
        Ok(Message::Parse { name, sql, parameter_types: self.list(|body| Ok(body.int()? as u32))? })
    }

    fn bind(&mut self) -> Result<Bind> {
        let (portal, statement) = (self.string()?, self.string()?);
        let (formats, values) = (self.list(Self::format)?, self.list(Self::value)?);
        if formats.len() > 1 && formats.len() != values.len() {
            return Err(violation(format!(
                "bind message has {} parameter formats but {} parameters",
                formats.len(),
                values.len()
            )));
        }
        let arguments = values
            .into_iter()
            .enumerate()
            .map(|(index, value)| Argument { format: Format::of(&formats, index), value });
        Ok(Bind {
            portal,
            statement,
            arguments: arguments.collect(),
            result_formats: self.list(Self::format)?,
        })
    }

    fn target(&mut self) -> Result<Target> {
        match self.take(1)?[0] {
            b'S' => self.string().map(Target::Statement),
            b'P' => self.string().map(Target::Portal),
            other => Err(violation(format!("invalid message subtype {other}"))),
        }
    }

    fn finish<T>(&self, message: T) -> Result<T> {
        if self.0.is_empty() { Ok(message) } else { Err(violation("invalid message format")) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decode(tag: u8, body: Bytes) -> Result<Result<Message>, Hangup> {
        super::decode(tag, body, Encoding::default())
    }

    #[test]
    fn a_message_that_is_cut_short_anywhere_is_an_error() {
        let bind = b"p\0s\0\0\x01\0\x01\0\x02\0\0\0\x01x\xff\xff\xff\xff\0\0";
        let Ok(Ok(Message::Bind(whole))) = decode(b'B', Bytes::from_static(bind)) else { panic!() };
        assert_eq!(
            Vec::from_iter(whole.arguments.iter().map(|argument| argument.value.as_deref())),
            [Some(&b"x"[..]), None]
        );
        for end in 0..bind.len() {
            let error = decode(b'B', Bytes::from_static(&bind[..end])).unwrap().unwrap_err();
            assert_eq!(error.code, "08P01");
        }
    }

    #[test]
    fn text_that_is_not_utf8_is_never_repaired() {
        let Ok(Ok(Message::Query(Err(error)))) =
            decode(b'Q', Bytes::from_static(b"SELECT '\xe9'\0"))
        else {
            panic!()
        };
        assert_eq!(error.code, "22021");
    }
}
