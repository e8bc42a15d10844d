//! Looks up users and permission sets in the modules that provide them, and caches the results.

use std::{borrow::Cow, fmt::Display};

use oribi_sdk::{outbound::encode, prelude::*};

use crate::{
    Auth, EarlyExit, eviction,
    permissions::{self, Lines, join, split},
    refuse,
};

/// Keeps a query well under the 4 KiB request line of FOLIO's modules.
const NAMES_PER_QUERY: usize = 20;

/// The prefix of the cache keys for users. The host relies on it too.
pub const USERS: &str = "user/";

pub struct Lookup<'a>(pub &'a Auth);

fn cached(
    key: &str,
    seconds: u32,
    load: impl FnOnce() -> Result<Lines, EarlyExit>,
) -> Result<Lines, EarlyExit> {
    cache::get_or_load_with_ttl(key, || eviction::look_up(seconds, load))
}

fn get(target: String) -> Result<Answer> {
    Outgoing::get(target).with_header("accept", "application/json, text/plain").call()
}

pub fn is_uuid(id: &str) -> bool {
    id.len() == 36 && id.bytes().all(|byte| byte.is_ascii_hexdigit() || byte == b'-')
}

/// A UUID is the same in either case. In any other id, case may tell two users apart.
pub fn canonical(id: &str) -> Cow<'_, str> {
    let has_upper_case =
        id.bytes().fold(false, |is_found, byte| is_found | byte.is_ascii_uppercase());
    if has_upper_case && is_uuid(id) { id.to_ascii_lowercase().into() } else { id.into() }
}

fn user_key(id: &str) -> String {
    [USERS, &canonical(id)].concat()
}

/// Refuses with 503. A failed look-up says nothing about the caller, and a 401 would make clients end the
/// session.
fn unavailable<T>(what: &str, cause: impl Display) -> Result<T, EarlyExit> {
    refuse(503, format!("Unable to {what}: {cause}"))
}

fn unexpected_status(status: u16) -> String {
    format!("the look-up got status {status}")
}

pub fn evict_user(user_id: &str) {
    cache::remove(&user_key(user_id));
}

impl Lookup<'_> {
    /// Checks that the user is active, and returns their permissions. The result may leave out names that
    /// do not matter to `needs`.
    pub fn active_users_permissions(&self, id: &str, needs: &Needs) -> Result<Lines, EarlyExit> {
        let key = user_key(id);
        // If the search is beyond the host's limits, the whole list is read below.
        if let Ok(Some(lines)) = cache::find_lines(&key, &permissions::searches_for(needs)) {
            return Ok(lines);
        }
        cached(&key, self.0.user_cache_seconds, || {
            check_active(id)?;
            users_permissions(id)
        })
    }

    /// Returns every member of the named sets. `SYS#` sets are expanded first, as mod-authtoken does.
    pub fn expand(&self, names: &[&str]) -> Result<Vec<Lines>, EarlyExit> {
        let (system_sets, plain): (Vec<&str>, Vec<&str>) =
            names.iter().partition(|name| name.starts_with("SYS#"));
        let opened =
            system_sets.iter().map(|name| self.members(&[name])).collect::<Result<Vec<_>, _>>()?;
        let sets: Vec<_> = plain
            .into_iter()
            .filter(|name| !name.is_empty())
            .chain(opened.iter().flat_map(|lines| split(lines)))
            .collect();
        let members = sets
            .chunks(NAMES_PER_QUERY)
            .map(|chunk| self.members(chunk))
            .collect::<Result<Vec<_>, _>>()?;
        Ok([opened, members].concat())
    }

    fn members(&self, sets: &[&str]) -> Result<Lines, EarlyExit> {
        let key = format!("sets/{}", String::from_utf8_lossy(&join(sets)));
        cached(&key, self.0.permission_set_cache_seconds, || members(sets))
    }
}

pub fn check_active(id: &str) -> Result<(), EarlyExit> {
    #[derive(Deserialize)]
    struct User {
        active: Option<bool>,
    }
    let answer = get(format!("/users/{}", encode(id)))?;
    let cause = match (answer.status, answer.parse()) {
        (200, Ok(User { active: Some(true) })) => return Ok(()),
        (200, Ok(_)) => format!("user with id {id} is not active"),
        (200, Err(_)) => return unavailable("look up the user", "the answer is no user"),
        (404, _) => format!("User with id {id} does not exist"),
        (status, _) => return unavailable("look up the user", unexpected_status(status)),
    };
    refuse(401, format!("Invalid token: {cause}"))
}

/// A permission's name in an answer. It is copied only if it holds an escape.
#[derive(Deserialize)]
struct Name<'a>(#[serde(borrow)] Cow<'a, str>);

impl AsRef<str> for Name<'_> {
    fn as_ref(&self) -> &str {
        &self.0
    }
}

fn users_permissions(id: &str) -> Result<Lines, EarlyExit> {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Names<'a> {
        #[serde(borrow)]
        permission_names: Vec<Name<'a>>,
    }
    let answer =
        get(format!("/perms/users/{}/permissions?expanded=true&indexField=userId", encode(id)))?;
    // Checking all of the text at once is much quicker than checking each name.
    let json = str::from_utf8(&answer.body).unwrap_or_default();
    let what = || format!("retrieve permissions for user with id '{id}'");
    match (answer.status, serde_json::from_str(json)) {
        (200, Ok(Names { permission_names })) => Ok(join(&permission_names)),
        (200, Err(_)) => unavailable(&what(), "the answer has no permissionNames"),
        (404, _) => refuse(400, format!("Unable to {}: User does not exist: {id}", what())),
        (status, _) => unavailable(&what(), unexpected_status(status)),
    }
}

fn members(sets: &[&str]) -> Result<Lines, EarlyExit> {
    #[derive(Deserialize)]
    struct Sets {
        permissions: Vec<Set>,
    }
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Set {
        permission_name: String,
        #[serde(default)]
        sub_permissions: Vec<String>,
    }
    let terms: Vec<_> =
        sets.iter().map(|name| format!("permissionName==\"{}\"", cql_literal(name))).collect();
    let query = encode(&format!("({})", terms.join(" or ")));
    let answer =
        get(format!("/perms/permissions?expanded=true&limit={NAMES_PER_QUERY}&query={query}"))?;
    match (answer.status, answer.parse()) {
        (200, Ok(Sets { permissions })) => {
            // CQL ignores case and accents, so the answer may hold sets that were not asked for.
            let asked =
                permissions.into_iter().filter(|set| sets.contains(&set.permission_name.as_str()));
            Ok(join(&asked.flat_map(|set| set.sub_permissions).collect::<Vec<_>>()))
        }
        // With no permissions module there are no sets, and a name stands only for itself.
        (404, _) if !sets.iter().any(|name| name.starts_with("SYS#")) => Ok(Lines::new()),
        (status, _) => unavailable("expand permissions", unexpected_status(status)),
    }
}

fn cql_literal(text: &str) -> String {
    text.chars()
        .flat_map(|c| "\\\"*?^".contains(c).then_some('\\').into_iter().chain([c]))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_cannot_leave_its_cql_string_or_act_as_a_wildcard() {
        assert_eq!(cql_literal(r#"a" or b*?^\"#), r#"a\" or b\*\?\^\\"#);
    }

    #[test]
    fn only_a_uuid_is_put_in_lower_case() {
        let uuid = "0A1B2C3D-0000-4000-8000-00000000000F";
        assert_eq!(canonical(uuid), uuid.to_lowercase());
        assert_eq!(canonical("Joe"), "Joe");
    }
}
