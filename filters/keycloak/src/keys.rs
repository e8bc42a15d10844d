//! The realm's public keys.

use std::time::Duration;

use oribi_sdk::prelude::*;

use crate::{realm::Realm, shared};

/// How long a key that the realm has withdrawn is still believed.
const KEYS_TIME: Duration = Duration::from_mins(10);
/// How long the last good keys are used while Keycloak cannot be read.
const OUTAGE_TIME: Duration = Duration::from_hours(6);
/// However many tokens with an unknown key arrive, Keycloak is asked at most once in this time.
const RECENT_TIME: Duration = Duration::from_secs(5);

/// A JWK Set that has the key with this id, unless the realm has none.
pub fn set_with(realm: &Realm, key_id: &str) -> Result<String> {
    let kept = |name| {
        let set = String::from_utf8(cache::get(name)?).ok()?;
        set.contains(&json!(key_id).to_string()).then_some(set)
    };
    match kept("keys/known") {
        Some(set) => Ok(set),
        None => recent(realm).or_else(|outage| kept("keys/last").ok_or(outage)),
    }
}

fn recent(realm: &Realm) -> Result<String> {
    shared::text("keys/recent", || {
        let reply = realm.get("certs")?;
        if reply.status != 200 || !reply.body["keys"].is_array() {
            return Err(reply.unexpected("the request for its keys"));
        }
        let set = reply.body.to_string();
        cache::set("keys/known", &set, KEYS_TIME)?;
        cache::set("keys/last", &set, OUTAGE_TIME)?;
        Ok((set, RECENT_TIME))
    })
}
