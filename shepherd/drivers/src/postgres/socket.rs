//! PostgreSQL's messages over TCP.

use bytes::BytesMut;
use postgres_protocol::message::backend::{Header, Message};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::Failure;

const MAX_MESSAGE_BYTES: i32 = 256 << 20;
const BUFFER_BYTES: usize = 16 << 10;

pub(super) struct Socket {
    stream: TcpStream,
    incoming: BytesMut,
    /// Sent while [`Self::next`] waits.
    pub(super) outgoing: BytesMut,
}

impl Socket {
    pub(super) async fn connect(host: &str, port: u16) -> Result<Self, Failure> {
        let stream = TcpStream::connect((host, port)).await.map_err(Failure::lost)?;
        stream.set_nodelay(true).map_err(Failure::lost)?;
        Ok(Self { stream, incoming: BytesMut::new(), outgoing: BytesMut::new() })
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
            let (mut reader, mut writer) = self.stream.split();
            let progress = tokio::select! {
                biased;
                written = writer.write_buf(&mut self.outgoing), if !self.outgoing.is_empty() => written,
                read = reader.read_buf(&mut self.incoming) => read,
            };
            if progress.map_err(Failure::lost)? == 0 {
                return Err(Failure::lost("the server closed the connection"));
            }
        }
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
