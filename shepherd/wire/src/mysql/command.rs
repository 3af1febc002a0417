//! The commands that a client sends.

use bytes::Bytes;
use hrdb_translators::{Result, SqlError, code};

use super::reader::Reader;

#[derive(Debug)]
pub enum Command {
    Quit,
    InitDb(String),
    /// In the connection's character set.
    Query(Bytes),
    FieldList {
        table: String,
    },
    Statistics,
    Ping,
    Prepare(Bytes),
    /// What follows the id can only be read by knowing the statement.
    Execute {
        id: u32,
        rest: Bytes,
    },
    /// These two get no reply, even if they make no sense.
    LongData(Option<(u32, usize, Bytes)>),
    Close(Option<u32>),
    ResetStatement(u32),
    SetMultiStatements(bool),
    Fetch {
        id: u32,
        rows: u64,
    },
    ResetConnection,
}

impl Command {
    pub(super) fn decode(payload: Bytes) -> Result<Self> {
        let mut body = Reader(payload);
        let id = |body: &mut Reader| body.int(4).map(|id| id as u32);
        Ok(match body.int(1)? {
            0x01 => Self::Quit,
            0x02 => Self::InitDb(body.terminated()?),
            0x03 => Self::Query(body.0),
            0x04 => Self::FieldList { table: body.terminated()? },
            0x09 => Self::Statistics,
            0x0e => Self::Ping,
            0x16 => Self::Prepare(body.0),
            0x17 => Self::Execute { id: id(&mut body)?, rest: body.0 },
            0x18 => Self::LongData(
                id(&mut body).and_then(|id| Ok((id, body.int(2)? as usize, body.0))).ok(),
            ),
            0x19 => Self::Close(id(&mut body).ok()),
            0x1a => Self::ResetStatement(id(&mut body)?),
            0x1b => Self::SetMultiStatements(body.int(2)? == 0),
            0x1c => Self::Fetch { id: id(&mut body)?, rows: body.int(4)? },
            0x1f => Self::ResetConnection,
            _ => {
                return Err(SqlError::new(code::PROTOCOL_VIOLATION, "Unknown command")
                    .numbered(1047, "08S01"));
            }
        })
    }
}
