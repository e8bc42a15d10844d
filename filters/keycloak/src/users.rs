//! What mod-users-keycloak says of a user.

use std::time::Duration;

use oribi_sdk::{
    outbound::{encode, send_all},
    prelude::*,
};
use serde_json::Value;

use crate::{
    realm::Realm,
    shared::{self, A_MOMENT},
};

/// A module may name any user, and a longer id is nobody's.
const MAX_ID_BYTES: usize = 128;

const TIMEOUT: Duration = Duration::from_secs(2);
/// While the module is down or slow, requests wait for it only now and then.
const FAILURE_PAUSE: Duration = Duration::from_secs(5);
/// The host gives this attribute to a user who comes from the consortium's central tenant.
const FROM_CENTRAL: &str = "oribi.from-central";

/// The record at a user's path, or none if the module says that it has none.
fn look_up(user_id: &str, rest: &str) -> Result<Option<Value>> {
    let request = Outgoing::get(format!("/users-keycloak/users/{}{rest}", encode(user_id)));
    let answer = send_all(&[request.with_header("accept", "application/json")], TIMEOUT)?.pop();
    let answer = answer.ok_or_else(|| Error::new("the host gave no answer"))??;
    match answer.status {
        200 => answer.parse().map(Some),
        404 => Ok(None),
        status => Err(Error::new(format!("mod-users-keycloak answered {status}"))),
    }
}

/// The name of the active account that a user from another tenant has here.
///
/// A tenant can give its users any id. So the account must be a shadow user from that very tenant.
/// Only the central tenant speaks for everybody, since that is where a consortium's users log in.
pub fn name_of_account(realm: &Realm, caller: &Identity, user_id: &str) -> Result<Option<String>> {
    let home = caller.home_tenant().unwrap_or_default();
    let is_trusted = home == realm.name || caller.attribute(FROM_CENTRAL).is_some();
    let is_theirs = |user: &Value| {
        is_trusted || (user["type"] == "shadow" && user["customFields"]["originaltenantid"] == home)
    };
    let key = format!("{}name {is_trusted} {home}", shared::prefix_of(Some(user_id)));
    let name = shared::text(&key, || {
        let user = look_up(user_id, "")?
            .filter(|user| user["active"] != false && is_theirs(user))
            .unwrap_or_default();
        Ok(user["username"]
            .as_str()
            .map_or((String::new(), A_MOMENT), |it| (it.into(), realm.decision_time)))
    })?;
    Ok(Some(name).filter(|name| !name.is_empty()))
}

/// Those of the desired permissions that the caller holds. They only ever add to what a module
/// shows or allows, so if the look-up fails, the request goes on with none.
pub fn desired_permissions(realm: &Realm, caller: &Identity, desired: &[String]) -> Vec<String> {
    let Some(user_id) =
        caller.user_id.as_deref().filter(|id| !desired.is_empty() && id.len() <= MAX_ID_BYTES)
    else {
        return Vec::new();
    };
    let key = [&shared::prefix_of(Some(user_id)), "desired ", &desired.join(" ")].concat();
    let lines = shared::text_with_pause(&key, FAILURE_PAUSE, || {
        let query = Vec::from_iter(
            desired.iter().map(|name| format!("desiredPermissions={}", encode(name))),
        );
        let found =
            look_up(user_id, &format!("/permissions?{}", query.join("&")))?.unwrap_or_default();
        let names = found["permissions"].as_array().into_iter().flatten().filter_map(Value::as_str);
        Ok((Vec::from_iter(names).join("\n"), realm.decision_time))
    });
    let lines = lines.inspect_err(|error| {
        host::log(
            host::Level::Warn,
            format!("a request goes on without its desired permissions: {error}"),
        );
    });
    lines.unwrap_or_default().lines().map(Into::into).collect()
}
