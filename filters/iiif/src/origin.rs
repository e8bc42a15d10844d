//! Parses and compares web origins, such as the one that a viewer sends in its `origin` parameter.

use oribi_sdk::prelude::*;

const MAX_ORIGIN_BYTES: usize = 300;

/// A scheme, host and port, as a browser would write them. It needs no escaping anywhere.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Origin(String);

impl Origin {
    pub fn parse(text: &str) -> Option<Self> {
        let lower = text.strip_suffix('/').unwrap_or(text).to_ascii_lowercase();
        let (authority, default_port) = match lower.split_once("://")? {
            ("http", authority) => (authority, ":80"),
            ("https", authority) => (authority, ":443"),
            _ => return None,
        };
        let (host, port) = split_port(authority);
        let is_name = |byte: u8| byte.is_ascii_alphanumeric() || b"-._".contains(&byte);
        let is_host = match host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
            Some(address) => address.parse::<std::net::Ipv6Addr>().is_ok(),
            None => !host.is_empty() && host.bytes().all(is_name),
        };
        let is_port = port.is_none_or(|port| !port.starts_with('+') && port.parse::<u16>().is_ok());
        (is_host && is_port && lower.len() <= MAX_ORIGIN_BYTES)
            .then(|| Self(lower.strip_suffix(default_port).unwrap_or(&lower).into()))
    }

    pub fn authority(&self) -> &str {
        self.0.split_once("://").map_or("", |(_, authority)| authority)
    }

    /// Whether a `Host` header means this origin. A default port is the same as none.
    pub fn is_named_by(&self, host: &str) -> bool {
        let scheme = self.0.split_once("://").map_or("", |(scheme, _)| scheme);
        Self::parse(&format!("{scheme}://{host}")).as_ref() == Some(self)
    }

    pub fn host(&self) -> &str {
        split_port(self.authority()).0
    }

    /// Whether the host is `domain` or below it, by whole labels.
    pub fn is_within(&self, domain: &str) -> bool {
        self.host()
            .strip_suffix(domain)
            .is_some_and(|before| before.is_empty() || before.ends_with('.'))
    }

    /// Whether the origin is HTTPS or on loopback, so that its traffic cannot be read on the network.
    pub fn is_secure(&self) -> bool {
        let address = self.host().trim_matches(['[', ']']).parse::<std::net::IpAddr>();
        self.0.starts_with("https:")
            || self.is_within("localhost")
            || address.is_ok_and(|address| address.is_loopback())
    }

    /// The origin of a URL, and what follows it.
    pub fn of_url(url: &str) -> Option<(Self, &str)> {
        let end = url.match_indices('/').nth(2).map_or(url.len(), |(slash, _)| slash);
        Some((Self::parse(&url[..end])?, &url[end..]))
    }
}

fn split_port(authority: &str) -> (&str, Option<&str>) {
    match authority.rsplit_once(':') {
        Some((host, port)) if !port.ends_with(']') => (host, Some(port)),
        _ => (authority, None),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_origin_loses_its_case_its_default_port_and_a_final_slash() {
        assert_eq!(Origin::parse("HTTPS://A.example:443/").unwrap().0, "https://a.example");
        assert_eq!(Origin::parse("http://[::1]:443").unwrap().0, "http://[::1]:443");
    }

    #[test]
    fn only_a_scheme_a_host_and_a_port_make_an_origin() {
        for text in
            ["*", "null", "ftp://a", "https://", "https://a/b", "https://u@a", "https://a:+1"]
        {
            assert!(Origin::parse(text).is_none(), "{text}");
        }
    }

    #[test]
    fn a_domain_is_matched_by_whole_labels() {
        let is_within = |text| Origin::parse(text).unwrap().is_within("lib.example");
        let origins = ["https://lib.example", "https://a.lib.example:8", "https://notlib.example"];
        assert_eq!(origins.map(is_within), [true, true, false]);
    }
}
