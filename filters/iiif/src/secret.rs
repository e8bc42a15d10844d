//! Cookies, tokens and one-use codes. The store holds only their hashes.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use oribi_sdk::prelude::*;
use sha2::{Digest, Sha256};

const BYTES: usize = 32;

pub fn generate() -> Result<String> {
    Ok(URL_SAFE_NO_PAD.encode(host::random::<BYTES>()?))
}

/// Whether `generate` could have made it. Other text is not worth a look-up.
pub fn is_well_formed(text: &str) -> bool {
    let is_digit = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
    Some(text.len()) == base64::encoded_len(BYTES, false) && text.bytes().all(is_digit)
}

/// A secret is 256 random bits, so a fast hash gives nothing to guess at.
pub fn hash(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE_NO_PAD.encode(Sha256::digest(bytes))
}
