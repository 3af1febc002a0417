//! MariaDB's text protocol: commands out, and results back, a packet at a time.
//!
//! Rows are read where they lie in the socket's buffer. A command's results have to be read to
//! their end, or to an error, before the next is sent.

use bytes::{Buf, BufMut};
use hrdb_translators::Field;

use super::packet::{Cells, Reader, Result, malformed};
use crate::Failure;
use crate::socket::{Socket, check_size};

/// A payload of this length goes on in the next packet.
const MAX_PAYLOAD_BYTES: usize = 0xff_ffff;
const MAX_COLUMNS: u64 = u16::MAX as u64;

const QUERY: u8 = 0x03;
const PREPARE: u8 = 0x16;
const CLOSE: u8 = 0x19;
const QUIT: [u8; 5] = [1, 0, 0, 0, 0x01];

pub(super) const OK: u8 = 0x00;
pub(super) const END: u8 = 0xfe;
const ERROR: u8 = 0xff;

const MORE_RESULTS: u64 = 0x08;

/// How a result starts.
pub(super) enum Head {
    /// So many columns are described, and then come the rows.
    Rows(usize),
    Done(Done),
}

#[derive(Default)]
pub(super) struct Done {
    pub(super) affected: u64,
    pub(super) insert_id: u64,
    pub(super) info: String,
}

pub(super) struct Link {
    socket: Socket,
    /// The length of the packet that was handed out last, and is still in the buffer.
    lent: usize,
    /// A payload that came in several packets.
    joined: Vec<u8>,
    sequence: u8,
    /// The last command has results that have not been read.
    pub(super) has_more: bool,
    /// Of the last statement.
    pub(super) warnings: u64,
}

impl Link {
    pub(super) fn new(socket: Socket, sequence: u8) -> Self {
        Self { socket, lent: 0, joined: Vec::new(), sequence, has_more: false, warnings: 0 }
    }

    /// With the number of its next packet.
    pub(super) fn into_socket(mut self) -> (Socket, u8) {
        self.socket.incoming.advance(self.lent);
        (self.socket, self.sequence)
    }

    /// Without this, the server logs a warning when the connection closes.
    pub(super) fn quit(&mut self) {
        if !self.has_more {
            self.socket.say_goodbye(&QUIT);
        }
    }

    /// It is sent with the next read.
    pub(super) fn write(&mut self, mut payload: impl Buf) {
        loop {
            let length = payload.remaining().min(MAX_PAYLOAD_BYTES);
            self.socket.outgoing.put_uint_le(length as u64, 3);
            self.socket.outgoing.put_u8(self.sequence);
            self.socket.outgoing.put((&mut payload).take(length));
            self.sequence = self.sequence.wrapping_add(1);
            if length < MAX_PAYLOAD_BYTES {
                return;
            }
        }
    }

    /// The next payload, which is not empty and is not an error.
    pub(super) async fn read(&mut self) -> Result<&[u8]> {
        self.joined = Vec::new();
        loop {
            self.socket.incoming.advance(std::mem::take(&mut self.lent));
            while self.socket.incoming.len() < 4 {
                self.socket.receive().await?;
            }
            let length = (&self.socket.incoming[..]).get_uint_le(3) as usize;
            check_size(self.joined.len() + length)?;
            while self.socket.incoming.len() < 4 + length {
                self.socket.receive().await?;
            }
            // A server that hangs up numbers its last words as it likes.
            let is_error = length > 0 && self.socket.incoming[4] == ERROR && self.joined.is_empty();
            if self.socket.incoming[3] != self.sequence && !is_error {
                return Err(malformed());
            }
            (self.lent, self.sequence) = (4 + length, self.sequence.wrapping_add(1));
            if length == MAX_PAYLOAD_BYTES || !self.joined.is_empty() {
                self.joined.extend_from_slice(&self.socket.incoming[4..self.lent]);
            }
            if length < MAX_PAYLOAD_BYTES {
                break;
            }
        }
        match self.payload() {
            [] => Err(malformed()),
            [ERROR, rest @ ..] => {
                let error = Reader(rest).error();
                self.has_more = false;
                Err(error?)
            }
            _ => Ok(self.payload()),
        }
    }

    fn payload(&self) -> &[u8] {
        if self.joined.is_empty() { &self.socket.incoming[4..self.lent] } else { &self.joined }
    }

    fn command(&mut self, command: u8, argument: &[u8]) -> Result<()> {
        if std::mem::replace(&mut self.has_more, command != CLOSE) {
            return Err(Failure::lost("an earlier call was cut short").into());
        }
        self.socket.incoming.advance(std::mem::take(&mut self.lent));
        self.sequence = 0;
        self.write([command].as_slice().chain(argument));
        Ok(())
    }

    /// Any number of statements, each of which has a result.
    pub(super) fn query(&mut self, sql: &str) -> Result<()> {
        self.command(QUERY, sql.as_bytes())
    }

    pub(super) async fn head(&mut self) -> Result<Head> {
        if !self.has_more {
            return Err(Failure::lost("it left a statement unanswered").into());
        }
        match self.read().await? {
            [OK, ..] => self.finish_result().map(Head::Done),
            count => match Reader(count).number()? {
                count @ 1..=MAX_COLUMNS => Ok(Head::Rows(count as usize)),
                _ => Err(malformed()),
            },
        }
    }

    pub(super) async fn fields(&mut self, count: usize) -> Result<Vec<Field>> {
        let (mut fields, mut bytes) = (Vec::new(), 0);
        for _ in 0..count {
            let payload = self.read().await?;
            bytes += payload.len();
            check_size(bytes)?;
            fields.push(Reader(payload).field()?);
        }
        Ok(fields)
    }

    pub(super) async fn skip_fields(&mut self, count: usize) -> Result<()> {
        for _ in 0..count {
            self.read().await?;
        }
        Ok(())
    }

    /// The next row, which has so many cells.
    pub(super) async fn row(&mut self, width: usize) -> Result<Option<Cells<'_>>> {
        // A row starts like that only if its first value is longer than a packet.
        if matches!(self.read().await?, end @ [END, ..] if end.len() < MAX_PAYLOAD_BYTES) {
            return self.finish_result().map(|_| None);
        }
        Cells::new(self.payload(), width).map(Some)
    }

    pub(super) async fn skip_result(&mut self) -> Result<()> {
        if let Head::Rows(width) = self.head().await? {
            self.skip_fields(width).await?;
            while self.row(width).await?.is_some() {}
        }
        Ok(())
    }

    pub(super) async fn skip_rest(&mut self) -> Result<()> {
        while self.has_more {
            self.skip_result().await?;
        }
        Ok(())
    }

    /// The columns that a statement would give.
    pub(super) async fn describe(&mut self, sql: &str) -> Result<Vec<Field>> {
        self.command(PREPARE, sql.as_bytes())?;
        let mut reply = Reader(&self.read().await?[1..]);
        let (id, columns, parameters) = (reply.int(4)?, reply.int(2)?, reply.int(2)?);
        self.skip_fields(parameters as usize).await?;
        let fields = self.fields(columns as usize).await?;
        (self.has_more, self.warnings) = (false, 0);
        self.command(CLOSE, &id.to_le_bytes()[..4]).map(|()| fields)
    }

    /// Takes in the OK packet that has just been read.
    fn finish_result(&mut self) -> Result<Done> {
        let mut reader = Reader(&self.payload()[1..]);
        let (affected, insert_id) = (reader.number()?, reader.number()?);
        let (status, warnings) = (reader.int(2)?, reader.int(2)?);
        let info = if reader.0.is_empty() { String::new() } else { reader.text()? };
        (self.has_more, self.warnings) = (status & MORE_RESULTS != 0, warnings);
        if !self.has_more {
            self.socket.incoming.advance(std::mem::take(&mut self.lent));
            self.socket.shrink();
        }
        Ok(Done { affected, insert_id, info })
    }
}
