//! Tokens. A signed one is a real JWS. A sealed one only looks like a JWE: the host keeps its claims.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use serde_json::{Map, Value};

use super::{crypto::digest, random};
use crate::{
    crypto::Algorithm,
    testing::state::{Result, check_size, denied, invalid, with},
    tokens::Verdict,
};

/// A token's header, and the key with which this host makes its signature.
pub(in crate::testing) type Signer = (&'static str, &'static str);

pub(in crate::testing) const GATEWAY: Signer =
    (r#"{"alg":"HS256"}"#, "the key of the test harness");
pub(in crate::testing) const PROVIDER: Signer = (r#"{"alg":"RS256"}"#, "the key of a provider");

pub(in crate::testing) fn signed((header, key): Signer, claims: &str) -> String {
    let text = [header, claims].map(|part| URL_SAFE_NO_PAD.encode(part)).join(".");
    let signature = URL_SAFE_NO_PAD.encode(digest(Algorithm::Sha256, Some(key), text.as_bytes()));
    format!("{text}.{signature}")
}

fn verified_claims(signer: Signer, token: &str) -> Option<String> {
    let claims = String::from_utf8(URL_SAFE_NO_PAD.decode(token.split('.').nth(1)?).ok()?).ok()?;
    (signed(signer, &claims) == token).then_some(claims)
}

fn verdict(claims: Option<String>) -> Verdict {
    let now = (with(|state| state.now_ms) / 1000) as f64;
    let judge = |claims: String| {
        let fields: Map<String, Value> = serde_json::from_str(&claims).ok()?;
        let time = |name| fields.get(name).map_or(Some(now), Value::as_f64);
        let is_in_time = (time("nbf")?..=time("exp")?).contains(&now);
        Some(if is_in_time { Verdict::Valid(claims) } else { Verdict::Expired(claims) })
    };
    claims.and_then(judge).unwrap_or(Verdict::Invalid)
}

pub fn verify(token: &str) -> Result<Verdict> {
    let sealed = with(|state| state.need("verify").map(|()| state.sealed.get(token).cloned()))?;
    Ok(verdict(sealed.or_else(|| verified_claims(GATEWAY, token))))
}

pub fn verify_with(token: &str, jwks: &str) -> Result<Verdict> {
    with(|state| state.need("verify"))?;
    check_size("the key set", jwks.len(), 256 << 10)?;
    Ok(verdict(verified_claims(PROVIDER, token)))
}

/// Checks the claims of a new token as the sandbox does, and adds `tenant`.
fn checked(claims: &str) -> Result<String> {
    let tenant = with(|state| state.need("sign").map(|()| state.tenant.clone()))?;
    check_size("the claims", claims.len(), 32 << 10)?;
    let mut claims: Map<String, Value> =
        serde_json::from_str(claims).map_err(|_| invalid("claims must be a JSON object"))?;
    if claims.keys().any(|name| name.starts_with("oribi_")) {
        return Err(denied("claims that start with `oribi_` belong to the host"));
    }
    if *claims.entry("tenant").or_insert(tenant.clone().into()) != tenant {
        return Err(denied("it may mint tokens only for the tenant that it runs in"));
    }
    Ok(Value::Object(claims).to_string())
}

pub fn sign(claims: &str) -> Result<String> {
    Ok(signed(GATEWAY, &checked(claims)?))
}

pub fn seal(claims: &str) -> Result<String> {
    let (claims, bytes) = (checked(claims)?, random::bytes(48)?);
    let header = br#"{"alg":"dir","enc":"A256GCM"}"#;
    let parts = [header, &[][..], &bytes[..12], &bytes[12..32], &bytes[32..]];
    let token = parts.map(|part| URL_SAFE_NO_PAD.encode(part)).join(".");
    with(|state| state.sealed.insert(token.clone(), claims));
    Ok(token)
}
