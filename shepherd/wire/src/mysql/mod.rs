//! MySQL's protocol, version 4.1 and later, without compression.

mod charset;
mod command;
mod errors;
mod login;
mod password;
mod reader;
mod replies;
mod values;

use bytes::Bytes;
use hrdb_translators::SqlError;

pub use self::charset::Charset;
pub use self::command::Command;
pub use self::errors::number_and_state;
pub use self::login::Login;
pub use self::password::Password;
pub use self::replies::{Encoding, Replies, Status};
pub use self::values::{Execute, Parameters};
use crate::socket::{too_long, violation};
use crate::{Hangup, Peer, Socket};

/// A payload of this length goes on in the next packet.
const MAX_PAYLOAD_BYTES: usize = 0xff_ffff;

pub struct Client {
    socket: Socket,
    /// Sent by [`Peer::flush`].
    pub replies: Replies,
    max_message_bytes: usize,
}

impl Client {
    /// The inner error is a command that is whole but makes no sense: the connection can go on.
    pub async fn receive(&mut self) -> Result<Result<Command, SqlError>, Hangup> {
        self.replies.sequence = 0;
        Ok(Command::decode(self.payload(self.max_message_bytes).await?))
    }

    async fn payload(&mut self, limit: usize) -> Result<Bytes, Hangup> {
        let mut whole = Vec::new();
        loop {
            self.socket.fill(4).await?;
            let [a, b, c, sequence] = self.socket.incoming[..4] else {
                unreachable!("that is four bytes")
            };
            let (length, expected) =
                (u32::from_le_bytes([a, b, c, 0]) as usize, self.replies.sequence);
            self.replies.sequence = sequence.wrapping_add(1);
            if sequence != expected {
                return Err(violation("Got packets out of order").numbered(1156, "08S01").into());
            }
            if whole.len() + length > limit {
                return Err(if limit == self.max_message_bytes {
                    too_long(limit)
                } else {
                    login::bad_handshake()
                }
                .into());
            }
            let part = self.socket.take(4, length).await?;
            if whole.is_empty() && length < MAX_PAYLOAD_BYTES {
                return Ok(part);
            }
            whole.extend_from_slice(&part);
            if length < MAX_PAYLOAD_BYTES {
                return Ok(whole.into());
            }
        }
    }
}

impl Peer for Client {
    fn new(socket: Socket, max_message_bytes: usize) -> Self {
        Self { socket, replies: Replies::default(), max_message_bytes }
    }

    fn socket(&mut self) -> &mut Socket {
        &mut self.socket
    }

    fn is_full(&self) -> bool {
        crate::socket::is_full(&self.replies.bytes)
    }

    async fn flush(&mut self) -> Result<(), Hangup> {
        self.socket.send(&mut self.replies.bytes).await
    }

    fn fatal(&mut self, error: &SqlError) {
        self.replies.error(error);
    }
}
