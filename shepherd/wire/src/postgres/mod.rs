//! Version 3 of PostgreSQL's protocol.

mod backend;
mod frontend;
mod login;
mod scram;

use std::io;

use bytes::{Buf, Bytes, BytesMut};
use hrdb_translators::{SqlError, code};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

pub use self::backend::{Replies, Severity, Status};
pub use self::frontend::{Bind, Message, Target};
pub use self::login::{CancelKey, Greeting};
pub use self::scram::Verifier;

const BUFFER_BYTES: usize = 16 << 10;

/// Ends a connection.
#[derive(Debug, thiserror::Error)]
pub enum Hangup {
    #[error("{0}")]
    Io(#[from] io::Error),
    /// The client is told of it first.
    #[error("{0}")]
    Fatal(#[from] SqlError),
}

pub struct Client {
    stream: TcpStream,
    incoming: BytesMut,
    /// Sent by [`Self::flush`].
    pub replies: Replies,
    max_message_bytes: usize,
}

impl Client {
    pub fn new(stream: TcpStream, max_message_bytes: usize) -> Self {
        Self { stream, incoming: BytesMut::new(), replies: Replies::default(), max_message_bytes }
    }

    /// The inner error is a message that is whole but makes no sense: the connection can go on.
    /// Nothing is lost if the future is dropped.
    pub async fn receive(&mut self) -> Result<Result<Message, SqlError>, Hangup> {
        let (tag, body) = self.tagged(self.max_message_bytes).await?;
        frontend::decode(tag, body)
    }

    /// Returns when the client has gone. What it sends meanwhile is kept, up to a bound.
    pub async fn closed(&mut self) {
        while self.incoming.len() < BUFFER_BYTES {
            if self.fill(self.incoming.len() + 1).await.is_err() {
                return;
            }
        }
        std::future::pending().await
    }

    pub async fn flush(&mut self) -> Result<(), Hangup> {
        self.stream.write_all_buf(&mut self.replies.0).await?;
        if self.replies.0.try_reclaim(16 * BUFFER_BYTES) {
            self.replies = Replies::default();
        }
        Ok(())
    }

    async fn tagged(&mut self, limit: usize) -> Result<(u8, Bytes), Hangup> {
        self.fill(1).await?;
        let tag = self.incoming[0];
        if !frontend::TAGS.contains(&tag) {
            return Err(violation(format!("invalid frontend message type {tag}")).into());
        }
        Ok((tag, self.frame(1, limit).await?))
    }

    /// The body of a message whose length comes after `skip` bytes.
    async fn frame(&mut self, skip: usize, limit: usize) -> Result<Bytes, Hangup> {
        self.fill(skip + 4).await?;
        let length = (&self.incoming[skip..]).get_u32() as usize;
        if length < 4 || length > limit && limit != self.max_message_bytes {
            return Err(violation(format!("invalid message length {length}")).into());
        }
        if length > limit {
            let message = format!(
                "a message of {length} bytes is larger than limits.message_bytes ({limit})"
            );
            return Err(SqlError::new(code::LIMIT_EXCEEDED, message).into());
        }
        self.fill(skip + length).await?;
        // A copy, so that a parameter that is kept does not keep the whole buffer.
        let body = Bytes::copy_from_slice(&self.incoming[skip + 4..skip + length]);
        self.incoming.advance(skip + length);
        if length > 16 * BUFFER_BYTES {
            self.incoming = BytesMut::from(&self.incoming[..]);
        }
        Ok(body)
    }

    /// Memory grows with what arrives, not with what a length promises.
    async fn fill(&mut self, bytes: usize) -> io::Result<()> {
        while self.incoming.len() < bytes {
            self.incoming.reserve(BUFFER_BYTES / 4);
            if self.stream.read_buf(&mut self.incoming).await? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        Ok(())
    }
}

fn violation(message: impl Into<String>) -> SqlError {
    SqlError::new(code::PROTOCOL_VIOLATION, message)
}
