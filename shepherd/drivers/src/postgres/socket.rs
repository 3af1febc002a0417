//! PostgreSQL's messages over TCP, or over TLS.

use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::task::{Context, Poll};

use bytes::BytesMut;
use postgres_protocol::message::backend::{Header, Message};
use postgres_protocol::message::frontend;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::address::Server;
use crate::{Failure, tls};

const MAX_MESSAGE_BYTES: i32 = 256 << 20;
const BUFFER_BYTES: usize = 16 << 10;

trait Duplex: AsyncRead + AsyncWrite + Send + Sync + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Sync + Unpin> Duplex for T {}

pub(super) struct Socket {
    stream: Box<dyn Duplex>,
    incoming: BytesMut,
    /// Sent while [`Self::next`] waits.
    pub(super) outgoing: BytesMut,
}

impl Socket {
    pub(super) async fn connect(server: &Server) -> Result<Self, Failure> {
        let mut stream =
            TcpStream::connect((&*server.host, server.port)).await.map_err(Failure::lost)?;
        stream.set_nodelay(true).map_err(Failure::lost)?;
        let mut outgoing = BytesMut::new();
        let stream: Box<dyn Duplex> = match &server.tls {
            None => Box::new(stream),
            Some(tls) => {
                frontend::ssl_request(&mut outgoing);
                stream.write_all_buf(&mut outgoing).await.map_err(Failure::lost)?;
                // One byte and no more: all that follows it must pass through the handshake.
                if stream.read_u8().await.map_err(Failure::lost)? != b'S' {
                    return Err(tls::not_offered());
                }
                Box::new(tls.handshake(&server.host, stream).await?)
            }
        };
        Ok(Self { stream, incoming: BytesMut::new(), outgoing })
    }

    /// Reads and writes at once: the server does not read a long batch while its answers go unread.
    pub(super) async fn next(&mut self) -> Result<Message, Failure> {
        loop {
            if Header::parse(&self.incoming)
                .map_err(Failure::lost)?
                .is_some_and(|header| header.len() > MAX_MESSAGE_BYTES)
            {
                return Err(Failure::lost(format!(
                    "it sent a message of more than {MAX_MESSAGE_BYTES} bytes"
                )));
            }
            if let Some(message) = Message::parse(&mut self.incoming).map_err(Failure::lost)? {
                return Ok(message);
            }
            self.incoming.reserve(BUFFER_BYTES / 4);
            if poll_fn(|context| self.exchange(context)).await.map_err(Failure::lost)? == 0 {
                return Err(Failure::lost("the server closed the connection"));
            }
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

    /// Gives back the memory that a large batch took.
    pub(super) fn shrink(&mut self) {
        for buffer in [&mut self.incoming, &mut self.outgoing] {
            if buffer.is_empty() && buffer.try_reclaim(4 * BUFFER_BYTES) {
                *buffer = BytesMut::new();
            }
        }
    }
}
