//! The routes under `/api-keys`.

use oribi_sdk::prelude::*;
use serde_json::Value;

use crate::key::{Key, SUBJECT_PREFIX};

const MAX_NAME_BYTES: usize = 200;
/// A key's permissions are limited because they all go into the tokens that modules get.
const MAX_PERMISSIONS: usize = 100;

const ROUTES: [(&str, &str, &str, &str); 3] = [
    ("POST", "/api-keys", "api-keys.item.post", "API keys - issue a key"),
    ("GET", "/api-keys", "api-keys.collection.get", "API keys - list keys"),
    ("DELETE", "/api-keys/{id}", "api-keys.item.delete", "API keys - revoke a key"),
];

pub fn descriptor() -> Value {
    let mut handlers = ROUTES.map(|(method, path, name, _)| {
        json!({
            "methods": [method],
            "pathPattern": path,
            "permissionsRequired": [name],
        })
    });
    // Desiring `*` makes the auth filter report every permission that the issuer holds.
    handlers[0]["permissionsDesired"] = json!(["*"]);
    let mut sets = Vec::from(
        ROUTES.map(|(_, _, name, shown)| json!({ "permissionName": name, "displayName": shown })),
    );
    sets.push(json!({
        "permissionName": "api-keys.all",
        "displayName": "API keys - all",
        "subPermissions": ROUTES.map(|route| route.2),
    }));
    json!({
        "provides": [{ "id": "api-keys", "version": "1.0", "handlers": handlers }],
        "permissionSets": sets,
    })
}

/// The body of `POST /api-keys`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct NewKey {
    name: String,
    permissions: Vec<String>,
    seconds: Option<u64>,
}

pub fn issue(request: &Request, max_seconds: u64) -> Result<Answer> {
    let new_key: NewKey = match serde_json::from_slice(&request.body()?) {
        Ok(new_key) => new_key,
        Err(error) => return Ok(Answer::text(400, error.to_string())),
    };
    let seconds = new_key.seconds.unwrap_or(max_seconds);
    if !(1..=max_seconds).contains(&seconds) {
        return Ok(Answer::text(400, format!("seconds: must be from 1 to {max_seconds}")));
    }
    if new_key.name.len() > MAX_NAME_BYTES || new_key.permissions.len() > MAX_PERMISSIONS {
        return Ok(Answer::text(
            400,
            format!(
                "A key may have a name of {MAX_NAME_BYTES} bytes, and {MAX_PERMISSIONS} permissions"
            ),
        ));
    }
    // A key that issued other keys would outlive its own revocation. A module, or a user from another
    // tenant, holds its permissions only for now, and a key would make them last.
    let issuer = request.caller();
    let is_delegated = |issuer: &Identity| {
        issuer.subject.starts_with(SUBJECT_PREFIX)
            || !issuer.module_permissions.is_empty()
            || issuer.home_tenant().is_some()
    };
    if issuer.as_ref().is_some_and(is_delegated) {
        return Ok(Answer::text(403, "An API key, a module or a guest cannot issue keys"));
    }
    if issuer.as_ref().is_some_and(|issuer| issuer.attribute("oribi-ip.by-address").is_some()) {
        return Ok(Answer::text(
            403,
            "A caller who is known only by their address cannot issue keys",
        ));
    }
    // Permissions that come with a credential, such as those of a role, must end when it expires. So a key
    // may outlast the issuer's credential only if all their permissions come from an account.
    let has_only_an_account =
        |issuer: &Identity| issuer.kind == CallerKind::User && issuer.permissions.is_empty();
    let left = (issuer.as_ref().filter(|issuer| !has_only_an_account(issuer)))
        .and_then(|issuer| issuer.expires)
        .map(|end| end.saturating_sub(host::now().as_secs()));
    let seconds = seconds.min(left.unwrap_or(u64::MAX));
    let held = request.permissions();
    if let Some(missing) = new_key.permissions.iter().find(|name| !held.contains(name)) {
        return Ok(Answer::text(
            403,
            format!("Cannot give a key the permission {missing}, which you do not hold"),
        ));
    }
    let (key, text) = Key::issue(
        new_key.name,
        new_key.permissions,
        seconds,
        issuer.map(|issuer| issuer.subject),
    )?;
    let mut shown = json!(key);
    shown["key"] = text.into();
    Ok(Answer::json(201, &shown)?
        .with_header("location", format!("/api-keys/{}", key.id))
        .with_header("cache-control", "no-store"))
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use oribi_sdk::testing::{Exchange, Host};

    use super::*;
    use crate::ApiKeys;

    /// Asks for a key with the permission `wanted`, as a caller who holds only `notes.get`.
    fn ask(host: &Host<ApiKeys>, caller: Option<Identity>, wanted: &str) -> Answer {
        let body = json!({ "name": "job", "permissions": [wanted], "seconds": 60 });
        let mut exchange = Exchange::new("POST", "/api-keys").with_body(body.to_string());
        (exchange.caller, exchange.permissions) = (caller, vec!["notes.get".into()]);
        host.serve(&mut exchange).unwrap()
    }

    fn caller_of(host: &Host<ApiKeys>, key: &str) -> Option<Identity> {
        let mut exchange = Exchange::get("/notes").with_header("x-api-key", key);
        host.authenticate(&mut exchange).unwrap();
        exchange.caller
    }

    fn host_and_key() -> (Host<ApiKeys>, String) {
        let host = Host::new(json!({})).unwrap();
        let issued: Value = ask(&host, None, "notes.get").parse().unwrap();
        (host, issued["key"].as_str().unwrap().into())
    }

    #[test]
    fn a_key_works_only_with_its_whole_secret_and_until_it_expires() {
        let (host, key) = host_and_key();
        assert_eq!(caller_of(&host, &key).unwrap().permissions, ["notes.get"]);
        assert_eq!(caller_of(&host, &key[..key.len() - 1]), None);
        host.advance(Duration::from_secs(61));
        assert_eq!(caller_of(&host, &key), None);
    }

    #[test]
    fn a_key_cannot_have_a_permission_that_its_issuer_lacks() {
        let host = Host::new(json!({})).unwrap();
        let cause = "Cannot give a key the permission notes.delete, which you do not hold";
        assert_eq!(ask(&host, None, "notes.delete"), Answer::text(403, cause));
    }

    #[test]
    fn a_key_cannot_issue_another() {
        let (host, key) = host_and_key();
        let cause = "An API key, a module or a guest cannot issue keys";
        assert_eq!(ask(&host, caller_of(&host, &key), "notes.get"), Answer::text(403, cause));
    }
}
