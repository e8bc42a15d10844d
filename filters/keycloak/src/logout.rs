//! Forgets Keycloak's answers about a user when their logout passes through, on every node.

use std::time::Duration;

use oribi_sdk::{openid::unverified_claims, prelude::*};

use crate::shared;

const REFRESH_COOKIE: &str = "folioRefreshToken";
/// This is longer than a token stays verified and an answer is then kept.
const SESSION_TIME: Duration = Duration::from_mins(21);

/// A logout may bring only its refresh token, which names the session and not the user.
pub fn note_session(session: &str, user_id: &str) -> Result<()> {
    cache::set(&format!("session/{session}"), user_id, SESSION_TIME)
}

/// The refresh token is not verified. A forged one would only make Keycloak be asked again.
pub fn forget_session(request: &Request) {
    let refresh_tokens = request.cookies().into_iter().filter(|(name, _)| name == REFRESH_COOKIE);
    let of_sessions = refresh_tokens.take(1).filter_map(|(_, token)| {
        let user_id =
            cache::get(&format!("session/{}", unverified_claims(&token)["sid"].as_str()?))?;
        String::from_utf8(user_id).ok()
    });
    for user_id in request.caller().and_then(|caller| caller.user_id).into_iter().chain(of_sessions)
    {
        cache::remove_prefix(&shared::prefix_of(Some(&user_id)));
    }
}
