//! Okapi's headers, and who may set them.

use http::{HeaderMap, HeaderName, HeaderValue};
use oribi_http::headers::{is_okapi, remove_where};

macro_rules! okapi_headers {
    ($($constant:ident $suffix:literal)*) => {
        $(pub const $constant: HeaderName = HeaderName::from_static(concat!("x-okapi-", $suffix));)*
    };
}

okapi_headers! {
    ADDITIONAL_TOKEN "additional-token"
    AUTH_HEADERS "auth-headers"
    AUTH_RESULT "auth-result"
    EXTRA_PERMISSIONS "extra-permissions"
    FILTER "filter"
    HANDLER_HEADERS "handler-headers"
    HANDLER_RESULT "handler-result"
    MATCH_PATH_PATTERN "match-path-pattern"
    MODULE_ID "module-id"
    MODULE_PERMISSIONS "module-permissions"
    MODULE_TOKENS "module-tokens"
    PERMISSIONS "permissions"
    PERMISSIONS_DESIRED "permissions-desired"
    PERMISSIONS_REQUIRED "permissions-required"
    REQUEST_ID "request-id"
    REQUEST_IP "request-ip"
    REQUEST_METHOD "request-method"
    REQUEST_TIMESTAMP "request-timestamp"
    STOP "stop"
    TENANT "tenant"
    TOKEN "token"
    TRACE "trace"
    URL "url"
    URL_TO "url-to"
    USER_ID "user-id"
}

fn suffix(name: &HeaderName) -> Option<&str> {
    name.as_str().strip_prefix("x-okapi-")
}

/// Passed between the gateway and an auth filter, and seen by nobody else.
fn is_auth_protocol(name: &HeaderName) -> bool {
    matches!(
        suffix(name),
        Some(
            "module-tokens"
                | "module-permissions"
                | "permissions-required"
                | "permissions-desired"
                | "extra-permissions"
                | "filter"
        )
    )
}

/// Set by the host alone. Spellings with `_` count, as some servers take them for the real one.
fn is_internal(name: &HeaderName) -> bool {
    is_okapi(name)
        && (name.as_str().contains('_')
            || is_auth_protocol(name)
            || matches!(
                suffix(name),
                Some(
                    "permissions"
                        | "auth-result"
                        | "auth-headers"
                        | "handler-result"
                        | "handler-headers"
                        | "match-path-pattern"
                        | "request-ip"
                        | "request-method"
                        | "request-timestamp"
                        | "url"
                        | "url-to"
                        | "stop"
                )
            ))
}

/// Whether a header goes on from one step's reply, or an admin request, to the next request.
pub fn is_passed_on(name: &HeaderName) -> bool {
    name.as_str().starts_with("x-")
        && !is_internal(name)
        && !matches!(
            suffix(name),
            Some("tenant" | "token" | "additional-token" | "user-id" | "request-id" | "module-id")
        )
}

pub fn remove_internal(headers: &mut HeaderMap) {
    remove_where(headers, is_internal);
}

pub fn remove_auth_protocol(headers: &mut HeaderMap) {
    remove_where(headers, is_auth_protocol);
}

/// Sets a header, or removes it if `text` could not stand in one.
pub fn set(headers: &mut HeaderMap, name: HeaderName, text: &str) {
    match HeaderValue::from_str(text) {
        Ok(value) => headers.insert(name, value),
        Err(_) => headers.remove(name),
    };
}

/// JSON in ASCII, which every HTTP stack reads alike.
pub fn json(value: &impl serde::Serialize) -> HeaderValue {
    let mut text = serde_json::to_string(value).unwrap_or_default();
    if text.bytes().any(|byte| byte >= 0x7F) {
        let escape = |unit: u16| {
            char::from_u32(unit.into())
                .filter(|c| *c < '\x7F')
                .map_or_else(|| format!("\\u{unit:04x}"), Into::into)
        };
        text = text.encode_utf16().map(escape).collect();
    }
    HeaderValue::try_from(text).unwrap_or(HeaderValue::from_static("null"))
}

/// Extends a request id as Okapi does: `123456/users`, or `123456/users;654321/perms`.
pub fn request_id(parent: Option<&str>, path: &str) -> String {
    const MAX_SEGMENT_BYTES: usize = 64;
    let path = path.strip_prefix("/_/").or(path.strip_prefix('/')).unwrap_or_default();
    let segment = path.split('/').next().unwrap_or_default();
    let (parent, separator) = parent.map_or(("", ""), |parent| (parent, ";"));
    format!(
        "{parent}{separator}{:06}/{}",
        fastrand::u32(..1_000_000),
        &segment[..segment.floor_char_boundary(MAX_SEGMENT_BYTES)]
    )
}
