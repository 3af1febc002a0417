//! A client's connection, as bytes.

use std::io;

use bytes::{Buf, Bytes, BytesMut};
use hrdb_translators::{SqlError, code};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

const BUFFER_BYTES: usize = 16 << 10;
/// Before a client has logged in, it gets little memory.
pub(crate) const MAX_LOGIN_BYTES: usize = 10_000;

/// Ends a connection.
#[derive(Debug, thiserror::Error)]
pub enum Hangup {
    #[error("{0}")]
    Io(#[from] io::Error),
    /// The client is told of it first.
    #[error("{0}")]
    Fatal(#[from] SqlError),
}

/// A client of either protocol.
pub trait Peer: Send {
    fn new(stream: TcpStream, max_message_bytes: usize) -> Self;
    fn socket(&mut self) -> &mut Socket;
    /// Whether enough replies have piled up to be worth sending before the client asks.
    fn is_full(&self) -> bool;
    fn flush(&mut self) -> impl Future<Output = Result<(), Hangup>> + Send;
    /// Queues the error that the connection ends with.
    fn fatal(&mut self, error: &SqlError);
}

pub struct Socket {
    stream: TcpStream,
    pub(crate) incoming: BytesMut,
}

impl Socket {
    pub(crate) fn new(stream: TcpStream) -> Self {
        Self { stream, incoming: BytesMut::new() }
    }

    /// Returns when the client has gone. What it sends meanwhile is kept, up to a bound.
    pub async fn closed(&mut self) -> Hangup {
        while self.incoming.len() < BUFFER_BYTES {
            if let Err(error) = self.fill(self.incoming.len() + 1).await {
                return error.into();
            }
        }
        std::future::pending().await
    }

    /// Memory grows with what arrives, not with what a length promises.
    pub(crate) async fn fill(&mut self, bytes: usize) -> io::Result<()> {
        while self.incoming.len() < bytes {
            self.incoming.reserve(BUFFER_BYTES / 4);
            if self.stream.read_buf(&mut self.incoming).await? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        Ok(())
    }

    /// Takes a header and a body, and returns the body.
    pub(crate) async fn take(&mut self, header: usize, body: usize) -> io::Result<Bytes> {
        self.fill(header + body).await?;
        // A copy, so that a parameter that is kept does not keep the whole buffer.
        let taken = Bytes::copy_from_slice(&self.incoming[header..header + body]);
        self.incoming.advance(header + body);
        if body > 16 * BUFFER_BYTES {
            self.incoming = BytesMut::from(&self.incoming[..]);
        }
        Ok(taken)
    }

    pub(crate) async fn send(&mut self, outgoing: &mut BytesMut) -> Result<(), Hangup> {
        self.stream.write_all_buf(outgoing).await?;
        if outgoing.try_reclaim(16 * BUFFER_BYTES) {
            *outgoing = BytesMut::new();
        }
        Ok(())
    }
}

pub(crate) fn is_full(outgoing: &BytesMut) -> bool {
    outgoing.len() >= 4 * BUFFER_BYTES
}

pub(crate) fn violation(message: impl Into<String>) -> SqlError {
    SqlError::new(code::PROTOCOL_VIOLATION, message)
}

pub(crate) fn too_long(limit: usize) -> SqlError {
    SqlError::new(
        code::LIMIT_EXCEEDED,
        format!("a message is larger than limits.message_bytes ({limit})"),
    )
    .numbered(1153, "08S01")
}

pub(crate) fn random<const N: usize>() -> Result<[u8; N], SqlError> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes)
        .map_err(|error| SqlError::new(code::INTERNAL, error.to_string()))?;
    Ok(bytes)
}
