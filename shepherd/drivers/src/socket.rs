//! A replica's connection as bytes, over TCP or TLS.

use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::task::{Context, Poll};

use bytes::BytesMut;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::Failure;
use crate::address::Server;
use crate::tls::Tls;

/// The largest row, or other message, that a replica may send.
const MAX_MESSAGE_BYTES: usize = 256 << 20;
const BUFFER_BYTES: usize = 16 << 10;

pub(crate) trait Duplex: AsyncRead + AsyncWrite + Send + Sync + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Sync + Unpin> Duplex for T {}

pub(crate) struct Socket {
    stream: Box<dyn Duplex>,
    pub(crate) incoming: BytesMut,
    /// Sent while [`Self::receive`] waits.
    pub(crate) outgoing: BytesMut,
}

impl Socket {
    pub(crate) async fn connect(server: &Server) -> Result<Self, Failure> {
        let stream =
            TcpStream::connect((&*server.host, server.port)).await.map_err(Failure::lost)?;
        stream.set_nodelay(true).map_err(Failure::lost)?;
        Ok(Self { stream: Box::new(stream), incoming: BytesMut::new(), outgoing: BytesMut::new() })
    }

    /// Sends what is waiting in plain text first. Nothing that has been read may pass for encrypted.
    pub(crate) async fn start_tls(mut self, tls: &Tls, host: &str) -> Result<Self, Failure> {
        if !self.incoming.is_empty() {
            return Err(Failure::lost("it sent plain text where TLS was to begin"));
        }
        self.stream.write_all_buf(&mut self.outgoing).await.map_err(Failure::lost)?;
        Ok(Self { stream: Box::new(tls.handshake(host, self.stream).await?), ..self })
    }

    /// Reads some more. It writes meanwhile: a server does not read a long batch while its answers
    /// go unread.
    pub(crate) async fn receive(&mut self) -> Result<(), Failure> {
        if self.incoming.capacity() - self.incoming.len() < BUFFER_BYTES / 4 {
            self.incoming.reserve(BUFFER_BYTES);
        }
        match poll_fn(|context| self.exchange(context)).await.map_err(Failure::lost)? {
            0 => Err(Failure::lost("the server closed the connection")),
            _ => Ok(()),
        }
    }

    /// Sends what the server will take, and is ready once it has read something.
    fn exchange(&mut self, context: &mut Context<'_>) -> Poll<io::Result<usize>> {
        let send = async {
            self.stream.write_all_buf(&mut self.outgoing).await?;
            self.stream.flush().await
        };
        if let Poll::Ready(Err(error)) = pin!(send).poll(context) {
            return Poll::Ready(Err(error));
        }
        pin!(self.stream.read_buf(&mut self.incoming)).poll(context)
    }

    /// Sends a last message, if that takes no waiting.
    pub(crate) fn say_goodbye(&mut self, message: &[u8]) {
        let context = &mut Context::from_waker(std::task::Waker::noop());
        drop(pin!(self.stream.write(message)).poll(context));
    }

    /// Gives back the memory that a large batch took.
    pub(crate) fn shrink(&mut self) {
        for buffer in [&mut self.incoming, &mut self.outgoing] {
            if buffer.is_empty() && buffer.try_reclaim(4 * BUFFER_BYTES) {
                *buffer = BytesMut::new();
            }
        }
    }
}

pub(crate) fn check_size(message_bytes: usize) -> Result<(), Failure> {
    if message_bytes > MAX_MESSAGE_BYTES {
        return Err(Failure::lost(format!(
            "it sent a message of more than {MAX_MESSAGE_BYTES} bytes"
        )));
    }
    Ok(())
}
