//! Okapi's protocol, which FOLIO's clients and modules speak.
//!
//! Its ways of naming a tenant and showing a token count for every request, since they are read
//! before the route, and with it the protocol, is known.

pub(crate) mod cookies;
mod cors;
pub(super) mod headers;
pub(crate) mod http_filters;
mod refusal;
mod request;
pub(crate) mod system;
mod tokens;
mod upstream;
pub(crate) mod users;

use http::{HeaderMap, HeaderValue, header::AUTHORIZATION};
use oribi_catalog::Route;
use oribi_http::{Reply, cookies::cookie_values, headers::remove_where};
use oribi_sandbox::Exchange;

use super::{Hop, Protocol, Received, Refusal};
use crate::{
    snapshot::{Settings, Tenant},
    upstream::RequestHead,
};

pub(crate) use self::{
    cors::answer_preflight,
    headers::{TENANT as TENANT_HEADER, TOKEN as TOKEN_HEADER},
    request::{bearer, read_request},
    tokens::{is_auth_modules_token, unverified_claims},
};

pub(crate) struct Okapi;

impl Protocol for Okapi {
    fn write_headers(
        &self,
        exchange: &Exchange,
        hop: &Hop,
        received: Received,
        head: &mut RequestHead,
    ) {
        upstream::write_headers(exchange, hop, received, head);
    }

    fn allow_origin(
        &self,
        settings: &Settings,
        _: Option<&Route>,
        origin: Option<HeaderValue>,
        response: &mut HeaderMap,
    ) {
        cors::allow(settings.cors_origins.as_deref(), origin, response);
    }

    fn refuse(&self, refusal: Refusal) -> Reply {
        refusal::reply_for(refusal)
    }
}

/// The id of a request for `path` that another request has caused.
pub(crate) fn subrequest_id(parent_id: &str, path: &str) -> String {
    headers::request_id(Some(parent_id), path)
}

/// The tenant that a token claims to be of. The token is not verified.
pub(crate) fn tenant_in_token(token: &[u8]) -> Result<Option<String>, Refusal> {
    Ok(tokens::unverified_claims(token)?["tenant"].as_str().map(Into::into))
}

/// If the request renews or ends a session, the token of that session. It is empty if the request
/// has none.
pub(crate) fn session_token(exchange: &Exchange) -> Option<&[u8]> {
    let path = exchange.path.as_str();
    matches!(path, "/authn/refresh" | "/authn/logout" | "/authn/logout-all").then(|| {
        let refresh_token = cookie_values(&exchange.headers, cookies::REFRESH_COOKIE).next();
        refresh_token.or(exchange.token.as_ref().map(HeaderValue::as_bytes)).unwrap_or_default()
    })
}

/// Sets `X-Okapi-Tenant` to the request's current tenant, for filters to read.
pub(crate) fn set_tenant(headers: &mut HeaderMap, tenant: &Tenant) {
    headers::set(headers, headers::TENANT, tenant.id_header.as_ref());
}

/// Sets `X-Okapi-User-Id` to the user that auth verified, replacing any that the client claimed.
pub(crate) fn set_user(headers: &mut HeaderMap, user_id: Option<&HeaderValue>) {
    headers::set(headers, headers::USER_ID, user_id);
}

/// Removes the client's credentials, and leaves `token` wherever a backend would look for one.
pub(crate) fn replace_credentials(headers: &mut HeaderMap, token: &HeaderValue) {
    headers.remove(AUTHORIZATION);
    cookies::replace_tokens(headers, token);
}

/// Removes from a response what only the gateway and its backends may see.
pub(crate) fn clean_response(
    headers: &mut HeaderMap,
    is_upstream_token: &dyn Fn(&HeaderValue) -> bool,
) {
    if !headers.keys().any(oribi_http::headers::is_okapi) {
        return;
    }
    remove_where(headers, headers::is_auth_protocol);
    // A module that echoes its request's headers must not leak the token that the gateway sent to it.
    if headers.get_all(headers::TOKEN).iter().any(is_upstream_token) {
        headers.remove(headers::TOKEN);
    }
}
