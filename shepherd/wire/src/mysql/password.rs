//! Checking a client's proof that it knows a password.

use sha1::Sha1;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

/// What the shepherd knows of a user's password.
#[derive(Clone, Copy)]
pub enum Password<'a> {
    Plain(&'a str),
    /// Its SHA-1, twice over. That serves `mysql_native_password` alone.
    Stored([u8; 20]),
}

impl<'a> Password<'a> {
    /// A star and 40 hexadecimal digits are a verifier, as `PASSWORD()` gives it.
    pub fn new(secret: &'a str) -> Self {
        let stored =
            secret.strip_prefix('*').and_then(|hex| hex::decode(hex).ok()?.try_into().ok());
        stored.map_or(Self::Plain(secret), Self::Stored)
    }

    pub(super) fn accepts_native(self, nonce: &[u8], proof: &[u8]) -> bool {
        let twice = match self {
            Self::Plain(password) => Sha1::digest(Sha1::digest(password)),
            Self::Stored(twice) => twice.into(),
        };
        let mask = Sha1::new().chain_update(nonce).chain_update(twice).finalize();
        proof.len() == mask.len() && Sha1::digest(xor(proof, &mask)).ct_eq(&twice).into()
    }

    pub(super) fn accepts_sha2(self, nonce: &[u8], proof: &[u8]) -> bool {
        let Self::Plain(password) = self else { return false };
        let once = Sha256::digest(password);
        let mask = Sha256::new().chain_update(Sha256::digest(once)).chain_update(nonce).finalize();
        xor(&once, &mask).ct_eq(proof).into()
    }
}

fn xor(a: &[u8], b: &[u8]) -> Vec<u8> {
    a.iter().zip(b).map(|(a, b)| a ^ b).collect()
}
