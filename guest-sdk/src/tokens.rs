//! Tokens, made and checked by the host, which keeps the keys.

use serde::Serialize;

pub use crate::bindings::imports::tokens::Verdict;
use crate::{Error, Result, imports::tokens};

/// Checks a JWS or JWE made with the gateway's key. It may be another tenant's, so compare its
/// claim `tenant`. Needs [`Grant::Verify`](crate::Grant::Verify).
pub fn verify(token: &str) -> Result<Verdict> {
    tokens::verify(token).map_err(Error)
}

/// Checks a JWS against the public keys of a JWK Set. Issuer and audience are yours to check.
/// Needs [`Grant::Verify`](crate::Grant::Verify).
pub fn verify_with(token: &str, jwks: &str) -> Result<Verdict> {
    tokens::verify_with(token, jwks).map_err(Error)
}

/// Makes a JWS. The host adds the claim `tenant`. Needs [`Grant::Sign`](crate::Grant::Sign).
pub fn sign(claims: &impl Serialize) -> Result<String> {
    tokens::sign(&serde_json::to_string(claims)?).map_err(Error)
}

/// As [`sign`], but makes a JWE, which its holder cannot read.
pub fn seal(claims: &impl Serialize) -> Result<String> {
    tokens::seal(&serde_json::to_string(claims)?).map_err(Error)
}
