//! The headers that a proxy must not pass on.

use http::{HeaderMap, HeaderName, header};

/// RFC 9110 §7.6.1, and the proxy's own authentication.
#[inline]
pub fn is_hop_by_hop(name: &HeaderName) -> bool {
    matches!(
        name.as_str(),
        "connection"
            | "keep-alive"
            | "proxy-connection"
            | "te"
            | "transfer-encoding"
            | "upgrade"
            | "proxy-authenticate"
            | "proxy-authorization"
    )
}

/// Removes hop-by-hop headers, and those that `Connection` names.
pub fn remove_hop_by_hop(headers: &mut HeaderMap) {
    if !headers.keys().any(is_hop_by_hop) {
        return;
    }
    let lines = headers.get_all(header::CONNECTION).into_iter();
    let named = lines.flat_map(|value| value.as_bytes().split(|byte| *byte == b','));
    let named = named.map(<[u8]>::trim_ascii).filter(|name| *name != b"keep-alive");
    let named: Vec<_> = named.filter_map(|name| HeaderName::from_bytes(name).ok()).collect();
    headers.remove(header::CONNECTION);
    remove_where(headers, |name| is_hop_by_hop(name) || named.contains(name));
}

/// Whether a header holds a checksum of the body, which is wrong once that has been changed.
pub fn is_digest(name: &HeaderName) -> bool {
    matches!(name.as_str(), "content-digest" | "repr-digest" | "digest" | "content-md5")
}

pub fn remove_where(headers: &mut HeaderMap, is_unwanted: impl Fn(&HeaderName) -> bool) {
    let unwanted: Vec<_> = headers.keys().filter(|name| is_unwanted(name)).cloned().collect();
    for name in unwanted {
        headers.remove(name);
    }
}

/// `X-Okapi-*`, also with the underscores that CGI-style servers treat as hyphens.
#[inline]
pub fn is_okapi(name: &HeaderName) -> bool {
    matches!(
        name.as_str().as_bytes(),
        [b'x', b'-' | b'_', b'o', b'k', b'a', b'p', b'i', b'-' | b'_', ..]
    )
}
