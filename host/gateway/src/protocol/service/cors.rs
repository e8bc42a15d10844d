//! CORS for a service that has the setting `cors`. The gateway then handles CORS in the service's
//! place.

use http::{HeaderMap, HeaderValue, StatusCode, header::*};
use oribi_catalog::{Cors, Route};
use oribi_http::{Reply, headers::remove_where};

use crate::protocol::Refusal;

const DEFAULT_MAX_AGE_SECONDS: u32 = 600;

pub(crate) fn of(route: &Route) -> Option<&Cors> {
    route.of_service.as_ref()?.service.cors.as_ref()
}

fn is_for_all(cors: &Cors) -> bool {
    cors.origins == ["*"]
}

pub(crate) fn admits(cors: &Cors, origin: &HeaderValue) -> bool {
    is_for_all(cors) || cors.origins.iter().any(|listed| listed == origin)
}

fn list_value(words: &[String]) -> Option<HeaderValue> {
    HeaderValue::try_from(words.join(", ")).ok().filter(|value| !value.is_empty())
}

/// Answers a preflight with the configured methods and headers, which the browser then checks. If a
/// list is not configured, the requested value is echoed.
pub(crate) fn answer_preflight(cors: &Cors, request: &HeaderMap) -> Result<Reply, Refusal> {
    if !request.get(ORIGIN).is_some_and(|origin| admits(cors, origin)) {
        return Err(Refusal::OriginNotAllowed);
    }
    let mut reply = Reply::empty(StatusCode::NO_CONTENT);
    for (listed, asked, allowed) in [
        (&cors.methods, ACCESS_CONTROL_REQUEST_METHOD, ACCESS_CONTROL_ALLOW_METHODS),
        (&cors.headers, ACCESS_CONTROL_REQUEST_HEADERS, ACCESS_CONTROL_ALLOW_HEADERS),
    ] {
        let value =
            listed.as_ref().map_or_else(|| request.get(&asked).cloned(), |it| list_value(it));
        reply.headers.extend(value.map(|value| (allowed, value)));
        reply.headers.append(VARY, asked.into());
    }
    let max_age = cors.max_age.unwrap_or(DEFAULT_MAX_AGE_SECONDS);
    reply.headers.insert(ACCESS_CONTROL_MAX_AGE, max_age.into());
    Ok(reply)
}

pub(super) fn allow(cors: &Cors, origin: Option<HeaderValue>, response: &mut HeaderMap) {
    // What the service itself allows must not add to the setting.
    remove_where(response, |name| {
        matches!(name, &ACCESS_CONTROL_ALLOW_ORIGIN | &ACCESS_CONTROL_ALLOW_CREDENTIALS)
    });
    let allowed = if is_for_all(cors) {
        Some(HeaderValue::from_static("*"))
    } else {
        response.append(VARY, HeaderValue::from_static("origin"));
        origin.filter(|origin| admits(cors, origin))
    };
    let Some(allowed) = allowed else { return };
    response.insert(ACCESS_CONTROL_ALLOW_ORIGIN, allowed);
    if cors.credentials {
        response.insert(ACCESS_CONTROL_ALLOW_CREDENTIALS, HeaderValue::from_static("true"));
    }
    if let Some(names) = list_value(&cors.expose_headers) {
        response.append(ACCESS_CONTROL_EXPOSE_HEADERS, names);
    }
}
