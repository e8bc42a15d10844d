//! What the filter asks of Keycloak as one of the realm's clients, with that client's secret.

use std::time::Duration;

use oribi_sdk::{openid::unverified_claims, prelude::*, secrets};

use crate::{
    realm::{Realm, Reply},
    shared::{self, A_MOMENT},
};

/// A token is renewed this long before it expires, or after nine tenths of a short life.
const RENEWAL_MARGIN: Duration = Duration::from_secs(60);

/// Keycloak can lock out a user whose logins fail less than a second apart.
const LOGIN_PAUSE: Duration = Duration::from_secs(2);

pub struct SystemUser {
    pub token: String,
    pub user_id: Option<String>,
}

fn secret(name: &str) -> Result<String> {
    let found =
        secrets::get(name).map_err(|error| Error::new(format!("the secret {name}: {error}")))?;
    found.ok_or_else(|| Error::new(format!("the secret {name} is not in the gateway's secrets")))
}

/// Secrets are not kept. After a refusal they are read once more, since one may just have changed.
fn post_as(
    realm: &Realm,
    client: &str,
    endpoint: &str,
    form: &[(&str, &str)],
    password_name: Option<&str>,
) -> Result<Reply> {
    let read = || Ok::<_, Error>((secret(client)?, password_name.map(secret).transpose()?));
    let post = |(client_secret, password): &(String, Option<String>)| {
        let mut form = [form, &[("client_id", client), ("client_secret", client_secret)]].concat();
        form.extend(password.as_deref().map(|password| ("password", password)));
        realm.post(endpoint, &form, None)
    };
    let first = read()?;
    let reply = post(&first)?;
    match matches!(reply.status, 400 | 401).then(read).transpose()? {
        Some(second) if second != first => post(&second),
        _ => Ok(reply),
    }
}

/// The token of a grant, and how long to use it.
fn token_in(reply: &Reply) -> Option<(&str, Duration)> {
    let token = reply.body["access_token"].as_str().filter(|_| reply.status == 200)?;
    let life = Duration::from_secs(reply.body["expires_in"].as_u64()?.min(u32::MAX.into()));
    Some((token, if life > RENEWAL_MARGIN * 3 / 2 { life - RENEWAL_MARGIN } else { life * 9 / 10 }))
}

/// A module's system user has the module's name, and so has the secret with its password.
pub fn for_system_user(realm: &Realm, module: &str) -> Result<SystemUser> {
    let both = shared::text_with_pause(&format!("system-user/{module}"), LOGIN_PAUSE, || {
        let form = [("grant_type", "password"), ("username", module)];
        let reply = post_as(realm, &realm.login_client, "token", &form, Some(module))?;
        let unexpected = || reply.unexpected(&format!("the login of the system user {module}"));
        let (token, time) = token_in(&reply).ok_or_else(unexpected)?;
        Ok((
            format!("{token} {}", unverified_claims(token)["user_id"].as_str().unwrap_or_default()),
            time,
        ))
    })?;
    let (token, user_id) = both.split_once(' ').unwrap_or_default();
    Ok(SystemUser { token: token.into(), user_id: (!user_id.is_empty()).then(|| user_id.into()) })
}

/// A token for the user of this name, unless Keycloak has no such user with this id.
pub fn by_exchange(realm: &Realm, user_id: &str, name: &str) -> Result<Option<String>> {
    let token = shared::text(&(shared::prefix_of(Some(user_id)) + "token"), || {
        let form = [
            ("grant_type", "urn:ietf:params:oauth:grant-type:token-exchange"),
            ("requested_subject", name),
        ];
        let reply = post_as(realm, &realm.impersonation_client, "token", &form, None)?;
        match token_in(&reply) {
            Some((token, time)) if unverified_claims(token)["user_id"] == user_id => {
                Ok((token.into(), time))
            }
            None if reply.status != 403 => Err(reply.unexpected("a token exchange")),
            _ => Ok((String::new(), A_MOMENT)),
        }
    })?;
    Ok(Some(token).filter(|token| !token.is_empty()))
}

pub fn is_active(realm: &Realm, token: &str) -> Result<bool> {
    let form = [("token", token), ("token_type_hint", "requesting_party_token")];
    let reply = post_as(realm, &realm.login_client, "token/introspect", &form, None)?;
    let is_active = reply.body["active"].as_bool().filter(|_| reply.status == 200);
    is_active.ok_or_else(|| reply.unexpected("the introspection of a token"))
}
