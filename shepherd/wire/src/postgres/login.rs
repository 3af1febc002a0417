//! From the first packet to a proven identity.

use bytes::{Buf, BufMut};
use hrdb_translators::{SqlError, code};

use super::backend::put_string;
use super::frontend::Reader;
use super::scram::{Binding, Exchange};
use super::{Client, Hangup, Verifier, violation};
use crate::Peer;
use crate::socket::MAX_LOGIN_BYTES;

const CANCEL_REQUEST: i32 = 1234 << 16 | 5678;
const TLS_REQUEST: i32 = 1234 << 16 | 5679;
const GSS_REQUEST: i32 = 1234 << 16 | 5680;

/// The protocol's process id and secret, together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct CancelKey(pub u64);

#[derive(Debug)]
pub enum Greeting {
    /// The user, the database and any settings, by name.
    Startup(Vec<(String, String)>),
    Cancel(CancelKey),
}

impl Client {
    pub async fn greeting(&mut self) -> Result<Greeting, Hangup> {
        // A client may ask for each kind of encryption once.
        for _ in 0..3 {
            let mut body = Reader::new(self.frame(0, MAX_LOGIN_BYTES).await?);
            match body.int()? {
                TLS_REQUEST if self.socket.offers_tls() => {
                    // A client waits for the answer, so this was put there by someone else.
                    if !self.socket.incoming.is_empty() {
                        return Err(violation(
                            "received unencrypted data after the request for TLS",
                        )
                        .into());
                    }
                    self.replies.bytes.put_u8(b'S');
                    self.flush().await?;
                    self.socket.start_tls().await?;
                }
                TLS_REQUEST | GSS_REQUEST => {
                    self.replies.bytes.put_u8(b'N');
                    self.flush().await?;
                }
                // Even where TLS is required: before version 17, libpq cancels in plain text.
                CANCEL_REQUEST if body.0.len() == 8 => {
                    return Ok(Greeting::Cancel(CancelKey(body.0.get_u64())));
                }
                version if version >> 16 == 3 => return self.startup(version & 0xffff, body),
                version => {
                    let message = format!(
                        "unsupported frontend protocol {}.{}: the server speaks 3.0",
                        version >> 16,
                        version & 0xffff
                    );
                    return Err(SqlError::new(code::NOT_SUPPORTED, message).into());
                }
            }
        }
        Err(violation("too many requests for encryption").into())
    }

    fn startup(&mut self, minor: i32, mut body: Reader) -> Result<Greeting, Hangup> {
        self.socket.check_encryption()?;
        let mut parameters = Vec::new();
        while let name = body.string()?
            && !name.is_empty()
        {
            parameters.push((name, body.string()?));
        }
        let extensions: Vec<(String, String)> =
            parameters.extract_if(.., |(name, _)| name.starts_with("_pq_.")).collect();
        if minor > 0 || !extensions.is_empty() {
            self.replies.message(b'v', |out| {
                out.put_u32(3 << 16);
                out.put_u32(extensions.len() as u32);
                extensions.iter().for_each(|(name, _)| put_string(out, name));
            });
        }
        Ok(Greeting::Startup(parameters))
    }

    /// Has the client prove, by SCRAM-SHA-256, that it knows the password.
    pub async fn authenticate(&mut self, user: &str, verifier: &Verifier) -> Result<(), Hangup> {
        const OK: u32 = 0;
        const SASL: u32 = 10;
        const SASL_CONTINUE: u32 = 11;
        const SASL_FINAL: u32 = 12;
        let end_point = self.socket.channel_binding();
        let mut first =
            self.challenge(SASL, Binding::offer(end_point.is_some()).as_bytes()).await?;
        let binding = Binding::chosen(&first.string()?, end_point.as_deref())?;
        let exchange = Exchange::begin(verifier, binding, &first.value()?.unwrap_or_default())?;
        let last = self.challenge(SASL_CONTINUE, exchange.challenge().as_bytes()).await?;
        let Some(signature) = exchange.finish(&last.0)? else {
            return Err(SqlError::new(
                code::BAD_PASSWORD,
                format!("password authentication failed for user \"{user}\""),
            )
            .into());
        };
        self.replies.authentication(SASL_FINAL, signature.as_bytes());
        self.replies.authentication(OK, &[]);
        Ok(())
    }

    async fn challenge(&mut self, step: u32, data: &[u8]) -> Result<Reader, Hangup> {
        self.replies.authentication(step, data);
        self.flush().await?;
        match self.tagged(MAX_LOGIN_BYTES).await? {
            (b'p', body) => Ok(Reader::new(body)),
            (tag, _) => {
                Err(violation(format!("expected a password response, got message type {tag}"))
                    .into())
            }
        }
    }
}
