//! Random secrets for cookies, tokens and one-use codes. Keep only their hashes.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use sha2::{Digest, Sha256};

use crate::{Result, host};

const BYTES: usize = 32;

/// 256 random bits, as text that needs no escaping in a URL or a cookie.
pub fn generate() -> Result<String> {
    Ok(URL_SAFE_NO_PAD.encode(host::random::<BYTES>()?))
}

/// Whether [`generate`] could have made it. Other text is not worth a look-up.
pub fn is_well_formed(text: &str) -> bool {
    let is_digit = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
    Some(text.len()) == base64::encoded_len(BYTES, false) && text.bytes().all(is_digit)
}

/// The SHA-256 hash, in the same encoding as [`generate`]. It is fast, so it suits random secrets but not
/// passwords.
pub fn hash(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE_NO_PAD.encode(Sha256::digest(bytes))
}
