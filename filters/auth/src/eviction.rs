//! What a write to users or permissions makes the cache forget, and how long answers are then kept.
//!
//! mod-permissions expands sets from a copy that no write clears. The copy lasts 30 s, and then
//! serves once more while it is renewed. So after a set has changed, answers are kept only briefly,
//! until a look-up has come late enough to make that module renew its copy.

use std::time::Duration;

use oribi_sdk::prelude::*;

use crate::lookup::{self, USERS, is_uuid};

/// The store has the second of the last change here. The host writes it too, after an install.
const SETS_CHANGED: &str = "sets-changed";
const COPY_SECONDS: u64 = 30;
const RENEWAL_SECONDS: u64 = 2;
const BRIEF_TIME: Duration = Duration::from_secs(5);
/// Any change of a set empties the cache, so what is known of the last one need not expire soon.
const LONG_TIME: Duration = Duration::from_hours(24);

/// Forgets what a write may have changed. What did not exist before is not in the cache.
pub fn after_write(request: &Request) {
    let path = request.path();
    let is_by_user_id = || request.query().as_deref() == Some("indexField=userId");
    match (&*request.method(), &Vec::from_iter(path.split('/').skip(1))[..]) {
        ("POST", ["users"] | ["perms", "users"] | ["users", "profile-picture"]) => {}
        (_, ["users", "profile-picture", _]) => {}
        (_, ["users", id]) if is_uuid(id) => lookup::forget(id),
        // Only these routes of a permissions record heed `indexField`.
        (_, ["perms", "users", id, "permissions", ..]) if is_uuid(id) && is_by_user_id() => {
            lookup::forget(id);
        }
        (_, ["perms", "users", ..]) => cache::remove_prefix(USERS),
        _ if path.starts_with("/users") => cache::remove_prefix(USERS),
        _ => after_change_of_sets(request),
    }
}

fn after_change_of_sets(request: &Request) {
    let has_copy = request.module().is_none_or(|id| !id.starts_with("oribi-directory-"));
    if has_copy
        && let Err(error) = store::set(SETS_CHANGED, host::now().as_secs().to_string(), None)
    {
        host::log(host::Level::Warn, format!("old members of a set may stay cached: {error}"));
    }
    cache::remove_prefix("");
}

/// How long to keep the expanded answer of a look-up that is about to be made.
pub fn time_to_keep(usual_seconds: u32) -> Duration {
    let usual = Duration::from_secs(usual_seconds.into());
    if may_be_outdated().unwrap_or(true) { usual.min(BRIEF_TIME) } else { usual }
}

fn may_be_outdated() -> Result<bool> {
    let second_in = |value: Vec<u8>| String::from_utf8(value).ok()?.parse::<u64>().ok();
    let stored = || store::get(SETS_CHANGED).map(Option::unwrap_or_default);
    let Some(changed) = second_in(cache::get_or_load(SETS_CHANGED, LONG_TIME, stored)?) else {
        return Ok(false);
    };
    let now = host::now().as_secs();
    if now <= changed + COPY_SECONDS {
        return Ok(true);
    }
    let this_look_up = || Ok::<_, Error>(now.to_string().into_bytes());
    let first_late =
        cache::get_or_load(&format!("sets-renewed/{changed}"), LONG_TIME, this_look_up)?;
    Ok(second_in(first_late).is_none_or(|second| now <= second + RENEWAL_SECONDS))
}
