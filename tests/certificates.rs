//! Certificates of a test's own, made by `openssl`.

use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use crate::fixture::printed;

pub const P256: &str = "-newkey ec -pkeyopt ec_paramgen_curve:P-256";

/// Each is `NAME.crt`, with `NAME.key`. `ca` has signed `server`, for 127.0.0.1 alone, and `client`.
/// `other` is an authority that has signed `stranger`.
pub struct Certificates(TempDir);

impl Certificates {
    pub fn new() -> Self {
        let certificates = Self(tempfile::tempdir().unwrap());
        for authority in ["ca", "other"] {
            certificates.make(authority, P256);
        }
        for (name, authority) in [("server", "ca"), ("client", "ca"), ("stranger", "other")] {
            certificates.issue(name, authority, "IP:127.0.0.1", P256);
        }
        certificates
    }

    pub fn issue(&self, name: &str, authority: &str, host: &str, options: &str) {
        let extensions = format!("-addext basicConstraints=CA:FALSE -addext subjectAltName={host}");
        self.make(
            name,
            &format!("-CA {authority}.crt -CAkey {authority}.key {extensions} {options}"),
        );
    }

    fn make(&self, name: &str, options: &str) {
        let arguments = format!(
            "req -x509 -noenc -days 2 -subj /CN={name} -out {name}.crt -keyout {name}.key {options}"
        );
        let mut openssl = Command::new("openssl");
        let output = openssl.args(arguments.split(' ')).current_dir(&self.0).output().unwrap();
        assert!(output.status.success(), "{}", printed(&output));
    }

    pub fn path(&self, file: &str) -> PathBuf {
        self.0.path().join(file)
    }

    /// With their directory in place of each `~`.
    pub fn fill(&self, text: &str) -> String {
        text.replace('~', self.0.path().to_str().unwrap())
    }
}
