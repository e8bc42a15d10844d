//! The cookies that hold credentials: those of FOLIO's clients, and filters' own.

use http::{HeaderMap, HeaderValue};
use oribi_http::cookies::{pairs, set_pairs, value_in};

pub const ACCESS_COOKIE: &str = "folioAccessToken";
pub const REFRESH_COOKIE: &str = "folioRefreshToken";

const FILTERS_PREFIXES: [&str; 2] = ["oribi-", "__Host-oribi-"];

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
    set_pairs(headers, kept.join(&b"; "[..]));
}

/// A browser sends them to every path of the host, and so to other tenants' modules too.
pub(crate) fn remove_filters_own(headers: &mut HeaderMap) {
    let is_own =
        |pair: &[u8]| FILTERS_PREFIXES.iter().any(|prefix| pair.starts_with(prefix.as_bytes()));
    if pairs(headers).any(is_own) {
        let kept: Vec<_> = pairs(headers).filter(|pair| !is_own(pair)).collect();
        set_pairs(headers, kept.join(&b"; "[..]));
    }
}
