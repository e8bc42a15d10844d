//! A self-signed certificate and its key, as files.

use std::fs;

use rcgen::{CertificateParams, KeyPair};
use tempfile::TempDir;

pub struct Certificate(TempDir);

impl Certificate {
    pub fn of(host: &str) -> Self {
        Self::with(host, |_| {})
    }

    pub fn with(host: &str, adjust: impl FnOnce(&mut CertificateParams)) -> Self {
        let mut parameters = CertificateParams::new([host.into()]).unwrap();
        adjust(&mut parameters);
        let (key, certificate) = (KeyPair::generate().unwrap(), Self(tempfile::tempdir().unwrap()));
        fs::write(certificate.chain(), parameters.self_signed(&key).unwrap().pem()).unwrap();
        fs::write(certificate.key(), key.serialize_pem()).unwrap();
        certificate
    }

    pub fn chain(&self) -> String {
        format!("{}/chain.pem", self.0.path().display())
    }

    pub fn key(&self) -> String {
        format!("{}/key.pem", self.0.path().display())
    }
}
