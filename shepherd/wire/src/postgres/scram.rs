//! The server's side of SCRAM-SHA-256 (RFC 5802 and RFC 7677), with channel binding under TLS.

use std::fmt;

use base64::Engine;
use base64::prelude::BASE64_STANDARD as BASE64;
use hmac::{Hmac, Mac};
use hrdb_translators::{Result, SqlError};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use crate::socket::violation;

const MECHANISM: &str = "SCRAM-SHA-256";
const BOUND_MECHANISM: &str = "SCRAM-SHA-256-PLUS";
const ITERATIONS: u32 = 4096;

type Key = [u8; 32];

/// What a server keeps in place of a password.
#[derive(Clone)]
pub struct Verifier {
    iterations: u32,
    salt: Vec<u8>,
    stored_key: Key,
    server_key: Key,
}

impl Verifier {
    /// From a password, or from a verifier as `pg_authid` stores it. `None` if that is malformed.
    /// `seed` is a secret from which the salt is made.
    pub fn new(secret: &str, user: &str, seed: &Key) -> Option<Self> {
        match secret.strip_prefix("SCRAM-SHA-256$") {
            Some(stored) => Self::parse(stored),
            None => Some(Self::derive(secret, Self::decoy(user, seed).salt, ITERATIONS)),
        }
    }

    /// For a user who does not exist. No password matches it, and a client cannot tell it from others.
    pub fn decoy(user: &str, seed: &Key) -> Self {
        Self {
            iterations: ITERATIONS,
            salt: hmac(seed, user.as_bytes())[..16].into(),
            stored_key: [0; 32],
            server_key: [0; 32],
        }
    }

    fn parse(stored: &str) -> Option<Self> {
        let [iterations, salt, stored_key, server_key] =
            stored.split(['$', ':']).collect::<Vec<&str>>()[..]
        else {
            return None;
        };
        let key = |text: &str| BASE64.decode(text).ok()?.try_into().ok();
        Some(Self {
            iterations: iterations.parse().ok()?,
            salt: BASE64.decode(salt).ok()?,
            stored_key: key(stored_key)?,
            server_key: key(server_key)?,
        })
    }

    fn derive(password: &str, salt: Vec<u8>, iterations: u32) -> Self {
        let password = stringprep::saslprep(password).unwrap_or(password.into());
        let salted: Key =
            pbkdf2::pbkdf2_hmac_array::<Sha256, 32>(password.as_bytes(), &salt, iterations);
        Self {
            iterations,
            salt,
            stored_key: Sha256::digest(hmac(&salted, b"Client Key")).into(),
            server_key: hmac(&salted, b"Server Key"),
        }
    }
}

impl fmt::Debug for Verifier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Verifier").finish_non_exhaustive()
    }
}

/// Whether a login is tied to the certificate that the client saw.
#[derive(Clone, Copy)]
pub(super) enum Binding<'a> {
    NotOffered,
    Declined,
    To(&'a [u8]),
}

impl<'a> Binding<'a> {
    /// The list of mechanisms.
    pub(super) fn offer(can_bind: bool) -> String {
        if can_bind {
            format!("{BOUND_MECHANISM}\0{MECHANISM}\0\0")
        } else {
            format!("{MECHANISM}\0\0")
        }
    }

    pub(super) fn chosen(mechanism: &str, end_point: Option<&'a [u8]>) -> Result<Self> {
        match (mechanism, end_point) {
            (MECHANISM, None) => Ok(Self::NotOffered),
            (MECHANISM, Some(_)) => Ok(Self::Declined),
            (BOUND_MECHANISM, Some(end_point)) => Ok(Self::To(end_point)),
            _ => {
                Err(violation("the client chose an authentication mechanism that was not offered"))
            }
        }
    }

    /// What a client that opens with `flag` has to sign. By `y` it says that it saw no offer to
    /// bind: if one was made, someone has removed it.
    fn signed(self, flag: &str) -> Option<Vec<u8>> {
        let data = match (self, flag) {
            (Self::NotOffered, "n" | "y") | (Self::Declined, "n") => &[],
            (Self::To(end_point), "p=tls-server-end-point") => end_point,
            _ => return None,
        };
        Some([flag.as_bytes(), b",,", data].concat())
    }
}

pub(super) struct Exchange<'a> {
    verifier: &'a Verifier,
    channel: Vec<u8>,
    /// The client's first message, without its header.
    first: String,
    nonce: String,
}

impl<'a> Exchange<'a> {
    pub(super) fn begin(verifier: &'a Verifier, binding: Binding, message: &[u8]) -> Result<Self> {
        Self::with_nonce(verifier, binding, message, &BASE64.encode(rand::random::<[u8; 18]>()))
            .ok_or_else(malformed)
    }

    fn with_nonce(
        verifier: &'a Verifier,
        binding: Binding,
        message: &[u8],
        ours: &str,
    ) -> Option<Self> {
        let (flag, first) = std::str::from_utf8(message).ok()?.split_once(",,")?;
        let theirs = first.strip_prefix("n=")?.split(',').nth(1)?.strip_prefix("r=")?;
        Some(Self {
            verifier,
            channel: binding.signed(flag)?,
            first: first.into(),
            nonce: format!("{theirs}{ours}"),
        })
    }

    pub(super) fn challenge(&self) -> String {
        format!(
            "r={},s={},i={}",
            self.nonce,
            BASE64.encode(&self.verifier.salt),
            self.verifier.iterations
        )
    }

    /// The server's own proof, if the client's holds.
    pub(super) fn finish(&self, message: &[u8]) -> Result<Option<String>> {
        let (last, proof) = std::str::from_utf8(message)
            .ok()
            .and_then(|text| text.rsplit_once(",p="))
            .ok_or_else(malformed)?;
        let proof: Key = BASE64
            .decode(proof)
            .ok()
            .and_then(|proof| proof.try_into().ok())
            .ok_or_else(malformed)?;
        if last != format!("c={},r={}", BASE64.encode(&self.channel), self.nonce) {
            return Err(malformed());
        }
        let transcript = format!("{},{},{last}", self.first, self.challenge());
        let signature = hmac(&self.verifier.stored_key, transcript.as_bytes());
        let client_key: Key = std::array::from_fn(|index| proof[index] ^ signature[index]);
        let holds = bool::from(Sha256::digest(client_key).ct_eq(&self.verifier.stored_key));
        Ok(holds.then(|| {
            format!("v={}", BASE64.encode(hmac(&self.verifier.server_key, transcript.as_bytes())))
        }))
    }
}

fn hmac(key: &Key, message: &[u8]) -> Key {
    let mac = Hmac::<Sha256>::new_from_slice(key).expect("HMAC takes a key of any length");
    mac.chain_update(message).finalize().into_bytes().into()
}

fn malformed() -> SqlError {
    violation("malformed SCRAM message")
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The test vector of RFC 7677.
    fn log_in(password: &str) -> Option<String> {
        let verifier =
            Verifier::derive(password, BASE64.decode("W22ZaJ0SNY7soEsUEjb6gQ==").unwrap(), 4096);
        let exchange = Exchange::with_nonce(
            &verifier,
            Binding::NotOffered,
            b"n,,n=user,r=rOprNGfwEbeRWgbNEkqO",
            "%hvYDpWUa2RaTCAfuxFIlj)hNlF$k0",
        )
        .unwrap();
        exchange
            .finish(
                format!(
                    "c=biws,r={},p=dHzbZapWIk4jUhN+Ute9ytag9zjfMHgsqmmiz7AndVQ=",
                    exchange.nonce
                )
                .as_bytes(),
            )
            .unwrap()
    }

    #[test]
    fn a_login_that_was_relayed_or_stripped_of_its_binding_is_refused() {
        let verifier = Verifier::decoy("user", &[0; 32]);
        let begin = |binding, flag: &str| {
            Exchange::with_nonce(&verifier, binding, format!("{flag},,n=,r=a").as_bytes(), "b")
        };
        assert!(
            begin(Binding::NotOffered, "y").is_some() && begin(Binding::Declined, "n").is_some()
        );
        assert!(
            begin(Binding::Declined, "y").is_none() && begin(Binding::To(b"ours"), "n").is_none()
        );
        let exchange = begin(Binding::To(b"ours"), "p=tls-server-end-point").unwrap();
        let finish = |seen: &str| {
            let channel = BASE64.encode(format!("p=tls-server-end-point,,{seen}"));
            exchange.finish(format!("c={channel},r=ab,p={}", BASE64.encode([0; 32])).as_bytes())
        };
        assert_eq!((finish("ours"), finish("theirs")), (Ok(None), Err(malformed())));
    }

    #[test]
    fn only_the_right_password_gets_the_servers_proof() {
        assert_eq!(log_in("pencil").unwrap(), "v=6rriTRBi23WpRR/wtup+mMhUZUn/dB5nLTJRsjl95G4=");
        assert_eq!(log_in("pen"), None);
    }
}
