//! Evicts cache entries after a write to users or permissions, and chooses the TTL of new entries.
//!
//! mod-permissions expands permission sets from a cache of its own, which no write clears. That cache lasts
//! 30 s, and then serves once more while it is renewed. So after a set has changed, this filter caches
//! answers only briefly, until a look-up has come late enough to make mod-permissions renew its cache.

use std::time::Duration;

use oribi_sdk::prelude::*;

use crate::{
    lookup::{self, USERS, is_uuid},
    revocation::parse_seconds,
};

/// The store key for the time, in seconds, at which a permission set last changed. The host writes it too,
/// after an install.
const SETS_CHANGED: &str = "sets-changed";
const MODULE_CACHE_SECONDS: u64 = 30;
/// How long mod-permissions is given to renew its cache.
const RENEWAL_SECONDS: u64 = 2;
const SHORT_TTL: Duration = Duration::from_secs(5);
/// The TTL of what is known about the last change. It can be long, since any change of a set empties the
/// cache.
const LONG_TTL: Duration = Duration::from_hours(24);

/// Evicts what a write may have changed. Creating a user evicts nothing, since a user who did not exist is
/// not in the cache.
pub fn after_write(request: &Request) {
    let path = request.path();
    let is_by_user_id = || request.query().as_deref() == Some("indexField=userId");
    match (&*request.method(), &Vec::from_iter(path.split('/').skip(1))[..]) {
        ("POST", ["users"] | ["perms", "users"] | ["users", "profile-picture"]) => {}
        (_, ["users", "profile-picture", _]) => {}
        (_, ["users", id]) if is_uuid(id) => lookup::evict_user(id),
        // Only these routes of a permissions record heed `indexField`.
        (_, ["perms", "users", id, "permissions", ..]) if is_uuid(id) && is_by_user_id() => {
            lookup::evict_user(id);
        }
        (_, ["perms", "users", ..]) => cache::remove_prefix(USERS),
        _ if path.starts_with("/users") => cache::remove_prefix(USERS),
        _ => after_change_of_sets(request),
    }
}

fn after_change_of_sets(request: &Request) {
    let module_has_cache = request.module().is_none_or(|id| !id.starts_with("oribi-directory-"));
    if module_has_cache
        && let Err(error) = store::set(SETS_CHANGED, host::now().as_secs().to_string(), None)
    {
        host::log(host::Level::Warn, format!("old members of a set may stay cached: {error}"));
    }
    cache::remove_prefix("");
}

/// Runs `load`, a look-up that expands permission sets, and returns its result with the TTL to cache it
/// for.
pub fn look_up<E>(
    normal_seconds: u32,
    load: impl FnOnce() -> Result<Vec<u8>, E>,
) -> Result<(Vec<u8>, Duration), E> {
    let (normal_ttl, now) = (Duration::from_secs(normal_seconds.into()), host::now().as_secs());
    let stored = || store::get(SETS_CHANGED).map(Option::unwrap_or_default);
    let changed =
        cache::get_or_load(SETS_CHANGED, LONG_TTL, stored).map(|value| parse_seconds(&value));
    let names = load()?;
    let is_current = match changed {
        Ok(None) => true,
        // With no names, the module may have had nothing to expand, and so renewed nothing.
        Ok(Some(changed)) => {
            now > changed + MODULE_CACHE_SECONDS && was_renewed(changed, now, !names.is_empty())
        }
        Err(_) => false,
    };
    Ok((names, if is_current { normal_ttl } else { normal_ttl.min(SHORT_TTL) }))
}

/// Whether an earlier look-up had made mod-permissions renew its cache before this one `began`. If none had
/// and this one `has_renewed_it`, that is recorded for later look-ups.
fn was_renewed(changed: u64, began: u64, has_renewed_it: bool) -> bool {
    let key = format!("sets-renewed/{changed}");
    let renewed = cache::get(&key).as_deref().and_then(parse_seconds);
    if renewed.is_none() && has_renewed_it {
        let _is_tried_again = cache::set(&key, host::now().as_secs().to_string(), LONG_TTL);
    }
    renewed.is_some_and(|second| began > second + RENEWAL_SECONDS)
}
