//! A client's connection, as bytes. It starts in plain text, and may change to TLS once.

use std::io;
use std::sync::Arc;

use bytes::{Buf, Bytes, BytesMut};
use hrdb_translators::{SqlError, code};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use crate::Tls;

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
    fn new(socket: Socket, max_message_bytes: usize) -> Self;
    fn socket(&mut self) -> &mut Socket;
    /// Whether enough replies have piled up to be worth sending before the client asks.
    fn is_full(&self) -> bool;
    fn flush(&mut self) -> impl Future<Output = Result<(), Hangup>> + Send;
    /// Queues the error that the connection ends with.
    fn fatal(&mut self, error: &SqlError);
}

/// What a client is reached through.
pub trait Stream: AsyncRead + AsyncWrite + Send + Sync + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Sync + Unpin> Stream for T {}

enum Encryption {
    Unavailable,
    Offered(Tls),
    Active(Tls),
}

pub struct Socket {
    stream: Box<dyn Stream>,
    encryption: Encryption,
    pub(crate) incoming: BytesMut,
}

impl Socket {
    pub fn new(stream: impl Stream + 'static, tls: Option<Tls>) -> Self {
        let encryption = tls.map_or(Encryption::Unavailable, Encryption::Offered);
        Self { stream: Box::new(stream), encryption, incoming: BytesMut::new() }
    }

    pub(crate) fn offers_tls(&self) -> bool {
        matches!(self.encryption, Encryption::Offered(_))
    }

    /// What has arrived but is unread goes to the handshake, so none of it can pass for encrypted.
    /// After a failure, nothing more is read or sent.
    pub(crate) async fn start_tls(&mut self) -> Result<(), SqlError> {
        let Encryption::Offered(tls) = &self.encryption else {
            return Err(violation("the client asks for TLS, which is not on offer"));
        };
        let early = io::Cursor::new(std::mem::take(&mut self.incoming));
        let (reader, writer) =
            tokio::io::split(std::mem::replace(&mut self.stream, Box::new(tokio::io::empty())));
        let plain = tokio::io::join(AsyncReadExt::chain(early, reader), writer);
        let stream = tls.acceptor.accept(plain).await;
        let stream =
            stream.map_err(|error| violation(format!("the TLS handshake failed: {error}")))?;
        (self.stream, self.encryption) = (Box::new(stream), Encryption::Active(tls.clone()));
        Ok(())
    }

    /// Whether a login may go on as the connection is now.
    pub(crate) fn check_encryption(&self) -> Result<(), SqlError> {
        match &self.encryption {
            Encryption::Offered(tls) if tls.required => Err(SqlError::new(
                code::BAD_AUTHORIZATION,
                "this shepherd requires TLS: turn it on in the client",
            )
            .numbered(3159, "HY000")),
            _ => Ok(()),
        }
    }

    /// What a login can be bound to, so that it cannot be relayed.
    pub(crate) fn channel_binding(&self) -> Option<Arc<[u8]>> {
        if let Encryption::Active(tls) = &self.encryption { tls.end_point.clone() } else { None }
    }

    /// Tells the client that nothing was cut off, and waits for it to go. Closing on input that
    /// is unread would reset the connection, and take our last message with it.
    pub async fn close(&mut self) -> Result<(), Hangup> {
        self.stream.shutdown().await?;
        tokio::io::copy(&mut self.stream, &mut tokio::io::sink()).await?;
        Ok(())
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
        self.stream.flush().await?;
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
