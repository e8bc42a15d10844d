//! Verifies the realm's access tokens, without asking Keycloak about each.

use std::time::Duration;

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD as BASE64};
use oribi_sdk::{
    crypto::{self, Algorithm},
    openid::unverified_claims,
    prelude::*,
    tokens::Verdict,
};
use serde_json::Value;

use crate::{keys, logout, realm::Realm};

/// A token is verified again after this long, in case its key has been withdrawn.
const VERIFIED_TIME: Duration = Duration::from_mins(10);

/// What a current token of the realm says.
pub struct Claims {
    /// The hash of the whole token. Keycloak's answers are kept under it.
    pub hash: String,
    pub subject: String,
    /// A client's own token, or one for resetting a password, has none.
    pub user_id: Option<String>,
    pub expires: u64,
}

pub enum Checked {
    Valid(Claims),
    /// It claims to be of this realm. The text says what is wrong with it.
    Invalid(&'static str),
    /// It is another issuer's, or no JWT.
    Foreign,
}

pub fn hash_of(token: &str) -> Result<String> {
    Ok(BASE64.encode(crypto::hash(Algorithm::Sha256, token)?))
}

pub fn check(realm: &Realm, token: &str) -> Result<Checked> {
    let hash = hash_of(token)?;
    let key = ["token/", &hash].concat();
    if let Some((expires, user_id, subject)) = cache::get(&key).and_then(|kept| read(&kept)) {
        return Ok(Checked::Valid(Claims { hash, subject, user_id, expires }));
    }
    if unverified_claims(token)["iss"] != realm.issuer {
        return Ok(Checked::Foreign);
    }
    let header = token.split('.').next().and_then(|part| BASE64.decode(part).ok());
    let header: Value = serde_json::from_slice(&header.unwrap_or_default()).unwrap_or_default();
    let Some(key_id) = header["kid"].as_str().filter(|_| header["alg"] == "RS256") else {
        return Ok(Checked::Invalid("it is not signed with RS256 and a named key"));
    };
    let claims: Value = match tokens::verify_with(token, &keys::set_with(realm, key_id)?)? {
        Verdict::Valid(claims) => serde_json::from_str(&claims)?,
        Verdict::Expired(_) => return Ok(Checked::Invalid("it has expired")),
        Verdict::Invalid => return Ok(Checked::Invalid("none of the realm's keys has signed it")),
    };
    let Some(expires) = claims["exp"].as_u64().filter(|_| claims["typ"] == "Bearer") else {
        return Ok(Checked::Invalid("it is no access token"));
    };
    let (subject, user_id) =
        (claims["sub"].as_str().unwrap_or_default(), claims["user_id"].as_str());
    if user_id.is_some_and(|id| id.is_empty() || id.contains(char::is_control)) {
        return Ok(Checked::Invalid("its user_id is unusable"));
    }
    let life = time_until(expires);
    let kept = format!("{expires}\n{}\n{subject}", user_id.unwrap_or_default());
    cache::set(&key, kept, life.min(VERIFIED_TIME))?;
    if let (Some(session), Some(user_id)) = (claims["sid"].as_str(), user_id) {
        logout::note_session(session, user_id)?;
    }
    Ok(Checked::Valid(Claims {
        hash,
        subject: subject.into(),
        user_id: user_id.map(Into::into),
        expires,
    }))
}

fn read(kept: &[u8]) -> Option<(u64, Option<String>, String)> {
    let (expires, rest) = str::from_utf8(kept).ok()?.split_once('\n')?;
    let (user_id, subject) = rest.split_once('\n')?;
    Some((expires.parse().ok()?, (!user_id.is_empty()).then(|| user_id.into()), subject.into()))
}

pub fn time_until(second: u64) -> Duration {
    Duration::from_secs(second).saturating_sub(host::now())
}
