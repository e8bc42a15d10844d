//! What changes about a request once it is known to be for a service.

use http::{HeaderMap, HeaderName, header::AUTHORIZATION};
use oribi_http::{
    forwarded::{FORWARDED_FOR, is_forwarding, is_oribi, is_spelling_of},
    headers::remove_where,
};
use oribi_sandbox::Exchange;

use crate::protocol::{Refusal, RequestMeta};

/// Many frameworks run a POST as the method that one of these names.
const METHOD_OVERRIDES: [&str; 3] =
    ["x-http-method-override", "x-http-method", "x-method-override"];

/// Whether a header may be set only by the gateway or a trusted proxy. `X-Forwarded-For` is kept for
/// filters, some of which have their own list of trusted proxies.
pub(crate) fn is_forged(name: &HeaderName, meta: &RequestMeta) -> bool {
    let is_believed = meta.is_from_trusted_proxy || name == FORWARDED_FOR;
    let is_misspelt = || name.as_str().contains(|it: char| it != '-' && it.is_ascii_punctuation());
    is_oribi(name) || (is_forwarding(name) && (!is_believed || is_misspelt()))
}

/// Removes the headers that a client may not send to a service. This runs before the tenant's filters,
/// so that they are not deceived either, and may set such headers themselves.
pub(crate) fn sanitize_request(exchange: &mut Exchange, meta: &RequestMeta) {
    remove_where(&mut exchange.headers, |name| is_forged(name, meta));

    // Okapi takes all of an `Authorization` for a token. For a service, only `Bearer` holds one.
    let has_other_scheme = meta.explicit_token.is_none()
        && exchange.token.is_some()
        && exchange.token.as_ref() == exchange.headers.get(AUTHORIZATION);
    if has_other_scheme && exchange.switch.is_none() {
        exchange.token = None;
    }
}

/// The method that a service may run the request as, in place of its real one.
pub(crate) fn overriding_method(request: &HeaderMap) -> Result<Option<&str>, Refusal> {
    let is_override =
        |name: &HeaderName| METHOD_OVERRIDES.iter().any(|it| is_spelling_of(name, it));
    let mut lines = request.iter().filter(|(name, _)| is_override(name)).map(|(_, line)| line);
    let Some(first) = lines.next() else { return Ok(None) };
    let method = first.to_str().ok().filter(|it| !it.contains(',') && lines.all(|it| it == first));
    method.map(Some).ok_or(Refusal::SeveralMethods)
}

/// Refuses a user name that a header cannot hold exactly. A server would trim spaces from the value,
/// and so take the caller for another user.
pub(crate) fn check_user_name(exchange: &Exchange) -> Result<(), Refusal> {
    let name = exchange.caller.as_ref().map_or("", |caller| &caller.subject);
    let is_fit = name.trim().len() == name.len() && !name.contains(char::is_control);
    if is_fit { Ok(()) } else { Err(Refusal::InvalidUserName) }
}
