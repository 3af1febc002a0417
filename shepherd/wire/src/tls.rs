//! What the shepherd offers to clients that ask for TLS: versions 1.2 and 1.3, with one certificate.

use std::fmt;
use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{RootCertStore, ServerConfig};
use sha2::{Digest, Sha256, Sha384, Sha512};
use tokio_rustls::TlsAcceptor;

#[derive(Clone)]
pub struct Tls {
    pub(crate) acceptor: TlsAcceptor,
    /// No client may log in without it.
    pub required: bool,
    /// What SCRAM binds a login to, if the certificate's kind of signature defines that.
    pub(crate) end_point: Option<Arc<[u8]>>,
}

impl Tls {
    /// With `client_roots`, a handshake needs a certificate that one of them has signed.
    pub fn new(
        provider: Arc<CryptoProvider>,
        chain: Vec<CertificateDer<'static>>,
        key: PrivateKeyDer<'static>,
        client_roots: Option<RootCertStore>,
        required: bool,
    ) -> Result<Self, Box<dyn std::error::Error>> {
        let end_point = chain.first().and_then(|certificate| end_point(certificate));
        let clients = match client_roots {
            Some(roots) => {
                WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone())
                    .build()?
            }
            None => WebPkiClientVerifier::no_client_auth(),
        };
        let mut config = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?
            .with_client_cert_verifier(clients)
            .with_single_cert(chain, key)?;
        // Database clients do not resume sessions, and some take a ticket for an early reply.
        config.send_tls13_tickets = 0;
        Ok(Self { acceptor: Arc::new(config).into(), required, end_point })
    }
}

impl fmt::Debug for Tls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tls").field("required", &self.required).finish_non_exhaustive()
    }
}

/// `tls-server-end-point` of RFC 5929: the certificate, hashed as its signature is.
fn end_point(certificate: &[u8]) -> Option<Arc<[u8]>> {
    const RSA: &[u8] = b"\x2a\x86\x48\x86\xf7\x0d\x01\x01";
    const ECDSA: &[u8] = b"\x2a\x86\x48\xce\x3d\x04\x03";
    let (_signed, rest) = element(element(certificate)?.0)?;
    let (algorithm, _parameters) = element(element(rest)?.0)?;
    Some(match algorithm.split_last()? {
        (11, RSA) | (2, ECDSA) => Sha256::digest(certificate)[..].into(),
        (12, RSA) | (3, ECDSA) => Sha384::digest(certificate)[..].into(),
        (13, RSA) | (4, ECDSA) => Sha512::digest(certificate)[..].into(),
        _ => return None,
    })
}

/// The contents of the first DER element, and what follows it.
fn element(der: &[u8]) -> Option<(&[u8], &[u8])> {
    match der {
        [_tag, length @ ..=0x7f, rest @ ..] => rest.split_at_checked(usize::from(*length)),
        [_tag, width @ 0x81..=0x83, rest @ ..] => {
            let (length, rest) = rest.split_at_checked(usize::from(width - 0x80))?;
            rest.split_at_checked(length.iter().fold(0, |sum, byte| sum << 8 | usize::from(*byte)))
        }
        _ => None,
    }
}
