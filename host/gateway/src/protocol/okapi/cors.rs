//! CORS as Okapi does it: with credentials, and for any origin unless `--cors-origins` lists some.

use http::{HeaderMap, HeaderValue, StatusCode, header::*};
use oribi_http::Reply;

const METHODS: &str = "PUT,PATCH,DELETE,GET,POST";
const ALLOWED: &str = "Content-Type,X-Okapi-Tenant,X-Okapi-Token,Authorization,X-Okapi-Request-Id,X-Okapi-Module-Id,Credentials";
const EXPOSED: &str = "Location,X-Okapi-Trace,X-Okapi-Token,Authorization,X-Okapi-Request-Id,X-Okapi-Module-Id,Credentials";

pub fn answer_preflight() -> Reply {
    let lines = [
        (ACCESS_CONTROL_ALLOW_METHODS, METHODS),
        (ACCESS_CONTROL_ALLOW_HEADERS, ALLOWED),
        (ACCESS_CONTROL_MAX_AGE, "7200"),
    ];
    let headers =
        lines.into_iter().map(|(name, value)| (name, HeaderValue::from_static(value))).collect();
    Reply { headers, ..Reply::empty(StatusCode::NO_CONTENT) }
}

pub fn allow(listed: Option<&[String]>, origin: Option<HeaderValue>, response: &mut HeaderMap) {
    // A cache must not give an answer without these headers to a page that needs them.
    response.append(VARY, const { HeaderValue::from_static("origin") });
    let Some(origin) = origin else { return };
    if listed.is_some_and(|listed| !listed.iter().any(|allowed| *allowed == origin)) {
        // Some modules allow every origin by themselves.
        response.remove(ACCESS_CONTROL_ALLOW_ORIGIN);
        return;
    }
    response.insert(ACCESS_CONTROL_ALLOW_ORIGIN, origin);
    response.insert(ACCESS_CONTROL_ALLOW_CREDENTIALS, const { HeaderValue::from_static("true") });
    response.append(ACCESS_CONTROL_EXPOSE_HEADERS, const { HeaderValue::from_static(EXPOSED) });
}
