//! The checks that every token of a provider needs.

use std::fmt;

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use serde_json::Value;

use super::{Provider, claim};
use crate::{
    Error, Result, host,
    tokens::{self, Verdict},
};

/// How far a provider's clock may be ahead of ours, in seconds.
const CLOCK_SKEW: f64 = 60.0;
/// A key set holds only public keys, so these are all that the host can check.
const ALGORITHMS: [&str; 9] =
    ["RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "EdDSA"];

/// What a token must have, besides its provider's signature and a valid time.
#[derive(Debug, Clone, Copy)]
pub struct Expected<'a> {
    /// What the audience must be or hold.
    pub audience: &'a str,
    /// The [claim](super::claim) that holds the audience. It is usually `aud`.
    pub audience_claim: &'a str,
    /// The signature algorithms to accept.
    pub algorithms: &'a [String],
}

/// The check that a token has failed. Its text holds nothing of the token.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Rejection {
    /// It names an algorithm that is not expected.
    Algorithm,
    /// None of the provider's keys has signed it.
    Signature,
    /// Its `iss` is not the provider's.
    Issuer,
    /// It is meant for someone else.
    Audience,
    /// It has no `exp`.
    NoExpiry,
    /// Its `exp` has passed.
    Expired,
    /// Its `nbf` is more than a minute ahead.
    NotYetValid,
    /// It is an ID token with another `nonce`.
    Nonce,
    /// It is an ID token whose `azp` is another client.
    Party,
}

impl fmt::Display for Rejection {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(match self {
            Self::Algorithm => "its algorithm is not among those that are accepted",
            Self::Signature => "none of the provider's keys has signed it",
            Self::Issuer => "it is from another issuer",
            Self::Audience => "it is for another audience",
            Self::NoExpiry => "it has no expiry",
            Self::Expired => "it has expired",
            Self::NotYetValid => "it is not valid yet",
            Self::Nonce => "it is of another login",
            Self::Party => "it was issued to another client",
        })
    }
}

/// Refuses a list of algorithms with which no token could pass, or that names an unusable one.
pub fn check_algorithms(names: &[String]) -> Result<()> {
    if !names.is_empty() && names.iter().all(|name| ALGORITHMS.contains(&name.as_str())) {
        return Ok(());
    }
    Err(Error::new(format!("algorithms: must be one or more of {}", ALGORITHMS.join(", "))))
}

impl Provider {
    /// The claims of a token that this provider signed with one of `algorithms`, that is meant
    /// for `audience`, and that has an expiry which has not passed.
    pub fn verify(
        &self,
        token: &str,
        audience: &str,
        algorithms: &[String],
    ) -> Result<Option<Value>> {
        Ok(self.check(token, Expected { audience, audience_claim: "aud", algorithms })?.ok())
    }

    /// As [`Self::check`], for the ID token of a client. One from a [refresh](Self::refresh) has no
    /// `nonce` to compare.
    pub fn check_id_token(
        &self,
        token: &str,
        client_id: &str,
        algorithms: &[String],
        nonce: Option<&str>,
    ) -> Result<Result<Value, Rejection>> {
        let expected = Expected { audience: client_id, audience_claim: "aud", algorithms };
        Ok(match self.check(token, expected)? {
            Ok(claims) if nonce.is_some_and(|nonce| claims["nonce"] != nonce) => {
                Err(Rejection::Nonce)
            }
            Ok(claims) if claims.get("azp").is_some_and(|party| party != client_id) => {
                Err(Rejection::Party)
            }
            checked => checked,
        })
    }

    /// As [`Self::verify`], but the inner error says which check failed. The outer error means that the
    /// token could not be checked, as when the provider is down.
    pub fn check(&self, token: &str, expected: Expected) -> Result<Result<Value, Rejection>> {
        if !expected.algorithms.iter().any(|allowed| part(token, 0)["alg"] == *allowed) {
            return Ok(Err(Rejection::Algorithm));
        }
        let mut verdict = tokens::verify_with(token, &self.key_set)?;
        if verdict == Verdict::Invalid {
            // The provider may have a new key.
            verdict = tokens::verify_with(token, &Self::fetch_throttled(&self.issuer)?.key_set)?;
        }
        let (Verdict::Valid(claims) | Verdict::Expired(claims)) = verdict else {
            return Ok(Err(Rejection::Signature));
        };
        let claims: Value = serde_json::from_str(&claims)?;
        let audience = claim(&claims, expected.audience_claim);
        let audiences = audience.as_array().map_or(std::slice::from_ref(audience), Vec::as_slice);
        let now = host::now().as_secs() as f64;
        Ok(Err(match claims["exp"].as_f64() {
            _ if claims["iss"] != self.issuer => Rejection::Issuer,
            _ if !audiences.iter().any(|one| one == expected.audience) => Rejection::Audience,
            None => Rejection::NoExpiry,
            Some(end) if end < now => Rejection::Expired,
            _ if claims["nbf"].as_f64().is_some_and(|start| start > now + CLOCK_SKEW) => {
                Rejection::NotYetValid
            }
            _ => return Ok(Ok(claims)),
        }))
    }
}

/// The claims of a token, without any check, or `null`. Use them only to find out who may have issued it.
pub fn unverified_claims(token: &str) -> Value {
    part(token, 1)
}

fn part(token: &str, index: usize) -> Value {
    let bytes = token.split('.').nth(index).and_then(|part| URL_SAFE_NO_PAD.decode(part).ok());
    bytes.and_then(|bytes| serde_json::from_slice(&bytes).ok()).unwrap_or_default()
}
