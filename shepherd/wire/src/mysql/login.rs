//! The handshake: TLS if the client asks for it, and then `mysql_native_password` or `caching_sha2_password`.

use bytes::{BufMut, Bytes};
use hrdb_translators::{MysqlForm, SqlError, code};

use super::reader::Reader;
use super::{Charset, Client, Password, Status};
use crate::socket::{MAX_LOGIN_BYTES, violation};
use crate::{Hangup, Peer};

const NATIVE: &str = "mysql_native_password";
const SHA2: &str = "caching_sha2_password";

const LONG_PASSWORD: u32 = 1;
const FOUND_ROWS: u32 = 1 << 1;
const LONG_FLAG: u32 = 1 << 2;
const CONNECT_WITH_DB: u32 = 1 << 3;
const PROTOCOL_41: u32 = 1 << 9;
const TLS: u32 = 1 << 11;
const TRANSACTIONS: u32 = 1 << 13;
const SECURE_CONNECTION: u32 = 1 << 15;
const MULTI_STATEMENTS: u32 = 1 << 16;
const MULTI_RESULTS: u32 = 3 << 17;
const PLUGIN_AUTH: u32 = 1 << 19;
const LONG_AUTH_DATA: u32 = 1 << 21;
const OFFERED: u32 = LONG_PASSWORD
    | FOUND_ROWS
    | LONG_FLAG
    | CONNECT_WITH_DB
    | PROTOCOL_41
    | TRANSACTIONS
    | SECURE_CONNECTION
    | MULTI_STATEMENTS
    | MULTI_RESULTS
    | PLUGIN_AUTH
    | LONG_AUTH_DATA;

/// Who a client has proven to be, and what it has asked for.
#[derive(Debug)]
pub struct Login {
    pub user: String,
    pub database: Option<String>,
    /// An UPDATE's count is to include the rows that it left as they were.
    pub found_rows: bool,
    pub multi_statements: bool,
    pub collation: u8,
}

struct Response {
    login: Login,
    plugin: String,
    proof: Bytes,
}

pub(super) fn bad_handshake() -> SqlError {
    violation("Bad handshake").numbered(1043, "08S01")
}

impl Client {
    /// Does not send the final OK, which is for the caller to decide.
    pub async fn log_in<'p>(
        &mut self,
        version: &str,
        id: u32,
        password_of: impl Fn(&str) -> Option<&'p str>,
    ) -> Result<Login, Hangup> {
        // Clients expect printable characters.
        let nonce = rand::random::<[u8; 20]>().map(|byte| b'!' + byte % 94);
        self.greet(version, id, &nonce);
        let mut response = self.exchange().await?;
        if asks_for_tls(&response) && self.socket.offers_tls() {
            self.socket.start_tls().await?;
            response = self.exchange().await?;
        }
        self.socket.check_encryption()?;
        let Response { login, plugin: offered, mut proof } =
            Response::decode(response).map_err(|_| bad_handshake())?;
        let password = password_of(&login.user).map(Password::new);
        let is_stored = matches!(password, Some(Password::Stored(_)));
        let plugin = if offered == SHA2 && !is_stored { SHA2 } else { NATIVE };
        if plugin != offered || plugin == SHA2 && proof.len() != 32 {
            self.replies.packet(|out| {
                out.put_slice(&[b"\xfe", plugin.as_bytes(), b"\0", &nonce, b"\0"].concat())
            });
            proof = self.exchange().await?;
        }
        let accepts =
            if plugin == SHA2 { Password::accepts_sha2 } else { Password::accepts_native };
        if !password.is_some_and(|password| accepts(password, &nonce, &proof)) {
            return Err(SqlError::new(
                code::BAD_PASSWORD,
                format!("Access denied for user '{}'", login.user),
            )
            .into());
        }
        if plugin == SHA2 {
            // The fast path has succeeded. We know the password, so there never is a slow one.
            self.replies.packet(|out| out.put_slice(&[1, 3]));
        }
        let unknown = || {
            SqlError::refused(
                format_args!("the character set of collation {}", login.collation),
                "use utf8mb4 or latin1",
            )
        };
        self.replies.charset = Charset::of_collation(login.collation).ok_or_else(unknown)?;
        Ok(login)
    }

    fn greet(&mut self, version: &str, id: u32, nonce: &[u8; 20]) {
        let offered = if self.socket.offers_tls() { OFFERED | TLS } else { OFFERED };
        self.replies.packet(|out| {
            // MariaDB puts this before its version, for the sake of old clients.
            out.put_slice(format!("\x0a5.5.5-{version}\0").as_bytes());
            out.put_u32_le(id);
            out.put_slice(&nonce[..8]);
            out.put_u8(0);
            out.put_u16_le(offered as u16);
            out.put_u8(MysqlForm::GENERAL_CI as u8);
            out.put_u16_le(Status::AUTOCOMMIT);
            out.put_u16_le((offered >> 16) as u16);
            out.put_u8(nonce.len() as u8 + 1);
            out.put_bytes(0, 10);
            out.put_slice(&[&nonce[8..], b"\0", NATIVE.as_bytes(), b"\0"].concat());
        });
    }

    async fn exchange(&mut self) -> Result<Bytes, Hangup> {
        self.flush().await?;
        self.payload(MAX_LOGIN_BYTES).await
    }
}

/// The request is a response that stops before the user's name.
fn asks_for_tls(payload: &[u8]) -> bool {
    payload.len() == 32
        && payload.first_chunk().is_some_and(|wishes| u32::from_le_bytes(*wishes) & TLS != 0)
}

impl Response {
    fn decode(payload: Bytes) -> Result<Self, SqlError> {
        let mut body = Reader(payload);
        let (wishes, _max_packet, collation, _reserved) =
            (body.int(4)? as u32, body.int(4)?, body.int(1)? as u8, body.take(23)?);
        let wants = |capability: u32| wishes & capability != 0;
        if !wants(PROTOCOL_41) {
            return Err(bad_handshake());
        }
        let (user, proof) = (body.terminated()?, body.counted()?);
        let database = wants(CONNECT_WITH_DB)
            .then(|| body.terminated())
            .transpose()?
            .filter(|database| !database.is_empty());
        let plugin = if wants(PLUGIN_AUTH) { body.terminated()? } else { NATIVE.into() };
        Ok(Self {
            login: Login {
                user,
                database,
                found_rows: wants(FOUND_ROWS),
                multi_statements: wants(MULTI_STATEMENTS),
                collation,
            },
            plugin,
            proof,
        })
    }
}
