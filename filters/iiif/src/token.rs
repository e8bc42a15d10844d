//! The access token service. A token lets a viewer ask the probe service what its user may see. It gives no
//! access to images.

use std::time::Duration;

use oribi_sdk::{host::Level, prelude::*, secret};
use serde_json::Value;

use crate::{
    catalog::Catalog,
    decision::roles_by_address,
    describe::CONTEXT,
    origin::Origin,
    page,
    session::{Session, SessionCookie, Version},
    site::Site,
};

#[derive(Clone, Copy)]
enum Failure {
    InvalidRequest,
    InvalidOrigin,
    Missing,
    Invalid,
    Expired,
    Unavailable,
}

impl Failure {
    /// The error's profile in Auth 2.0, and its name and HTTP status in Auth 1.0.
    fn names(self) -> (&'static str, &'static str, u16) {
        match self {
            Self::InvalidRequest => ("invalidRequest", "invalidRequest", 400),
            Self::InvalidOrigin => ("invalidOrigin", "invalidOrigin", 403),
            Self::Missing => ("missingAspect", "missingCredentials", 401),
            Self::Invalid => ("invalidAspect", "invalidCredentials", 401),
            Self::Expired => ("expiredAspect", "invalidCredentials", 401),
            Self::Unavailable => ("unavailable", "unavailable", 503),
        }
    }
}

struct Issued {
    token: String,
    seconds: u32,
    renewed_cookie: Option<String>,
}

fn key(token: &str) -> String {
    format!("token/{}", secret::hash(token))
}

/// The session of the request's bearer token.
pub fn session(request: &Request) -> Result<Option<Session>> {
    let header = request.header("authorization").unwrap_or_default();
    let token = header.split_once(' ').filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
    let Some(token) =
        token.map(|(_, token)| token.trim()).filter(|token| secret::is_well_formed(token))
    else {
        return Ok(None);
    };
    store::get(&key(token))?.map_or(Ok(None), |id| Session::find(&String::from_utf8(id)?))
}

/// The sessions of the request's cookies and of its bearer token.
pub fn any_sessions(request: &Request) -> Result<Vec<Session>> {
    let of_cookies = SessionCookie::all(request, &request.tenant())?
        .into_iter()
        .filter_map(|cookie| cookie.session);
    Ok(of_cookies.chain(session(request)?).collect())
}

/// Issues a token for the request's session or address. `origin` is `None` for a client that is not a
/// browser.
fn issue(
    site: &Site,
    version: Version,
    origin: Option<&Origin>,
) -> Result<Result<Issued, Failure>> {
    let (catalog, mut cookies) =
        (Catalog::load()?, SessionCookie::all(site.request, &site.tenant)?);
    cookies.retain(|cookie| cookie.version == version);
    let mut issued = Issued {
        token: secret::generate()?,
        seconds: catalog.settings.token_seconds,
        renewed_cookie: None,
    };
    let knows_origin =
        |session: &Session| origin.is_none_or(|origin| session.origins.contains(origin));
    if let Some(cookie) = cookies.iter().find(|cookie| cookie.live().is_some_and(knows_origin)) {
        store::set(
            &key(&issued.token),
            &cookie.id,
            Some(Duration::from_secs(issued.seconds.into())),
        )?;
        issued.renewed_cookie = cookie.extend(site, &catalog.settings)?;
        return Ok(Ok(issued));
    }
    // This token is not stored, since the probe checks the client's address itself.
    if !roles_by_address(site, &catalog).is_empty() {
        return Ok(Ok(issued));
    }
    Ok(Err(match () {
        () if cookies.iter().any(|cookie| cookie.live().is_some()) => Failure::InvalidOrigin,
        () if cookies.iter().any(|cookie| cookie.session.is_some()) => Failure::Expired,
        () if cookies.is_empty() => Failure::Missing,
        () => Failure::Invalid,
    }))
}

fn message(version: Version, outcome: &Result<Issued, Failure>) -> Value {
    match (version, outcome) {
        (Version::Current, Ok(Issued { token, seconds, .. })) => {
            json!({ "@context": CONTEXT, "type": "AuthAccessToken2", "accessToken": token, "expiresIn": seconds })
        }
        (Version::Current, Err(failure)) => {
            json!({ "@context": CONTEXT, "type": "AuthAccessTokenError2", "profile": failure.names().0 })
        }
        (Version::Legacy, Ok(Issued { token, seconds, .. })) => {
            json!({ "accessToken": token, "expiresIn": seconds })
        }
        (Version::Legacy, Err(failure)) => json!({ "error": failure.names().1 }),
    }
}

/// Answers a token request: with a page that posts the token to the viewer, or with JSON for an Auth 1.0
/// client that sent no `messageId`.
pub fn serve(site: &Site, version: Version) -> Result<Answer> {
    let message_id = site.request.parameter("messageId");
    let origin = site.request.parameter("origin").as_deref().and_then(Origin::parse);
    let is_for_a_page = version == Version::Current || message_id.is_some();
    if is_for_a_page && origin.is_none() {
        return page::post_message(None);
    }
    let outcome = match (version, &message_id) {
        (Version::Current, None) => Err(Failure::InvalidRequest),
        _ => issue(site, version, origin.as_ref()).unwrap_or_else(|error| {
            host::log(Level::Error, format!("no token could be issued: {error}"));
            Err(Failure::Unavailable)
        }),
    };
    let mut message = message(version, &outcome);
    let mut answer = match origin.filter(|_| is_for_a_page) {
        Some(origin) => {
            message["messageId"] = message_id.unwrap_or_default().into();
            page::post_message(Some((&message, &origin)))?
        }
        None => Answer::json(
            outcome.as_ref().map_or_else(|failure| failure.names().2, |_| 200),
            &message,
        )?,
    };
    if let Ok(Issued { renewed_cookie: Some(cookie), .. }) = outcome {
        answer = answer.with_header("set-cookie", cookie);
    }
    Ok(answer)
}
