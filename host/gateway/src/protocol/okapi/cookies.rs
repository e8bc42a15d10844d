//! The cookies of FOLIO's clients, and which cookies a module gets.

use std::borrow::Cow;

use http::{HeaderMap, HeaderValue, header::COOKIE};
use oribi_http::{
    cookies::{join, pairs, value_in},
    credentials::{is_api_key, is_filters_cookie},
};

pub const ACCESS_COOKIE: &str = "folioAccessToken";
pub const REFRESH_COOKIE: &str = "folioRefreshToken";

pub(crate) fn is_token_cookie(name: &[u8]) -> bool {
    [ACCESS_COOKIE, REFRESH_COOKIE].iter().any(|own| own.as_bytes() == name)
}

/// Removes the refresh cookie, and puts `token` in the access cookie if there is one.
pub(crate) fn replace_tokens(headers: &mut HeaderMap, token: &HeaderValue) {
    let replacement = [ACCESS_COOKIE.as_bytes(), b"=", token.as_bytes()].concat();
    let kept = headers.get_all(COOKIE).into_iter().flat_map(pairs);
    let kept = kept.filter(|pair| value_in(pair, REFRESH_COOKIE).is_none());
    match join(kept.map(|pair| value_in(pair, ACCESS_COOKIE).map_or(pair, |_| &replacement))) {
        Some(line) => headers.insert(COOKIE, line),
        None => headers.remove(COOKIE),
    };
}

/// As [`for_module`], for Eureka's modules, which get the access token in a header only.
pub(crate) fn without_access_token(line: &HeaderValue) -> Option<HeaderValue> {
    join(
        pairs(line)
            .filter(|pair| !is_filters_cookie(pair) && value_in(pair, ACCESS_COOKIE).is_none()),
    )
}

pub(crate) fn without_tokens(line: &HeaderValue) -> Option<HeaderValue> {
    join(pairs(line).filter(|pair| {
        [ACCESS_COOKIE, REFRESH_COOKIE].iter().all(|name| value_in(pair, name).is_none())
    }))
}

/// One `Cookie` line as a module gets it, if any of it is left. Filters' own cookies are taken out,
/// since a browser sends them to every path of the host, and so to other tenants' modules too.
pub(crate) fn for_module(
    line: &HeaderValue,
    withholds_tokens: bool,
) -> Option<Cow<'_, HeaderValue>> {
    let is_unwanted = |pair: &[u8]| {
        is_filters_cookie(pair)
            || value_in(pair, ACCESS_COOKIE).is_some_and(is_api_key)
            || (withholds_tokens
                && [ACCESS_COOKIE, REFRESH_COOKIE]
                    .iter()
                    .any(|name| value_in(pair, name).is_some()))
    };
    match pairs(line).any(is_unwanted) {
        true => join(pairs(line).filter(|pair| !is_unwanted(pair))).map(Cow::Owned),
        false => Some(Cow::Borrowed(line)),
    }
}
