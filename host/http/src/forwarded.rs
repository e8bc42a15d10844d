//! The URL that a client asked for, and the `X-Forwarded-*` headers in which proxies pass it on.

use http::{HeaderMap, HeaderName, HeaderValue, header::HOST, uri::Authority};

pub const FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
pub const FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
pub const FORWARDED_PREFIX: HeaderName = HeaderName::from_static("x-forwarded-prefix");
pub const FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");

/// The start of the URL that a client asked for.
#[derive(Debug, Clone, Default)]
pub struct PublicUrl {
    pub is_https: bool,
    /// The host that a trusted proxy was asked for. Without one, the `Host` header counts.
    pub forwarded_host: Option<HeaderValue>,
    /// The prefix that named the tenant, and that was cut off the front of the path.
    pub prefix: Option<Box<str>>,
}

impl PublicUrl {
    /// Takes the scheme and the host from the headers of a trusted proxy.
    pub fn apply_forwarded_headers(&mut self, request: &HeaderMap) {
        // A proxy that appends to a list leaves what the client wrote in front of its own entry.
        let last = |name| {
            let line = request.get_all(name).into_iter().next_back()?;
            line.as_bytes().rsplit(|byte| *byte == b',').next().map(<[u8]>::trim_ascii)
        };
        if let Some(scheme) = last(FORWARDED_PROTO) {
            // Traefik sends `wss` for a WebSocket over TLS.
            self.is_https =
                [&b"https"[..], b"wss"].iter().any(|it| scheme.eq_ignore_ascii_case(it));
        }
        let host = last(FORWARDED_HOST).filter(|host| !host.is_empty());
        self.forwarded_host = host.and_then(|host| HeaderValue::from_bytes(host).ok());
    }

    pub fn scheme(&self) -> &'static str {
        if self.is_https { "https" } else { "http" }
    }

    pub fn host<'a>(&'a self, request: &'a HeaderMap) -> Option<&'a HeaderValue> {
        self.forwarded_host.as_ref().or_else(|| request.get(HOST))
    }

    /// The host and any port, if they are fit to stand in a URL.
    pub fn authority(&self, request: &HeaderMap) -> Option<Authority> {
        let host = self.host(request)?.as_bytes();
        let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"-._:[]".contains(byte);
        Authority::try_from(host).ok().filter(|_| host.iter().all(is_plain))
    }

    /// The scheme, the host and the tenant's prefix, such as `https://example.org/ourlib`.
    pub fn base(&self, request: &HeaderMap) -> Option<String> {
        let prefix = self.prefix.as_deref().unwrap_or_default();
        Some(format!("{}://{}{prefix}", self.scheme(), self.authority(request)?))
    }
}

/// Whether the name starts with `start`, taking any punctuation for a hyphen. CGI-style servers read
/// `_` as a hyphen, and PHP also `.`.
#[inline]
fn starts_like(name: &HeaderName, start: &str) -> bool {
    let is_alike =
        |(own, wanted): (u8, u8)| own == wanted || (wanted == b'-' && own.is_ascii_punctuation());
    name.as_str().len() >= start.len() && name.as_str().bytes().zip(start.bytes()).all(is_alike)
}

/// Whether some server would take the header for the one named `wanted`.
#[inline]
pub fn is_spelling_of(name: &HeaderName, wanted: &str) -> bool {
    name.as_str().len() == wanted.len() && starts_like(name, wanted)
}

/// Whether a backend would trust the header as a proxy's statement about the client or its request.
#[inline]
pub fn is_forwarding(name: &HeaderName) -> bool {
    let others = ["forwarded", "x-real-ip", "x-original-url", "x-rewrite-url"];
    starts_like(name, "x-forwarded-") || others.iter().any(|other| is_spelling_of(name, other))
}

/// Whether the header is an `X-Oribi-*`, in which the gateway tells a service about the tenant and the
/// caller.
#[inline]
pub fn is_oribi(name: &HeaderName) -> bool {
    starts_like(name, "x-oribi-")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn base(lines: &[(&'static str, &'static str)], is_trusted: bool) -> Option<String> {
        let mut headers = HeaderMap::new();
        lines.iter().for_each(|(name, value)| _ = headers.append(*name, value.parse().unwrap()));
        let mut url = PublicUrl { prefix: Some("/lib".into()), ..PublicUrl::default() };
        if is_trusted {
            url.apply_forwarded_headers(&headers);
        }
        url.base(&headers)
    }

    #[test]
    fn the_nearest_proxys_word_counts_if_it_is_trusted() {
        let lines = [
            ("host", "inner:9130"),
            ("x-forwarded-host", "forged.example"),
            ("x-forwarded-host", "forged.example, outer.example"),
            ("x-forwarded-proto", "http, HTTPS"),
        ];
        assert_eq!(base(&lines, true).unwrap(), "https://outer.example/lib");
        assert_eq!(base(&lines, false).unwrap(), "http://inner:9130/lib");
    }

    #[test]
    fn a_host_that_would_change_the_meaning_of_a_url_gives_none() {
        for host in ["a/b", "joe@a", "a?b", "a b", "a'b", ""] {
            assert_eq!(base(&[("host", host)], false), None, "{host}");
        }
    }
}
