//! Revokes all of a user's tokens at once, including those that never expire and those that modules hold.
//!
//! The store keeps the second of the user's last revocation, and a token is accepted only if its `iat` is
//! later. A user whose tokens were never revoked has no entry.

use std::time::Duration;

use oribi_sdk::prelude::*;

use crate::{Auth, lookup, refresh};

fn key(user_id: &str) -> String {
    ["ended/", &lookup::canonical(user_id)].concat()
}

/// Reads a time that is stored as a number of seconds in text.
pub fn parse_seconds(value: &[u8]) -> Option<u64> {
    str::from_utf8(value).ok()?.parse().ok()
}

/// Whether the path is a login, refresh or logout route. A browser goes on sending the cookie of a revoked
/// token. On these routes that counts as no token, so that the user can log out and log in again.
pub fn is_login_or_logout(path: &str) -> bool {
    let is_login =
        |module: &str| matches!(path.strip_prefix(module), Some("/login" | "/login-with-expiry"));
    ["/authn", "/bl-users", "/saml"].into_iter().any(is_login)
        || matches!(path, "/authn/refresh" | "/authn/logout" | "/saml/callback-with-expiry")
}

/// The earliest `iat` that one of the user's tokens may have, if there is such a limit.
pub fn earliest_issue(auth: &Auth, user_id: &str) -> Result<Option<u64>> {
    let key = key(user_id);
    // Nearly every request finds the entry, and `get` is the cheaper call.
    let value = match cache::get(&key) {
        Some(value) => value,
        None => {
            cache::get_or_load(&key, Duration::from_secs(auth.user_cache_seconds.into()), || {
                store::get(&key).map(Option::unwrap_or_default)
            })?
        }
    };
    Ok(parse_seconds(&value).map(|ended| ended + 1))
}

/// The `iat` for a token that is made now. It is a second ahead if the user has only just logged out.
pub fn issue_time(user_id: &str) -> Result<u64> {
    let ended = store::get(&key(user_id))?.as_deref().and_then(parse_seconds);
    Ok(ended.map_or(0, |ended| ended + 1).max(host::now().as_secs()))
}

pub fn revoke_all_tokens(user_id: &str) -> Result<()> {
    refresh::revoke_all(user_id)?;
    let outcome = store::set(&key(user_id), issue_time(user_id)?.to_string(), None);
    // A write that reports a failure may have happened all the same.
    cache::remove(&key(user_id));
    outcome
}
