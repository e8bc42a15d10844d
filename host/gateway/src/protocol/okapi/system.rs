//! The headers of the calls that the gateway makes on its own, for installs and timers.

use http::{
    HeaderMap, HeaderValue,
    header::{ACCEPT, CONTENT_TYPE},
};
use oribi_catalog::ModuleId;
use oribi_http::credentials::is_credential;
use oribi_sandbox::Needs;

use super::{headers, http_filters, refusal, upstream::permissions_value};
use crate::{protocol::AuthResult, snapshot::Tenant, upstream::Endpoint};

/// The id and the headers of a call to `path`. `cause` has those of the admin request behind it.
pub(crate) fn new_request(
    tenant: &Tenant,
    path: &str,
    cause: Option<(&str, &HeaderMap)>,
    gateway_url: &HeaderValue,
) -> (String, HeaderMap) {
    let id = headers::request_id(cause.map(|(id, _)| id), path);
    let inherited = cause.into_iter().flat_map(|(_, all)| all);
    let inherited = inherited
        .filter(|(name, value)| headers::is_passed_on(name) && !is_credential(name, value));
    let mut all: HeaderMap = inherited.map(|(name, value)| (name.clone(), value.clone())).collect();
    headers::set(&mut all, headers::TENANT, tenant.id_header.as_ref());
    headers::set_text(&mut all, headers::REQUEST_ID, &id);
    all.insert(headers::URL, gateway_url.clone());
    all.insert(ACCEPT, HeaderValue::from_static("*/*"));
    all.insert(CONTENT_TYPE, HeaderValue::from_static("application/json; charset=UTF-8"));
    (id, all)
}

/// Turns the call's headers into those of a request that asks an HTTP auth filter for a token.
pub(crate) fn ask_for_token(all: &mut HeaderMap, needs: &Needs) {
    all.insert(headers::FILTER, HeaderValue::from_static("auth"));
    http_filters::add_module_permissions(all, needs);
}

/// Reads the auth filter's reply to [`ask_for_token`]. The error says what is wrong with the reply.
pub(crate) fn read_token(
    filter: &ModuleId,
    reply: &HeaderMap,
    auth: &mut AuthResult,
) -> Result<(), String> {
    http_filters::read_auth_reply(filter, reply, auth).map_err(|error| refusal::message(&error))?;
    // Here Okapi falls back on the filter's own token, and not on `_`.
    auth.default_token =
        reply.get(headers::TOKEN).filter(|_| reply.contains_key(headers::MODULE_TOKENS)).cloned();
    Ok(())
}

pub(crate) fn add_credentials(all: &mut HeaderMap, module: &ModuleId, auth: &AuthResult) {
    headers::set(all, headers::TOKEN, auth.token_for(module, None));
    headers::set(all, headers::PERMISSIONS, permissions_value(auth).as_ref());
}

/// Tells a module the URL at which it was called.
pub(crate) fn add_own_url(all: &mut HeaderMap, instance: &Endpoint) {
    headers::set_text(all, headers::URL_TO, &instance.to_string());
}
