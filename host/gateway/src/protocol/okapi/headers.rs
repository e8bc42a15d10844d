//! Okapi's headers, and who may set them.

use http::{HeaderMap, HeaderName, HeaderValue};
use oribi_http::headers::is_okapi;

macro_rules! okapi_headers {
    ($($constant:ident $suffix:literal)*) => {
        $(pub const $constant: HeaderName = HeaderName::from_static(concat!("x-okapi-", $suffix));)*
    };
}

okapi_headers! {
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

/// Whether a header is only for the exchange between the gateway and an auth filter.
pub fn is_auth_protocol(name: &HeaderName) -> bool {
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

/// Whether only the host may set a header. Spellings with `_` count too, since some servers treat them
/// as the real header.
pub fn is_internal(name: &HeaderName) -> bool {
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

/// Whether one of Okapi's headers in the request goes to a module as it is. Only an auth filter
/// gets the user id that the client claims, and its second token.
pub fn is_sent_upstream(name: &HeaderName, is_for_auth: bool) -> bool {
    match suffix(name) {
        Some("tenant" | "token" | "request-id") => false,
        Some("user-id" | "additional-token") => is_for_auth,
        _ => !is_internal(name),
    }
}

/// Sets a header, or removes it if there is no value.
pub fn set(headers: &mut HeaderMap, name: HeaderName, value: Option<&HeaderValue>) {
    match value {
        Some(value) => headers.insert(name, value.clone()),
        None => headers.remove(name),
    };
}

/// Sets a header, or removes it if `text` is not a valid header value.
pub fn set_text(headers: &mut HeaderMap, name: HeaderName, text: &str) {
    set(headers, name, HeaderValue::from_str(text).ok().as_ref());
}

/// Extends a request id as Okapi does: `123456/users`, or `123456/users;654321/perms`.
pub fn request_id(parent: Option<&str>, path: &str) -> String {
    const MAX_SEGMENT_BYTES: usize = 64;
    let path = path.strip_prefix("/_/").or(path.strip_prefix('/')).unwrap_or_default();
    let segment = path.split('/').next().unwrap_or_default();
    let (parent, separator) = parent.map_or(("", ""), |parent| (parent, ";"));
    // The leading 1 keeps the zeros of the six digits after it.
    let mut number = itoa::Buffer::new();
    let digits = &number.format(fastrand::u32(1_000_000..2_000_000))[1..];
    [parent, separator, digits, "/", &segment[..segment.floor_char_boundary(MAX_SEGMENT_BYTES)]]
        .concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_id_has_six_digits_and_the_first_segment() {
        for (parent, path, expected) in
            [(None, "/users/1", "######/users"), (Some("a/b"), "/_/proxy/x", "a/b;######/proxy")]
        {
            assert_eq!(
                request_id(parent, path).replace(|c: char| c.is_ascii_digit(), "#"),
                expected
            );
        }
    }

    #[test]
    fn only_an_auth_filter_gets_the_user_that_a_client_claims() {
        assert!(is_sent_upstream(&USER_ID, true));
        assert!(!is_sent_upstream(&USER_ID, false));
    }

    #[test]
    fn a_filters_reply_cannot_pass_on_an_identity_in_any_spelling() {
        for name in
            [TENANT, TOKEN, USER_ID, PERMISSIONS, HeaderName::from_static("x-okapi_user_id")]
        {
            assert!(!is_passed_on(&name), "{name}");
        }
        assert!(is_passed_on(&HeaderName::from_static("x-custom")));
    }
}
