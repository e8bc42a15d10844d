//! The headers that a proxy must not pass on, and the values of those that it writes.

use std::net::IpAddr;

use http::{HeaderMap, HeaderName, HeaderValue, header};

/// Every response of the admin API has this header, by which its clients tell it from a backend's.
pub const ADMIN_API: HeaderName = HeaderName::from_static("x-oribi-admin-api");

/// Whether the header is hop-by-hop (RFC 9110 §7.6.1), or is for authenticating to a proxy.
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

/// Whether the header is an `X-Okapi-*`, also with other punctuation that CGI-style servers treat as
/// hyphens.
#[inline]
pub fn is_okapi(name: &HeaderName) -> bool {
    matches!(
        name.as_str().as_bytes(),
        [b'x', first, b'o', b'k', b'a', b'p', b'i', second, ..]
            if first.is_ascii_punctuation() && second.is_ascii_punctuation()
    )
}

/// Serializes a value as JSON with all other characters than ASCII escaped, which every HTTP stack
/// reads alike.
pub fn json_value(value: &impl serde::Serialize) -> HeaderValue {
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

/// Formats an IP address for a header.
pub fn address_text(peer: IpAddr) -> String {
    let IpAddr::V4(peer) = peer else { return peer.to_string() };
    // The standard formatter takes several times as long.
    let mut text = String::with_capacity("255.255.255.255.".len());
    for octet in peer.octets() {
        text.push_str(itoa::Buffer::new().format(octet));
        text.push('.');
    }
    text.pop();
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_are_written_as_usual() {
        for text in ["10.0.100.0", "255.255.255.255", "2001:db8::1"] {
            assert_eq!(address_text(text.parse().unwrap()), text);
        }
    }

    #[test]
    fn headers_that_connection_names_are_hop_by_hop_too() {
        let lines = [
            ("connection", "close, X-Private"),
            ("x-private", "1"),
            ("te", "trailers"),
            ("accept", "*/*"),
        ];
        let mut headers = HeaderMap::new();
        for (name, value) in lines {
            headers.append(name, HeaderValue::from_static(value));
        }
        remove_hop_by_hop(&mut headers);
        assert_eq!(Vec::from_iter(headers.keys().map(HeaderName::as_str)), ["accept"]);
    }

    #[test]
    fn okapis_headers_are_known_with_any_punctuation() {
        for (name, expected) in
            [("x-okapi-token", true), ("x_okapi.token", true), ("x-okapis", false)]
        {
            assert_eq!(is_okapi(&HeaderName::from_static(name)), expected, "{name}");
        }
    }

    #[test]
    fn json_in_a_header_is_ascii() {
        assert_eq!(json_value(&["ø\x7F😀"]), r#"["\u00f8\u007f\ud83d\ude00"]"#);
    }
}
