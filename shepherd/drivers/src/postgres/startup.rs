//! Logging in, with every setting that could change an answer fixed.

use std::io;

use async_trait::async_trait;
use postgres_protocol::authentication::md5_hash;
use postgres_protocol::authentication::sasl::{ChannelBinding, SCRAM_SHA_256, ScramSha256};
use postgres_protocol::message::backend::Message;
use postgres_protocol::message::frontend;

use super::{errors, messages};
use crate::address::{Address, Server};
use crate::socket::Socket;
use crate::{Cancel, Failure};

pub(crate) const SETTINGS: [(&str, &str); 19] = [
    ("application_name", "hrdb"),
    ("client_encoding", "UTF8"),
    ("client_min_messages", "notice"),
    ("DateStyle", "ISO, MDY"),
    ("IntervalStyle", "postgres"),
    ("TimeZone", "UTC"),
    ("bytea_output", "hex"),
    ("extra_float_digits", "1"),
    ("standard_conforming_strings", "on"),
    ("search_path", "public"),
    ("default_text_search_config", "pg_catalog.english"),
    // The shepherd's locks give the isolation, and its log the durability.
    ("default_transaction_isolation", "read committed"),
    ("synchronous_commit", "off"),
    // A wait here is for a transaction that only the shepherd can move out of the way.
    ("lock_timeout", "1s"),
    ("statement_timeout", "0"),
    ("idle_in_transaction_session_timeout", "0"),
    ("idle_session_timeout", "0"),
    // Empty is no time at all: reading a clock that was not pinned is an error.
    ("hrdb.transaction_time", ""),
    ("hrdb.statement_time", ""),
];

#[derive(Clone)]
pub(super) struct Canceller {
    server: Server,
    process: i32,
    secret: i32,
}

#[async_trait]
impl Cancel for Canceller {
    async fn cancel(&self) -> Result<(), Failure> {
        let mut socket = messages::connect(&self.server).await?;
        frontend::cancel_request(self.process, self.secret, &mut socket.outgoing);
        // The server hangs up once it has passed the request on.
        drop(messages::next(&mut socket).await);
        Ok(())
    }

    fn renew(&mut self, address: &Address) {
        if let Address::Postgres(server) = address {
            self.server = server.clone();
        }
    }
}

pub(super) async fn connect(server: &Server) -> Result<(Socket, Canceller), Failure> {
    let mut socket = messages::connect(server).await?;
    let identity = [("user", server.user.as_str()), ("database", &server.database)];
    frontend::startup_message(identity.into_iter().chain(SETTINGS), &mut socket.outgoing)
        .map_err(Failure::lost)?;
    let password = server.password.as_bytes();
    let mut scram = ScramSha256::new(password, ChannelBinding::unsupported());
    let mut canceller = Canceller { server: server.clone(), process: 0, secret: 0 };
    loop {
        let message = messages::next(&mut socket).await?;
        let out = &mut socket.outgoing;
        let replied = match message {
            Message::ReadyForQuery(_) => return Ok((socket, canceller)),
            Message::BackendKeyData(key) => {
                (canceller.process, canceller.secret) = (key.process_id(), key.secret_key());
                Ok(())
            }
            Message::ErrorResponse(body) => {
                return Err(Failure::lost(errors::read(body.fields())?.message));
            }
            Message::AuthenticationOk
            | Message::ParameterStatus(_)
            | Message::NoticeResponse(_) => Ok(()),
            Message::AuthenticationCleartextPassword => frontend::password_message(password, out),
            Message::AuthenticationMd5Password(body) => frontend::password_message(
                md5_hash(server.user.as_bytes(), password, body.salt()).as_bytes(),
                out,
            ),
            Message::AuthenticationSasl(_) => {
                frontend::sasl_initial_response(SCRAM_SHA_256, scram.message(), out)
            }
            Message::AuthenticationSaslContinue(body) => scram
                .update(body.data())
                .and_then(|()| frontend::sasl_response(scram.message(), out)),
            Message::AuthenticationSaslFinal(body) => scram.finish(body.data()),
            _ => Err(io::Error::other("it asks for a kind of login other than a password")),
        };
        replied.map_err(Failure::lost)?;
    }
}
