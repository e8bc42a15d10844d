//! Checks other issuers' tokens against their published keys.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD as BASE64};
use jsonwebtoken::{Algorithm, AlgorithmFamily, DecodingKey, jwk::Jwk};
use serde::Deserialize;

use super::keys::jose_header;
use crate::Error;

/// Each candidate costs a signature check.
const MAX_CANDIDATE_KEYS: usize = 8;

/// Returns the claims of a JWS, if one of the set's public keys signed it.
pub(crate) fn open(token: &str, jwks: &str) -> Result<Option<String>, Error> {
    #[derive(Deserialize)]
    struct KeySet {
        keys: Vec<serde_json::Value>,
    }
    let set: KeySet = serde_json::from_str(jwks).map_err(|_| Error::invalid("not a JWK Set"))?;
    let Some(header) = token.split('.').next().and_then(jose_header) else { return Ok(None) };
    let Ok(algorithm) = header.alg.parse() else { return Ok(None) };
    let allows = |key: &serde_json::Value, field, wanted: &str| {
        key.get(field).is_none_or(|value| value == wanted)
    };
    Ok(set
        .keys
        .into_iter()
        .filter(|key| allows(key, "use", "sig") && allows(key, "alg", &header.alg))
        .filter(|key| header.kid.as_ref().is_none_or(|kid| allows(key, "kid", kid)))
        .take(MAX_CANDIDATE_KEYS)
        .filter_map(|key| {
            DecodingKey::from_jwk(&serde_json::from_value::<Jwk>(normalized(key)).ok()?).ok()
        })
        // A published set holds no secrets, so a symmetric key in it proves nothing.
        .filter(|key| {
            key.family() != AlgorithmFamily::Hmac && key.family().algorithms().contains(&algorithm)
        })
        .find_map(|key| verified_claims(token, &key, algorithm)))
}

/// RFC 7518 forbids padding and leading zeros in a key's numbers, but providers publish both.
fn normalized(mut key: serde_json::Value) -> serde_json::Value {
    for name in ["n", "e", "x", "y"] {
        let text = key.get(name).and_then(|text| text.as_str());
        let Some(bytes) = text.and_then(|text| BASE64.decode(text.trim_end_matches('=')).ok())
        else {
            continue;
        };
        // A curve's coordinates have a fixed length.
        let zeros =
            bytes.iter().take_while(|byte| **byte == 0 && matches!(name, "n" | "e")).count();
        key[name] = BASE64.encode(&bytes[zeros..]).into();
    }
    key
}

fn verified_claims(token: &str, key: &DecodingKey, algorithm: Algorithm) -> Option<String> {
    let (message, signature) = token.rsplit_once('.')?;
    jsonwebtoken::crypto::verify(signature, message.as_bytes(), key, algorithm)
        .ok()?
        .then_some(())?;
    String::from_utf8(BASE64.decode(message.split_once('.')?.1).ok()?).ok()
}
