//! Version 3 of PostgreSQL's protocol.

mod backend;
mod conversion;
mod encoding;
mod frontend;
mod login;
mod scram;

use bytes::{Buf, Bytes};
use hrdb_translators::SqlError;

pub use self::backend::{Replies, Severity, Status};
pub use self::encoding::Encoding;
pub use self::frontend::{Bind, Message, Target};
pub use self::login::{CancelKey, Greeting};
pub use self::scram::Verifier;

use crate::socket::{too_long, violation};
use crate::{Hangup, Peer, Socket};

pub struct Client {
    socket: Socket,
    /// Sent by [`Peer::flush`].
    pub replies: Replies,
    max_message_bytes: usize,
}

impl Client {
    /// The inner error is a message that is whole but makes no sense: the connection can go on.
    pub async fn receive(&mut self) -> Result<Result<Message, SqlError>, Hangup> {
        let (tag, body) = self.tagged(self.max_message_bytes).await?;
        frontend::decode(tag, body, self.replies.encoding)
    }

    /// Whether the next message has arrived, and is a Sync.
    pub fn is_about_to_sync(&self) -> bool {
        self.socket.incoming.first() == Some(&b'S')
    }

    async fn tagged(&mut self, limit: usize) -> Result<(u8, Bytes), Hangup> {
        self.socket.fill(1).await?;
        let tag = self.socket.incoming[0];
        if !frontend::TAGS.contains(&tag) {
            return Err(violation(format!("invalid frontend message type {tag}")).into());
        }
        Ok((tag, self.frame(1, limit).await?))
    }

    /// The body of a message whose length comes after `skip` bytes.
    async fn frame(&mut self, skip: usize, limit: usize) -> Result<Bytes, Hangup> {
        self.socket.fill(skip + 4).await?;
        match (&self.socket.incoming[skip..]).get_u32() as usize {
            length if (4..=limit).contains(&length) => {
                Ok(self.socket.take(skip + 4, length - 4).await?)
            }
            4.. if limit == self.max_message_bytes => Err(too_long(limit).into()),
            length => Err(violation(format!("invalid message length {length}")).into()),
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
        self.replies.report(Severity::Fatal, error);
    }
}
