//! Hashes, and HMAC with the keys of a filter's config.

use aws_lc_rs::{constant_time::verify_slices_are_equal, digest, hmac};

use super::check_size;
use crate::{
    Error,
    bindings::imports::crypto::{Algorithm, Host},
    state::HostState,
};

/// A signed message is often a body with some headers in front.
const EXTRA_BYTES_FOR_HEADERS: usize = 1 << 20;

fn checked_algorithm(
    state: &HostState,
    algorithm: Algorithm,
    data: &[u8],
) -> Result<hmac::Algorithm, Error> {
    check_size(
        "the data",
        data.len(),
        state.context.limits.body_bytes() + EXTRA_BYTES_FOR_HEADERS,
    )?;
    Ok(match algorithm {
        Algorithm::Sha1 => hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY,
        Algorithm::Sha256 => hmac::HMAC_SHA256,
        Algorithm::Sha384 => hmac::HMAC_SHA384,
        Algorithm::Sha512 => hmac::HMAC_SHA512,
    })
}

impl Host for HostState {
    fn hash(&mut self, algorithm: Algorithm, data: Vec<u8>) -> Result<Vec<u8>, Error> {
        let algorithm = checked_algorithm(self, algorithm, &data)?.digest_algorithm();
        Ok(digest::digest(algorithm, &data).as_ref().into())
    }

    fn hmac(&mut self, algorithm: Algorithm, key: String, data: Vec<u8>) -> Result<Vec<u8>, Error> {
        let key =
            hmac::Key::new(checked_algorithm(self, algorithm, &data)?, self.context.key(&key)?);
        Ok(hmac::sign(&key, &data).as_ref().into())
    }

    fn is_key(&mut self, key: String, candidate: Vec<u8>) -> Result<bool, Error> {
        // Hashes of equal length are compared, so the time taken does not reveal the key's length.
        let key = digest::digest(&digest::SHA256, self.context.key(&key)?);
        Ok(verify_slices_are_equal(key.as_ref(), &self.hash(Algorithm::Sha256, candidate)?).is_ok())
    }

    fn equal(&mut self, one: Vec<u8>, other: Vec<u8>) -> bool {
        verify_slices_are_equal(&one, &other).is_ok()
    }
}
