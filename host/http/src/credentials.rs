//! Tells which headers and cookies are credentials. A filter needs a grant to see any of them.
//!
//! Some are known by their name. The others are meant for filters only, and reach no module: an API
//! key, and the headers that a tenant's filters declare. When a request enters a tenant, their values
//! are marked with `HeaderValue`'s sensitive flag.

use http::{HeaderMap, HeaderName, HeaderValue, header::Entry};

use crate::headers::is_okapi;

const API_KEY_HEADER: HeaderName = HeaderName::from_static("x-api-key");
const API_KEY_PREFIX: &[u8] = b"oribi_";
const FILTERS_COOKIE_PREFIXES: [&[u8]; 2] = [b"oribi-", b"__Host-oribi-"];

/// Whether a header of this name is a credential, whatever its value.
pub fn is_credential_name(name: &HeaderName) -> bool {
    matches!(name.as_str(), "authorization" | "proxy-authorization" | "cookie" | "set-cookie")
        || (is_okapi(name) && name.as_str().contains("token"))
}

pub fn is_credential(name: &HeaderName, value: &HeaderValue) -> bool {
    is_for_filters(value) || is_credential_name(name)
}

/// Whether a line of a request has been marked as a credential that no module may get.
#[inline]
pub fn is_for_filters(value: &HeaderValue) -> bool {
    value.is_sensitive()
}

/// Whether a `name=value` is one of the cookies that belong to filters.
pub fn is_filters_cookie(pair: &[u8]) -> bool {
    FILTERS_COOKIE_PREFIXES.iter().any(|prefix| pair.starts_with(prefix))
}

/// Whether a token is a key of `oribi-api-key`, in whichever tenant it was issued.
#[inline]
pub fn is_api_key(token: impl AsRef<[u8]>) -> bool {
    token.as_ref().starts_with(API_KEY_PREFIX)
}

/// Marks the API keys among a client's lines, and takes the mark off all others. HTTP/2 sets the
/// same mark on any line that its sender keeps out of compression.
pub fn mark_api_keys(headers: &mut HeaderMap) {
    for (name, value) in headers.iter_mut() {
        value.set_sensitive(is_api_key(&*value) && name == API_KEY_HEADER);
    }
}

/// Marks the lines of the headers that filters have declared as their credentials.
pub fn mark(headers: &mut HeaderMap, names: &[HeaderName]) {
    for name in names {
        if let Ok(Entry::Occupied(mut lines)) = headers.try_entry(name) {
            lines.iter_mut().for_each(|value| value.set_sensitive(true));
        }
    }
}

/// Removes every header of which some line is a credential.
pub fn remove_all(headers: &mut HeaderMap) {
    let lines = headers.iter().filter(|(name, value)| is_credential(name, value));
    for name in Vec::from_iter(lines.map(|(name, _)| name.clone())) {
        headers.remove(name);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_clients_own_sensitive_flag_does_not_count() {
        let mut flagged = HeaderValue::from_static("oribi_1");
        flagged.set_sensitive(true);
        let mut headers = HeaderMap::new();
        headers.append("x-other", flagged);
        headers.append(API_KEY_HEADER, HeaderValue::from_static("oribi_1"));
        mark_api_keys(&mut headers);
        assert!(is_for_filters(&headers[API_KEY_HEADER]));
        assert!(!is_for_filters(&headers["x-other"]));
    }

    #[test]
    fn named_and_declared_credentials_are_removed() {
        let mut headers = HeaderMap::new();
        for name in ["authorization", "cookie", "x_okapi_token", "x-declared", "x-okapi-tenant"] {
            headers.append(name, HeaderValue::from_static("a"));
        }
        mark(&mut headers, &[HeaderName::from_static("x-declared")]);
        remove_all(&mut headers);
        assert_eq!(Vec::from_iter(headers.keys().map(HeaderName::as_str)), ["x-okapi-tenant"]);
    }
}
