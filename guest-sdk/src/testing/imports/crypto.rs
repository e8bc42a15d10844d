//! Hashes and HMAC. Nothing here takes constant time.

use hmac::{
    Mac, SimpleHmac,
    digest::{Digest, core_api::BlockSizeUser},
};
use sha1::Sha1;
use sha2::{Sha256, Sha384, Sha512};

use crate::{
    crypto::Algorithm,
    testing::state::{MAX_BODY_BYTES, Result, check_size, invalid, with},
};

/// The data's HMAC if there is a key, and else its hash.
pub(super) fn digest(algorithm: Algorithm, key: Option<&str>, data: &[u8]) -> Vec<u8> {
    fn by<D: Digest + BlockSizeUser>(key: Option<&str>, data: &[u8]) -> Vec<u8> {
        // HMAC takes a key of any length.
        match key.and_then(|key| SimpleHmac::<D>::new_from_slice(key.as_bytes()).ok()) {
            Some(mac) => mac.chain_update(data).finalize().into_bytes().to_vec(),
            None => D::digest(data).to_vec(),
        }
    }
    match algorithm {
        Algorithm::Sha1 => by::<Sha1>(key, data),
        Algorithm::Sha256 => by::<Sha256>(key, data),
        Algorithm::Sha384 => by::<Sha384>(key, data),
        Algorithm::Sha512 => by::<Sha512>(key, data),
    }
}

fn checked(data: &[u8]) -> Result<&[u8]> {
    check_size("the data", data.len(), MAX_BODY_BYTES + (1 << 20)).map(|()| data)
}

fn key_named(name: &str) -> Result<String> {
    let key = with(|state| state.keys.get(name).cloned());
    key.ok_or_else(|| invalid("the config has no key of that name"))
}

pub fn hash(algorithm: Algorithm, data: &[u8]) -> Result<Vec<u8>> {
    Ok(digest(algorithm, None, checked(data)?))
}

pub fn hmac(algorithm: Algorithm, key: &str, data: &[u8]) -> Result<Vec<u8>> {
    let data = checked(data)?;
    Ok(digest(algorithm, Some(&key_named(key)?), data))
}

pub fn is_key(key: &str, candidate: &[u8]) -> Result<bool> {
    Ok(key_named(key)?.as_bytes() == checked(candidate)?)
}

pub fn equal(one: &[u8], other: &[u8]) -> bool {
    one == other
}
