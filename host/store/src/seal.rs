//! Encrypts ("seals") the store's secret values with AES-256-GCM.
//!
//! Values are sealed with a random data key. The store holds that key too, sealed with the store key,
//! which the operator provides. So a change of the store key rewrites one row, and running nodes keep
//! working.

use aws_lc_rs::{
    aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey},
    hkdf::{HKDF_SHA256, Salt},
    rand,
};
use base64::{Engine, engine::general_purpose::STANDARD_NO_PAD as BASE64};

use crate::StoreError;

/// Random nonces are safe for only 2³² values under one key. So each value gets a key of its own,
/// which is derived from the data key and this many random bytes.
const SALT_BYTES: usize = 24;

/// Seals and opens values with one secret.
pub(crate) struct Sealer(Option<Vec<u8>>);

/// Where a value is stored, such as its table and its primary key. The location is authenticated with
/// the value, so a sealed value that is copied to another row does not open.
pub(crate) type Location<'a> = &'a [&'a str];

impl std::fmt::Debug for Sealer {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("Sealer")
    }
}

pub(crate) fn random<const N: usize>() -> Result<[u8; N], StoreError> {
    let mut bytes = [0; N];
    rand::fill(&mut bytes).map_err(|_| StoreError::CannotSeal)?;
    Ok(bytes)
}

/// Joining with NUL is unambiguous, since no part of a location holds one.
fn associated_data(location: Location) -> Aad<String> {
    Aad::from(location.join("\0"))
}

impl Sealer {
    /// The sealer for a store of format 1, whose values are in clear. It returns them unchanged, and
    /// refuses to seal.
    pub const FORMAT_1: Self = Self(None);

    pub fn new(secret: &[u8]) -> Self {
        Self(Some(secret.into()))
    }

    fn key_for(&self, salt: &[u8]) -> Option<(LessSafeKey, Nonce)> {
        let derived = Salt::new(HKDF_SHA256, salt).extract(self.0.as_ref()?);
        let key = UnboundKey::from(derived.expand(&[b"oribi store"], &AES_256_GCM).ok()?);
        Some((LessSafeKey::new(key), Nonce::assume_unique_for_key([0; NONCE_LEN])))
    }

    /// The result is the ciphertext, its tag and the salt.
    pub fn seal(&self, location: Location, value: &[u8]) -> Result<Vec<u8>, StoreError> {
        let (salt, mut sealed) = (random::<SALT_BYTES>()?, value.to_vec());
        let (key, nonce) = self.key_for(&salt).ok_or(StoreError::CannotSeal)?;
        key.seal_in_place_append_tag(nonce, associated_data(location), &mut sealed)
            .map_err(|_| StoreError::CannotSeal)?;
        sealed.extend(salt);
        Ok(sealed)
    }

    pub fn open(&self, location: Location, mut sealed: Vec<u8>) -> Result<Vec<u8>, StoreError> {
        if self.0.is_none() {
            return Ok(sealed);
        }
        let mut open = || {
            let (text, salt) = sealed.split_last_chunk_mut::<SALT_BYTES>()?;
            let (key, nonce) = self.key_for(salt)?;
            Some(key.open_in_place(nonce, associated_data(location), text).ok()?.len())
        };
        let length = open().ok_or_else(|| damaged(location))?;
        sealed.truncate(length);
        Ok(sealed)
    }

    /// Seals text and encodes the result in Base64, for a text column.
    pub fn seal_text(&self, location: Location, text: &str) -> Result<String, StoreError> {
        Ok(BASE64.encode(self.seal(location, text.as_bytes())?))
    }

    pub fn open_text(&self, location: Location, sealed: String) -> Result<String, StoreError> {
        if self.0.is_none() {
            return Ok(sealed);
        }
        let sealed = BASE64.decode(sealed).map_err(|_| damaged(location))?;
        String::from_utf8(self.open(location, sealed)?).map_err(|_| damaged(location))
    }
}

/// The error names only the start of a location, since a filter's keys may be secrets themselves.
fn damaged(location: Location) -> StoreError {
    StoreError::Damaged(format!("{:?}", &location[..location.len().min(3)]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_opens_only_whole_in_its_place_and_with_its_key() {
        let (sealer, location) = (Sealer::new(b"one"), &["a", "bc"][..]);
        let sealed = sealer.seal(location, b"secret").unwrap();
        assert_eq!(sealer.open(location, sealed.clone()).unwrap(), b"secret");
        assert_ne!(sealer.seal(location, b"secret").unwrap()[..6], sealed[..6]);

        assert!(Sealer::new(b"two").open(location, sealed.clone()).is_err());
        assert!(sealer.open(&["ab", "c"], sealed.clone()).is_err());
        for at in 0..sealed.len() {
            let mut changed = sealed.clone();
            changed[at] ^= 1;
            assert!(sealer.open(location, changed).is_err());
            assert!(sealer.open(location, sealed[..at].into()).is_err());
        }
    }
}
