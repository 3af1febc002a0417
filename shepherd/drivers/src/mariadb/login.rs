//! Logging in: TLS if the URL asks for it, and then `mysql_native_password`.

use bytes::BufMut;
use sha1::{Digest, Sha1};

use super::link::{END, Link, OK};
use super::packet::{Reader, Result, malformed};
use crate::address::Server;
use crate::socket::Socket;
use crate::{Failure, tls};

const PLUGIN: &str = "mysql_native_password";
const NONCE_BYTES: usize = 20;
const UTF8MB4_GENERAL_CI: u8 = 45;
const MAX_PACKET_BYTES: u32 = 1 << 30;
/// An account can have several ways to log in, which the server tries in turn.
const MAX_SWITCHES: usize = 4;

const LONG_PASSWORD: u32 = 1;
const FOUND_ROWS: u32 = 1 << 1;
const CONNECT_WITH_DB: u32 = 1 << 3;
const PROTOCOL_41: u32 = 1 << 9;
const TLS: u32 = 1 << 11;
const TRANSACTIONS: u32 = 1 << 13;
const SECURE_CONNECTION: u32 = 1 << 15;
const MULTI_STATEMENTS: u32 = 1 << 16;
const MULTI_RESULTS: u32 = 3 << 17;
const PLUGIN_AUTH: u32 = 1 << 19;
const DEPRECATE_EOF: u32 = 1 << 24;
const NEEDED: u32 = CONNECT_WITH_DB
    | PROTOCOL_41
    | TRANSACTIONS
    | SECURE_CONNECTION
    | MULTI_STATEMENTS
    | MULTI_RESULTS
    | PLUGIN_AUTH
    | DEPRECATE_EOF;

struct Greeting {
    id: u32,
    capabilities: u32,
    nonce: Vec<u8>,
}

impl Greeting {
    fn read(payload: &[u8]) -> Result<Self> {
        let mut reader = Reader(payload);
        let (_protocol, version) = (reader.int(1)?, reader.terminated()?);
        if !String::from_utf8_lossy(version).contains("MariaDB") {
            let why = "it is not MariaDB, and Oracle's MySQL is not supported as a replica";
            return Err(Failure::lost(why).into());
        }
        let (id, start, _filler) = (reader.int(4)? as u32, reader.take(8)?, reader.take(1)?);
        let (low, _collation_and_status, high) = (reader.int(2)?, reader.take(3)?, reader.int(2)?);
        let (_reserved, end) = (reader.take(11)?, reader.take(NONCE_BYTES - start.len())?);
        Ok(Self { id, capabilities: (high << 16 | low) as u32, nonce: [start, end].concat() })
    }
}

/// Returns the connection's id too. With `found_rows`, an UPDATE counts the rows that it matches.
pub(super) async fn log_in(server: &Server, found_rows: bool) -> Result<(Link, u32), Failure> {
    let mut link = Link::new(Socket::connect(server).await?, 0);
    let greeting = Greeting::read(link.read().await?)?;
    if greeting.capabilities & NEEDED != NEEDED {
        return Err(Failure::lost("its version is too old: use MariaDB 10.6 or later"));
    }
    let optional = [(found_rows, FOUND_ROWS), (server.tls.is_some(), TLS)];
    let optional: u32 = optional.iter().map(|(wanted, flag)| u32::from(*wanted) * flag).sum();
    let mut response = Vec::new();
    response.put_u32_le(NEEDED | LONG_PASSWORD | optional);
    response.put_u32_le(MAX_PACKET_BYTES);
    response.put_u8(UTF8MB4_GENERAL_CI);
    response.put_bytes(0, 23);
    if let Some(tls) = &server.tls {
        if greeting.capabilities & TLS == 0 {
            return Err(tls::not_offered());
        }
        link.write(&response[..]);
        let (socket, sequence) = link.into_socket();
        link = Link::new(socket.start_tls(tls, &server.host).await?, sequence);
    }
    let proof = prove(&server.password, &greeting.nonce);
    response.extend([server.user.as_bytes(), &[0, proof.len() as u8], &proof].concat());
    response.extend([server.database.as_bytes(), b"\0", PLUGIN.as_bytes(), b"\0"].concat());
    link.write(&response[..]);
    for _ in 0..MAX_SWITCHES {
        let mut switch = match link.read().await? {
            [OK, ..] => return Ok((link, greeting.id)),
            [END, rest @ ..] => Reader(rest),
            _ => break,
        };
        if switch.terminated()? != PLUGIN.as_bytes() {
            return Err(Failure::lost(format!(
                "it asks for a kind of login other than {PLUGIN}: make the account IDENTIFIED BY a password"
            )));
        }
        let proof = prove(&server.password, switch.take(NONCE_BYTES)?);
        link.write(&proof[..]);
    }
    Err(malformed().into())
}

fn prove(password: &str, nonce: &[u8]) -> Vec<u8> {
    if password.is_empty() {
        return Vec::new();
    }
    let once = Sha1::digest(password);
    let mask = Sha1::new().chain_update(nonce).chain_update(Sha1::digest(once)).finalize();
    once.iter().zip(mask).map(|(own, mask)| own ^ mask).collect()
}
