//! Host names and origins in a config. They are compared with what browsers send, byte for byte, so
//! one that is written in any other way could never match.

use url::{Host, Position, Url};

/// Why a text is not written as browsers write it.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum AddressError {
    #[error("{typed:?} would never match. Write it as {right:?}")]
    Spelling { typed: String, right: String },
    #[error("{0:?} would never match, since wildcards are not supported. List each name")]
    Wildcard(String),
    #[error("{typed:?} is not {wanted}")]
    Malformed { typed: String, wanted: &'static str },
}

/// A host's name or address, with or without a port, as it stands in a `Host` header.
pub fn check_host(typed: &str) -> Result<(), AddressError> {
    let text = typed.trim().split_once("://").map_or(typed.trim(), |(_, rest)| rest);
    // A URL forgets its scheme's default port, and a `Host` header may have any.
    let port = Url::parse(&format!("other://{text}")).ok().and_then(|url| url.port());
    let spelling = |url: &Url| {
        let name = url.host_str().unwrap_or_default().trim_end_matches('.');
        port.map_or(name.into(), |port| format!("{name}:{port}"))
    };
    check(typed, &format!("http://{text}"), "a host name such as lib.example.org", spelling)
}

/// A scheme, a host and any port, as they stand in an `Origin` header.
pub fn check_origin(typed: &str) -> Result<(), AddressError> {
    let url =
        if typed.contains("://") { typed.into() } else { format!("https://{}", typed.trim()) };
    let spelling = |url: &Url| url[..Position::AfterPort].to_owned();
    check(typed, &url, "an origin such as https://lib.example.org", spelling)
}

fn check(
    typed: &str,
    url: &str,
    wanted: &'static str,
    spelling: impl FnOnce(&Url) -> String,
) -> Result<(), AddressError> {
    if typed.contains('*') {
        return Err(AddressError::Wildcard(typed.into()));
    }
    let is_label = |label: &str| {
        !label.is_empty()
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    let is_plain = |url: &Url| match url.host() {
        _ if !url.username().is_empty() || url.password().is_some() => false,
        Some(Host::Domain(name)) => name.strip_suffix('.').unwrap_or(name).split('.').all(is_label),
        other => other.is_some(),
    };
    match Url::parse(url).ok().filter(is_plain).map(|url| spelling(&url)) {
        Some(right) if right == typed => Ok(()),
        Some(right) => Err(AddressError::Spelling { typed: typed.into(), right }),
        None => Err(AddressError::Malformed { typed: typed.into(), wanted }),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The right spelling, or the kind of error.
    fn advice(checked: Result<(), AddressError>) -> String {
        match checked {
            Ok(()) => "fine".into(),
            Err(AddressError::Spelling { right, .. }) => right,
            Err(AddressError::Wildcard(_)) => "wildcard".into(),
            Err(AddressError::Malformed { .. }) => "malformed".into(),
        }
    }

    #[test]
    fn hosts_are_written_as_clients_send_them() {
        for (typed, expected) in [
            ("lib.example.org", "fine"),
            ("my_host:80", "fine"),
            ("[::1]:8443", "fine"),
            ("192.0.2.1", "fine"),
            ("bücher.example.org", "xn--bcher-kva.example.org"),
            ("Lib.example.org. ", "lib.example.org"),
            ("https://lib.example.org:8443/", "lib.example.org:8443"),
            ("[0:0::1]", "[::1]"),
            ("*.example.org", "wildcard"),
            (".example.org", "malformed"),
            ("a.org,b.org", "malformed"),
            ("a.org:http", "malformed"),
            ("", "malformed"),
        ] {
            assert_eq!(advice(check_host(typed)), expected, "{typed}");
        }
    }

    #[test]
    fn origins_are_written_as_browsers_send_them() {
        for typed in [
            "https://lib.example.org/",
            "lib.example.org",
            "https://Lib.Example.Org",
            "https://lib.example.org:443",
            " https://lib.example.org/catalogue",
        ] {
            assert_eq!(advice(check_origin(typed)), "https://lib.example.org", "{typed}");
        }
        for (typed, expected) in [
            ("http://localhost:3000", "fine"),
            ("capacitor://localhost", "fine"),
            ("*", "wildcard"),
            ("https://joe@lib.example.org", "malformed"),
        ] {
            assert_eq!(advice(check_origin(typed)), expected, "{typed}");
        }
    }
}
