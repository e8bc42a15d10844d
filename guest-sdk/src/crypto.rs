//! Hashes and HMAC, made by the host. Needs no grant.

use schemars::JsonSchema;
use serde::Deserialize;

pub use crate::bindings::imports::crypto::Algorithm;
use crate::{Error, Result, imports::crypto};

/// A secret in a config that only the host sees. The operator writes it as a string, and the
/// filter gets a name in its place. The admin API masks it, as it does every secret.
#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[schemars(inline, description = "", extend("x-oribi-key" = true, "writeOnly" = true))]
pub struct Key(String);

impl Key {
    /// The HMAC of the data under this key.
    pub fn hmac(&self, algorithm: Algorithm, data: impl AsRef<[u8]>) -> Result<Vec<u8>> {
        crypto::hmac(algorithm, &self.0, data.as_ref()).map_err(Error)
    }

    /// Whether `signature` is the HMAC of the data. The comparison takes constant time.
    pub fn has_signed(
        &self,
        algorithm: Algorithm,
        data: impl AsRef<[u8]>,
        signature: impl AsRef<[u8]>,
    ) -> Result<bool> {
        Ok(equal(self.hmac(algorithm, data)?, signature))
    }

    /// Whether `candidate` equals the key, as a bearer secret would. The time that the comparison takes
    /// reveals nothing about the key.
    pub fn is(&self, candidate: impl AsRef<[u8]>) -> Result<bool> {
        crypto::is_key(&self.0, candidate.as_ref()).map_err(Error)
    }
}

/// The hash of the data, which may be 1 MiB longer than the filter's limit for a body.
pub fn hash(algorithm: Algorithm, data: impl AsRef<[u8]>) -> Result<Vec<u8>> {
    crypto::hash(algorithm, data.as_ref()).map_err(Error)
}

/// Compares in a time that depends only on the lengths.
pub fn equal(one: impl AsRef<[u8]>, other: impl AsRef<[u8]>) -> bool {
    crypto::equal(one.as_ref(), other.as_ref())
}
