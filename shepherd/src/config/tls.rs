//! The `[tls]` table. Its files are read with the configuration.

use std::path::Path;

use hrdb_drivers::pem;
use hrdb_wire::Tls;
use serde::Deserialize;
use toml::Spanned;

use super::file::{Result, Text, at};

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table: [tls]")]
pub(super) struct TlsTable {
    certificate: Option<Text>,
    key: Option<Text>,
    required: Option<Spanned<bool>>,
    client_ca: Option<Text>,
}

pub(super) fn tls(table: &Spanned<TlsTable>, home: &Path) -> Result<Tls> {
    let TlsTable { certificate: Some(certificate), key: Some(key), required, client_ca } =
        table.get_ref()
    else {
        return Err(at(
            table,
            "[tls] needs both certificate = \"server.crt\" and key = \"server.key\"",
        ));
    };
    let optional = required.as_ref().filter(|required| !required.get_ref());
    if let (Some(optional), Some(_)) = (optional, client_ca) {
        return Err(at(
            optional,
            "a client without TLS would escape client_ca: remove required = false, or client_ca",
        ));
    }
    let path = |file: &Text| home.join(file.get_ref());
    let chain = pem::chain(&path(certificate)).map_err(|why| at(certificate, why))?;
    let key = pem::key(&path(key), &chain).map_err(|why| at(key, why))?;
    let client_roots =
        client_ca.as_ref().map(|file| pem::roots(&path(file)).map_err(|why| at(file, why)));
    Tls::new(pem::provider(), chain, key, client_roots.transpose()?, optional.is_none())
        .map_err(|error| at(table, format!("[tls] cannot work: {error}")))
}
