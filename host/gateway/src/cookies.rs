//! The cookies that hold credentials: those of FOLIO's clients, and filters' own.

use http::{HeaderMap, HeaderValue, header::COOKIE};

pub const ACCESS_COOKIE: &str = "folioAccessToken";
pub const REFRESH_COOKIE: &str = "folioRefreshToken";

const FILTERS_PREFIXES: [&str; 2] = ["oribi-", "__Host-oribi-"];

fn pairs(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    let lines = headers.get_all(COOKIE).into_iter();
    lines.flat_map(|line| line.as_bytes().split(|byte| *byte == b';')).map(<[u8]>::trim_ascii)
}

fn value_in<'a>(pair: &'a [u8], name: &str) -> Option<&'a [u8]> {
    let value = pair.strip_prefix(name.as_bytes())?.strip_prefix(b"=")?;
    Some(value.strip_prefix(b"\"").and_then(|inside| inside.strip_suffix(b"\"")).unwrap_or(value))
}

/// Every value that a request has for one cookie.
pub fn cookie_values<'a>(headers: &'a HeaderMap, name: &'a str) -> impl Iterator<Item = &'a [u8]> {
    pairs(headers).filter_map(|pair| value_in(pair, name))
}

/// Removes the refresh cookie, and puts `token` in the access cookie or removes that too.
pub(crate) fn replace_tokens(headers: &mut HeaderMap, token: Option<&HeaderValue>) {
    let replacement =
        token.map(|token| [ACCESS_COOKIE.as_bytes(), b"=", token.as_bytes()].concat());
    let kept: Vec<_> = pairs(headers)
        .filter(|pair| value_in(pair, REFRESH_COOKIE).is_none())
        .filter_map(|pair| {
            value_in(pair, ACCESS_COOKIE).map_or(Some(pair), |_| replacement.as_deref())
        })
        .collect();
    set_line(headers, &kept.join(&b"; "[..]));
}

/// A browser sends them to every path of the host, and so to other tenants' modules too.
pub(crate) fn remove_filters_own(headers: &mut HeaderMap) {
    let is_own =
        |pair: &[u8]| FILTERS_PREFIXES.iter().any(|prefix| pair.starts_with(prefix.as_bytes()));
    if pairs(headers).any(is_own) {
        let kept: Vec<_> = pairs(headers).filter(|pair| !is_own(pair)).collect();
        set_line(headers, &kept.join(&b"; "[..]));
    }
}

fn set_line(headers: &mut HeaderMap, line: &[u8]) {
    match HeaderValue::from_bytes(line) {
        Ok(line) if !line.is_empty() => headers.insert(COOKIE, line),
        _ => headers.remove(COOKIE),
    };
}
