//! TLS to a replica, as its URL asks for it.
//!
//! There is one kind: the chain and the host name are both verified, and nothing falls back to
//! plain text. A weaker mode that insists on encryption is served at this one.

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{ClientConfig, RootCertStore};
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use crate::socket::Duplex;
use crate::{Failure, pem};

pub(crate) struct Tls {
    connector: TlsConnector,
}

#[derive(Default)]
struct Options {
    mode: Option<String>,
    roots: Option<String>,
    certificate: Option<String>,
    key: Option<String>,
}

impl Options {
    /// The error repeats nothing: what looks like an option may be the end of a password.
    fn parse(pairs: Vec<(String, String)>) -> Result<Self, &'static str> {
        let mut options = Self::default();
        for (name, value) in pairs {
            let option = match name.to_ascii_lowercase().replace(['-', '_'], "").as_str() {
                "sslmode" => &mut options.mode,
                "sslrootcert" | "sslca" => &mut options.roots,
                "sslcert" => &mut options.certificate,
                "sslkey" => &mut options.key,
                _ => {
                    return Err(
                        "after \"?\" it may have only sslmode, sslrootcert, sslcert and sslkey, or ssl-mode, ssl-ca, ssl-cert and ssl-key",
                    );
                }
            };
            if option.replace(value).is_some() {
                return Err("it gives an option twice: remove one");
            }
        }
        Ok(options)
    }

    fn ask_for_tls(&self) -> Result<bool, &'static str> {
        let has_files = self.roots.is_some() || self.certificate.is_some() || self.key.is_some();
        match self.mode.as_ref().map(|mode| mode.to_ascii_lowercase().replace('_', "-")).as_deref()
        {
            None => Ok(has_files),
            Some("disable" | "disabled") if has_files => Err(
                "it names certificates but disables TLS: use sslmode=verify-full, or remove them",
            ),
            Some("disable" | "disabled") => Ok(false),
            Some("require" | "required" | "verify-ca" | "verify-full" | "verify-identity") => {
                Ok(true)
            }
            Some("allow" | "prefer" | "preferred") => Err(
                "its sslmode could fall back to plain text unnoticed: use sslmode=verify-full or sslmode=disable",
            ),
            Some(_) => Err("its sslmode is not valid: use sslmode=verify-full or sslmode=disable"),
        }
    }
}

impl Tls {
    /// Reads the files that the options name, starting from `home`. `None` is plain text.
    pub(crate) fn of(pairs: Vec<(String, String)>, home: &Path) -> Result<Option<Self>, String> {
        let options = Options::parse(pairs)?;
        if !options.ask_for_tls()? {
            return Ok(None);
        }
        let authorities = match options.roots.as_deref() {
            None | Some("system") => system_authorities()?,
            Some(file) => pem::certificates(&home.join(file))?,
        };
        let builder = ClientConfig::builder_with_provider(pem::provider())
            .with_safe_default_protocol_versions()
            .map_err(|error| error.to_string())?
            .with_root_certificates(pem::trust(&authorities)?);
        let path = |file: Option<String>| -> Option<PathBuf> { Some(home.join(file?)) };
        let config = match (path(options.certificate), path(options.key)) {
            (None, None) => builder.with_no_client_auth(),
            (Some(certificate), Some(key)) => {
                let chain = pem::chain(&certificate)?;
                let secret = pem::key(&key, &chain)?;
                builder.with_client_auth_cert(chain, secret).map_err(|error| error.to_string())?
            }
            _ => return Err("sslcert and sslkey go together: give both, or neither".into()),
        };
        Ok(Some(Self { connector: Arc::new(config).into() }))
    }

    pub(crate) async fn handshake(
        &self,
        host: &str,
        stream: Box<dyn Duplex>,
    ) -> Result<TlsStream<Box<dyn Duplex>>, Failure> {
        let name = ServerName::try_from(host.to_owned()).map_err(Failure::lost)?;
        self.connector.connect(name, stream).await.map_err(explained)
    }
}

fn system_authorities() -> Result<Vec<CertificateDer<'static>>, &'static str> {
    let mut found = rustls_native_certs::load_native_certs().certs;
    found.retain(|certificate| RootCertStore::empty().add(certificate.clone()).is_ok());
    if found.is_empty() {
        return Err("this system trusts no certificate authority: name one with sslrootcert=FILE");
    }
    Ok(found)
}

pub(crate) fn not_offered() -> Failure {
    Failure::lost(
        "its URL asks for TLS, which the server does not offer: give the server a certificate",
    )
}

/// A failure to connect, with the fix if a certificate is at fault.
fn explained(error: impl Display) -> Failure {
    let text = error.to_string();
    let Some((_, why)) = text.split_once("invalid peer certificate: ") else {
        return Failure::lost(text);
    };
    let fix = if why.contains("not valid for name") {
        "use a host in the URL that is among the certificate's subjectAltNames"
    } else if why.contains("expired") || why.contains("not valid yet") {
        "renew it, or correct the clock"
    } else if why.contains("UnknownIssuer") || why.contains("BadSignature") {
        "name the authority that signed it with sslrootcert=FILE"
    } else {
        "give the server one of X.509 version 3, with a subjectAltName, that is not itself an authority"
    };
    Failure::lost(format!("its certificate does not verify ({why}): {fix}"))
}
