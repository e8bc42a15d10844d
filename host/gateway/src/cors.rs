//! CORS as Okapi does it: any origin, with credentials.

use http::{HeaderMap, HeaderValue, Method, StatusCode, header::*};
use oribi_http::Reply;
use oribi_sandbox::Exchange;

const METHODS: &str = "PUT,PATCH,DELETE,GET,POST";
const ALLOWED: &str = "Content-Type,X-Okapi-Tenant,X-Okapi-Token,Authorization,X-Okapi-Request-Id,X-Okapi-Module-Id,Credentials";
const EXPOSED: &str = "Location,X-Okapi-Trace,X-Okapi-Token,Authorization,X-Okapi-Request-Id,X-Okapi-Module-Id,Credentials";

/// The method that a preflight asks about, if the request is one.
pub fn preflight_method(request: &Exchange) -> Option<&str> {
    let is_preflight = request.method == Method::OPTIONS && request.headers.contains_key(ORIGIN);
    is_preflight.then(|| request.headers.get(ACCESS_CONTROL_REQUEST_METHOD)?.to_str().ok())?
}

pub fn preflight() -> Reply {
    let lines = [
        (ACCESS_CONTROL_ALLOW_METHODS, METHODS),
        (ACCESS_CONTROL_ALLOW_HEADERS, ALLOWED),
        (ACCESS_CONTROL_MAX_AGE, "7200"),
    ];
    let headers =
        lines.into_iter().map(|(name, value)| (name, HeaderValue::from_static(value))).collect();
    Reply { headers, ..Reply::empty(StatusCode::NO_CONTENT) }
}

pub fn allow(origin: HeaderValue, response: &mut HeaderMap) {
    response.insert(ACCESS_CONTROL_ALLOW_ORIGIN, origin);
    response.insert(ACCESS_CONTROL_ALLOW_CREDENTIALS, HeaderValue::from_static("true"));
    response.append(ACCESS_CONTROL_EXPOSE_HEADERS, HeaderValue::from_static(EXPOSED));
    response.append(VARY, HeaderValue::from_static("origin"));
}

/// For a filter's public paths: any page may read the answer, but none with the user's cookies.
pub fn allow_anyone(response: &mut HeaderMap) {
    response.insert(ACCESS_CONTROL_ALLOW_ORIGIN, HeaderValue::from_static("*"));
    response.remove(ACCESS_CONTROL_ALLOW_CREDENTIALS);
    if response.contains_key(ACCESS_CONTROL_ALLOW_HEADERS) {
        response.append(ACCESS_CONTROL_ALLOW_HEADERS, HeaderValue::from_static("*"));
    }
}
