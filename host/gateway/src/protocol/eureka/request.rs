//! Sanitizes and checks a request to a Eureka tenant. What it may carry depends on whether a client or
//! a module sent it.

use http::{
    HeaderMap, HeaderName, Method,
    header::{AUTHORIZATION, CONTENT_LENGTH, COOKIE},
};
use oribi_catalog::RouteError;
use oribi_http::headers::remove_where;
use oribi_sandbox::Exchange;

use crate::protocol::{Refusal, RequestMeta, okapi, service};

const MODULE_HINT: &str = "x-okapi-module-hint";

/// Whether a header is one that sidecars send to each other. The gateway does not trust these from a
/// client, and no module gets them.
pub(super) fn is_for_sidecars(name: &HeaderName) -> bool {
    matches!(
        name.as_str(),
        "x-system-token" | "x_system_token" | "x-okapi-sidecar-signature" | MODULE_HINT
    )
}

/// Removes the headers that the sender may not set. Only a module may name a user or give a module
/// hint.
pub(crate) fn sanitize_request(exchange: &mut Exchange, meta: &mut RequestMeta) {
    let headers = &mut exchange.headers;
    if exchange.calling_module.is_some() {
        meta.module_hint =
            headers.get(MODULE_HINT).map(|hint| String::from_utf8_lossy(hint.as_bytes()).into());
        // Java modules send the text `null` when they have no token.
        exchange.token.take_if(|token| *token == "null");
    } else {
        okapi::set_user(headers, None);
        exchange.starts_chain = true;
    }
    remove_where(headers, |name| is_for_sidecars(name) || service::is_forged(name, meta));
}

/// Takes out a user's tokens, which are for their own tenant alone.
pub(crate) fn remove_credentials(headers: &mut HeaderMap) {
    headers.remove(AUTHORIZATION);
    let lines =
        Vec::from_iter(headers.get_all(COOKIE).iter().filter_map(okapi::cookies::without_tokens));
    headers.remove(COOKIE);
    headers.extend(lines.into_iter().map(|line| (COOKIE, line)));
}

/// Any web page can make a browser send its cookies, but not a header. So a request that rests on a
/// cookie reaches a module only if a header names its tenant.
pub(crate) fn check_for_module(exchange: &Exchange, meta: &RequestMeta) -> Result<(), Refusal> {
    let may_rest_on_cookie = || {
        meta.explicit_token.is_none()
            && !exchange.headers.contains_key(AUTHORIZATION)
            && (exchange.token.is_some() || exchange.headers.contains_key(COOKIE))
    };
    if meta.has_tenant_in_url
        || (!meta.names_tenant && exchange.starts_chain && may_rest_on_cookie())
    {
        return Err(RouteError::NotFound.into());
    }
    let has_length = || exchange.headers.get(CONTENT_LENGTH).is_some_and(|length| length != "0");
    if exchange.method == Method::GET && has_length() { Err(Refusal::GetWithBody) } else { Ok(()) }
}

/// The realm that a token claims to be of. The token is not verified.
pub(crate) fn realm_in_token(token: &[u8]) -> Option<String> {
    let claims = okapi::unverified_claims(token).ok()?;
    Some(claims["iss"].as_str()?.rsplit_once("/realms/")?.1.into())
}

/// The module whose tenants the request asks for, as modules ask their sidecars.
pub(crate) fn module_asked_about(exchange: &Exchange) -> Option<String> {
    let id = exchange.path.strip_prefix("/entitlements/modules/").filter(|id| !id.contains('/'))?;
    let id = percent_encoding::percent_decode_str(id).decode_utf8_lossy();
    (exchange.method == Method::GET).then(|| id.into())
}
