//! Asks Keycloak about a token. Only a yes is kept for more than a moment, and never past the
//! token's expiry.

use oribi_sdk::prelude::*;

use crate::{
    grants,
    realm::Realm,
    shared::{self, A_MOMENT},
    token, users,
};

#[derive(Clone, Copy, PartialEq)]
pub enum Decision {
    Yes,
    Denied,
    /// The realm has no resource for the route's pattern and method.
    UnknownRoute,
    /// The token's session has ended, or its user is disabled.
    Ended,
    /// A user from another tenant has no active account in this one.
    NoAccount,
}

impl Decision {
    const ALL: [Self; 5] =
        [Self::Yes, Self::Denied, Self::UnknownRoute, Self::Ended, Self::NoAccount];

    pub fn refusal(self) -> Option<Answer> {
        let (status, cause) = match self {
            Self::Yes => return None,
            Self::Denied => (403, "Keycloak has denied this route to the user"),
            Self::UnknownRoute => (403, "Keycloak has no resource for this route and method"),
            Self::Ended => (401, "Keycloak no longer accepts the token"),
            Self::NoAccount => (403, "The user has no active account of their own in this tenant"),
        };
        Some(Answer::text(status, cause))
    }
}

fn kept(
    realm: &Realm,
    caller: &Identity,
    question: &[&str],
    ask: impl FnOnce() -> Result<Decision>,
) -> Result<Decision> {
    let mut key = shared::prefix_of(caller.user_id.as_deref());
    key.extend(question.iter().copied());
    let number = shared::text(&key, || {
        let decision = ask()?;
        let time =
            caller.expires.map_or(realm.decision_time, token::time_until).min(realm.decision_time);
        Ok(((decision as u8).to_string(), if decision == Decision::Yes { time } else { A_MOMENT }))
    })?;
    Ok(Decision::ALL.get(number.parse::<usize>()?).copied().unwrap_or(Decision::Denied))
}

/// Whether the token with this hash may use the route.
pub fn of_route(
    realm: &Realm,
    request: &Request,
    caller: &Identity,
    route: &str,
    hash: &str,
    token: impl FnOnce() -> Result<String>,
) -> Result<Decision> {
    let method = request.method();
    kept(realm, caller, &[hash, " ", &method, " ", route], || {
        let form = [
            ("grant_type", "urn:ietf:params:oauth:grant-type:uma-ticket"),
            ("audience", &realm.login_client),
            ("permission", &format!("{route}#{method}")),
            ("response_mode", "decision"),
        ];
        let reply = realm.post("token", &form, Some(&token()?))?;
        match (reply.status, reply.body["error"].as_str()) {
            (200, _) if reply.body["result"] == true => Ok(Decision::Yes),
            (200, _) if reply.body["result"] == false => Ok(Decision::Denied),
            (403, _) => Ok(Decision::Denied),
            (400, Some("invalid_resource" | "invalid_scope")) => Ok(Decision::UnknownRoute),
            (401, _) | (400, Some("invalid_grant")) => Ok(Decision::Ended),
            _ => Err(reply.unexpected("a request for a decision")),
        }
    })
}

/// Whether the token's session is still open. The host asks that before a user leaves the tenant.
pub fn of_session(
    realm: &Realm,
    request: &Request,
    caller: &Identity,
    hash: &str,
) -> Result<Decision> {
    kept(realm, caller, &[hash], || {
        let is_active = grants::is_active(realm, &request.token()?.unwrap_or_default())?;
        Ok(if is_active { Decision::Yes } else { Decision::Ended })
    })
}

/// Gets a token of this realm for a user from another tenant, and judges that.
pub fn after_exchange(
    realm: &Realm,
    request: &Request,
    caller: &Identity,
    is_open: bool,
) -> Result<(Decision, Option<String>)> {
    let Some((user_id, route)) = caller.user_id.as_deref().zip(request.route()) else {
        return Ok((Decision::NoAccount, None));
    };
    for is_retry in [false, true] {
        let name = users::name_of_account(realm, caller, user_id)?;
        let Some(token) =
            name.map(|name| grants::by_exchange(realm, user_id, &name)).transpose()?.flatten()
        else {
            break;
        };
        let decision = match is_open {
            true => Decision::Yes,
            false => of_route(realm, request, caller, &route, &token::hash_of(&token)?, || {
                Ok(token.clone())
            })?,
        };
        if decision != Decision::Ended || is_retry {
            return Ok((decision, Some(token)));
        }
        // The session of the kept token has ended here, and the user's own has not.
        cache::remove_prefix(&shared::prefix_of(Some(user_id)));
    }
    Ok((Decision::NoAccount, None))
}
