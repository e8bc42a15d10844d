//! A self-signed certificate and its key, as files.

use std::fs;

use tempfile::TempDir;

pub struct Certificate(TempDir);

impl Certificate {
    pub fn of(host: &str) -> Self {
        let (made, certificate) = (
            rcgen::generate_simple_self_signed([host.into()]).unwrap(),
            Self(tempfile::tempdir().unwrap()),
        );
        fs::write(certificate.chain(), made.cert.pem()).unwrap();
        fs::write(certificate.key(), made.signing_key.serialize_pem()).unwrap();
        certificate
    }

    pub fn chain(&self) -> String {
        format!("{}/chain.pem", self.0.path().display())
    }

    pub fn key(&self) -> String {
        format!("{}/key.pem", self.0.path().display())
    }
}
