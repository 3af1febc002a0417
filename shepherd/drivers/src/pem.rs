//! Reading certificates and keys. An error names the file and the fix, and shows none of its contents.

use std::path::Path;
use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::ParsedCertificate;
use rustls::sign::CertifiedKey;
use rustls::{Error, RootCertStore};

type Result<T> = std::result::Result<T, String>;

/// The cryptography that keys are read for, and all TLS runs on.
#[allow(deprecated, reason = "ring has no post-quantum key exchange, but needs no long C build")]
pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

/// One's own certificate, and then those of any intermediate authorities.
pub fn chain(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let chain = certificates(path)?;
    ParsedCertificate::try_from(&chain[0]).map_err(|error| {
        format!(
            "the first certificate in {} cannot be used ({error}): issue one of X.509 version 3, with a subjectAltName",
            path.display()
        )
    })?;
    Ok(chain)
}

/// The key of the first certificate in `chain`.
pub fn key(path: &Path, chain: &[CertificateDer<'static>]) -> Result<PrivateKeyDer<'static>> {
    let file = path.display();
    let key = PrivateKeyDer::from_pem_slice(&read(path)?).map_err(|_| {
        format!("{file} holds no private key in PEM form without a passphrase: `openssl pkey` writes one")
    })?;
    match CertifiedKey::from_der(chain.into(), key.clone_key(), &provider()) {
        Ok(_) => Ok(key),
        Err(Error::InconsistentKeys(_)) => Err(format!(
            "the key in {file} does not match the certificate: name the key that it was issued for, and put it first in its chain"
        )),
        Err(_) => Err(format!(
            "the key in {file} cannot be used: use RSA of 2048 to 4096 bits, ECDSA on P-256 or P-384, or Ed25519, without a passphrase"
        )),
    }
}

/// The authorities to trust.
pub fn roots(path: &Path) -> Result<RootCertStore> {
    trust(&certificates(path)?).map_err(|why| format!("{}: {why}", path.display()))
}

pub(crate) fn trust(certificates: &[CertificateDer<'static>]) -> Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    for certificate in certificates {
        roots.add(certificate.clone()).map_err(|error| {
            format!("a certificate cannot serve as an authority ({error}): remove it")
        })?;
    }
    Ok(roots)
}

/// There is at least one.
pub(crate) fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let found: Option<Vec<_>> =
        CertificateDer::pem_slice_iter(&read(path)?).map(|section| section.ok()).collect();
    found.filter(|found| !found.is_empty()).ok_or_else(|| {
        format!(
            "{} holds no whole certificate in PEM form: `openssl x509 -inform DER` converts one",
            path.display()
        )
    })
}

fn read(path: &Path) -> Result<Vec<u8>> {
    if path.to_string_lossy().contains("-----BEGIN") {
        return Err("put the PEM text in a file, and give that file's name".into());
    }
    std::fs::read(path).map_err(|error| {
        format!("cannot read {}: {error}; name a file that this user may read", path.display())
    })
}
