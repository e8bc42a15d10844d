//! Reads the claims of FOLIO's tokens without checking them. Only auth filters check tokens.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use http::HeaderValue;
use serde_json::Value;

use crate::protocol::Refusal;

pub(crate) fn unverified_claims(token: &[u8]) -> Result<Value, Refusal> {
    let mut parts = token.splitn(3, |byte| *byte == b'.').skip(1);
    let (Some(payload), Some(_)) = (parts.next(), parts.next()) else {
        return Err(Refusal::UnreadableToken("Missing . separator for token"));
    };
    let unpadded = payload.split(|byte| *byte == b'=').next().unwrap_or_default();
    let json = URL_SAFE_NO_PAD
        .decode(unpadded)
        .map_err(|_| Refusal::UnreadableToken("its payload is not base64url"))?;
    serde_json::from_slice(&json)
        .ok()
        .filter(Value::is_object)
        .ok_or(Refusal::UnreadableToken("its payload is not a JSON object"))
}

/// Whether the token says that it is the one with which mod-authtoken looks users up.
pub(crate) fn is_auth_modules_token(token: &HeaderValue) -> bool {
    unverified_claims(token.as_bytes())
        .is_ok_and(|claims| claims["dummy"] == true && claims["sub"] == "_AUTHZ_MODULE_")
}
