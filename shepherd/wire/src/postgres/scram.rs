//! The server's side of SCRAM-SHA-256 (RFC 5802 and RFC 7677), without channel binding.

use std::fmt;

use base64::Engine;
use base64::prelude::BASE64_STANDARD as BASE64;
use hmac::{Hmac, Mac};
use hrdb_translators::{Result, SqlError};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use crate::socket::{random, violation};

pub(super) const MECHANISM: &str = "SCRAM-SHA-256";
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

pub(super) struct Exchange<'a> {
    verifier: &'a Verifier,
    /// The client's first message, in its two parts.
    header: String,
    first: String,
    nonce: String,
}

impl<'a> Exchange<'a> {
    pub(super) fn begin(verifier: &'a Verifier, message: &[u8]) -> Result<Self> {
        Self::with_nonce(verifier, message, &BASE64.encode(random::<18>()?)).ok_or_else(malformed)
    }

    fn with_nonce(verifier: &'a Verifier, message: &[u8], ours: &str) -> Option<Self> {
        let (header, first) = std::str::from_utf8(message).ok()?.split_at_checked(3)?;
        let theirs = first.strip_prefix("n=")?.split(',').nth(1)?.strip_prefix("r=")?;
        matches!(header, "n,," | "y,,").then(|| Self {
            verifier,
            header: header.into(),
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
        if last != format!("c={},r={}", BASE64.encode(&self.header), self.nonce) {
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
    fn only_the_right_password_gets_the_servers_proof() {
        assert_eq!(log_in("pencil").unwrap(), "v=6rriTRBi23WpRR/wtup+mMhUZUn/dB5nLTJRsjl95G4=");
        assert_eq!(log_in("pen"), None);
    }
}
