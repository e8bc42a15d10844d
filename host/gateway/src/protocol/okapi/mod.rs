//! Okapi's protocol, which FOLIO's clients and modules speak.

pub(crate) mod cookies;
mod cors;
mod headers;
pub(crate) mod http_filters;
mod refusal;
mod request;
pub(crate) mod system;
mod tokens;
mod upstream;
pub(crate) mod users;

use http::{HeaderMap, HeaderValue, header::AUTHORIZATION};
use oribi_http::{Reply, cookies::cookie_values, headers::remove_where};
use oribi_sandbox::Exchange;

use super::{Hop, Protocol, Received, Refusal, RequestMeta};
use crate::{
    snapshot::{Snapshot, Tenant},
    upstream::RequestHead,
};

pub(crate) use self::{
    headers::{TENANT as TENANT_HEADER, TOKEN as TOKEN_HEADER},
    tokens::is_auth_modules_token,
};

pub(crate) struct Okapi;

impl Protocol for Okapi {
    fn read_request(
        &self,
        exchange: &mut Exchange,
        snapshot: &Snapshot,
    ) -> Result<RequestMeta, Refusal> {
        request::read(exchange, snapshot)
    }

    fn subrequest_id(&self, parent_id: &str, path: &str) -> String {
        headers::request_id(Some(parent_id), path)
    }

    fn tenant_in_token(&self, token: &[u8]) -> Result<Option<String>, Refusal> {
        Ok(tokens::unverified_claims(token)?["tenant"].as_str().map(Into::into))
    }

    fn session_token<'a>(&self, exchange: &'a Exchange) -> Option<&'a [u8]> {
        let path = exchange.path.as_str();
        matches!(path, "/authn/refresh" | "/authn/logout" | "/authn/logout-all").then(|| {
            let refresh_token = cookie_values(&exchange.headers, cookies::REFRESH_COOKIE).next();
            refresh_token.or(exchange.token.as_ref().map(HeaderValue::as_bytes)).unwrap_or_default()
        })
    }

    fn set_tenant(&self, headers: &mut HeaderMap, tenant: &Tenant) {
        headers::set(headers, headers::TENANT, tenant.id_header.as_ref());
    }

    fn set_user(&self, headers: &mut HeaderMap, user_id: Option<&HeaderValue>) {
        headers::set(headers, headers::USER_ID, user_id);
    }

    fn replace_credentials(&self, headers: &mut HeaderMap, token: &HeaderValue) {
        headers.remove(AUTHORIZATION);
        cookies::replace_tokens(headers, token);
    }

    fn write_headers(
        &self,
        exchange: &Exchange,
        hop: &Hop,
        received: Received,
        head: &mut RequestHead,
    ) {
        upstream::write_headers(exchange, hop, received, head);
    }

    fn clean_response(
        &self,
        headers: &mut HeaderMap,
        is_upstream_token: &dyn Fn(&HeaderValue) -> bool,
    ) {
        if !headers.keys().any(oribi_http::headers::is_okapi) {
            return;
        }
        remove_where(headers, headers::is_auth_protocol);
        // A module that echoes its request's headers must not leak the token that it was lent.
        if headers.get_all(headers::TOKEN).iter().any(is_upstream_token) {
            headers.remove(headers::TOKEN);
        }
    }

    fn answer_preflight(&self) -> Reply {
        cors::preflight()
    }

    fn allow_origin(&self, origin: Option<HeaderValue>, response: &mut HeaderMap) {
        cors::allow(origin, response);
    }

    fn refuse(&self, refusal: Refusal) -> Reply {
        refusal::reply_for(refusal)
    }
}
