//! PostgreSQL's messages, on a socket.

use bytes::Buf;
use postgres_protocol::message::backend::{Header, Message};
use postgres_protocol::message::frontend;

use crate::address::Server;
use crate::socket::{Socket, check_size};
use crate::{Failure, tls};

pub(super) async fn connect(server: &Server) -> Result<Socket, Failure> {
    let mut socket = Socket::connect(server).await?;
    let Some(tls) = &server.tls else { return Ok(socket) };
    frontend::ssl_request(&mut socket.outgoing);
    socket.receive().await?;
    if socket.incoming.get_u8() != b'S' {
        return Err(tls::not_offered());
    }
    socket.start_tls(tls, &server.host).await
}

pub(super) async fn next(socket: &mut Socket) -> Result<Message, Failure> {
    loop {
        if let Some(header) = Header::parse(&socket.incoming).map_err(Failure::lost)? {
            check_size(header.len() as usize)?;
            if let Some(message) = Message::parse(&mut socket.incoming).map_err(Failure::lost)? {
                return Ok(message);
            }
        }
        socket.receive().await?;
    }
}
