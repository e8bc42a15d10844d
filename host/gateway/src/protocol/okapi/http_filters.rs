//! What Okapi tells a module that is an HTTP filter, and what it reads from the module's reply.

use std::{collections::BTreeMap, fmt::Display, time::Duration};

use http::{HeaderMap, HeaderValue, StatusCode, header};
use oribi_catalog::{ModuleId, Phase};
use oribi_http::{credentials::is_credential_name, headers::json_value};
use oribi_sandbox::{CallerKind, Exchange, Needs};

use super::headers;
use crate::protocol::{AuthResult, Hop, Refusal, Responder};

pub(super) fn add_filter_headers(
    all: &mut HeaderMap,
    phase: Phase,
    exchange: &Exchange,
    hop: &Hop,
) {
    let filter = format!("{} {}", phase.as_str(), hop.step.entry().pattern_or_path());
    headers::set_text(all, headers::FILTER, &filter);
    match hop.needs.filter(|_| hop.step.is_auth_filter()) {
        Some(needs) => add_needs(all, needs, exchange),
        None => add_response_so_far(all, phase, exchange, hop.responder),
    }
}

/// Tells an auth filter what it is to decide.
fn add_needs(all: &mut HeaderMap, needs: &Needs, exchange: &Exchange) {
    // An HTTP auth filter could not know a Wasm filter's grants, which the host has checked.
    let is_service =
        exchange.caller.as_ref().is_some_and(|caller| caller.kind == CallerKind::Service);
    let required = if is_service { &[] } else { &needs.required[..] };
    for (name, permissions) in
        [(headers::PERMISSIONS_REQUIRED, required), (headers::PERMISSIONS_DESIRED, &needs.desired)]
    {
        if !permissions.is_empty() {
            headers::set_text(all, name, &permissions.join(","));
        }
    }
    add_module_permissions(all, needs);
    if !needs.extra.is_empty() {
        all.insert(headers::EXTRA_PERMISSIONS, json_value(&needs.extra));
    }
}

pub(super) fn add_module_permissions(all: &mut HeaderMap, needs: &Needs) {
    let by_module: BTreeMap<_, _> =
        needs.module_permissions.iter().map(|(module, names)| (module, names)).collect();
    all.insert(headers::MODULE_PERMISSIONS, json_value(&by_module));
}

/// Tells a `pre` or `post` filter the status of the response so far, and a `post` filter its headers.
fn add_response_so_far(
    all: &mut HeaderMap,
    phase: Phase,
    exchange: &Exchange,
    responder: Option<Responder>,
) {
    let (result, dump) = match (phase, responder) {
        (Phase::Pre, Some(Responder::Auth)) => (headers::AUTH_RESULT, None),
        (Phase::Post, Some(Responder::Auth)) => (headers::AUTH_RESULT, Some(headers::AUTH_HEADERS)),
        (Phase::Post, Some(_)) => (headers::HANDLER_RESULT, Some(headers::HANDLER_HEADERS)),
        _ => return,
    };
    let response = &exchange.response;
    all.insert(result, response.status.as_u16().into());
    if let Some(dump) = dump {
        let lines = response
            .headers
            .iter()
            .filter(|(name, _)| !is_credential_name(name) && !name.as_str().contains("token"));
        let lines: BTreeMap<_, _> = lines
            .map(|(name, value)| (name.as_str(), String::from_utf8_lossy(value.as_bytes())))
            .collect();
        all.insert(dump, json_value(&lines));
    }
}

/// Takes in the tokens, permissions and user of an auth filter's reply, also if that is a refusal.
pub(crate) fn read_auth_reply(
    module: &ModuleId,
    reply: &HeaderMap,
    auth: &mut AuthResult,
) -> Result<(), Refusal> {
    if let Some(tokens) = reply.get(headers::MODULE_TOKENS) {
        let tokens = serde_json::from_slice::<BTreeMap<String, Option<String>>>(tokens.as_bytes());
        let tokens = tokens.ok().map(|tokens| {
            tokens.into_iter().map(|(module, token)| (module, token.unwrap_or_default()))
        });
        tokens
            .and_then(|tokens| auth.add_tokens(tokens))
            .ok_or_else(|| Refusal::Malformed(module.clone(), "X-Okapi-Module-Tokens"))?;
    }
    if let Some(permissions) = reply.get(headers::PERMISSIONS) {
        match serde_json::from_slice(permissions.as_bytes()) {
            Ok(names) => auth.add_held(names),
            // Okapi relays whatever the filter wrote.
            Err(_) => auth.unparsed_permissions = Some(permissions.clone()),
        }
    }
    if let Some(user_id) = reply.get(headers::USER_ID) {
        auth.user_id = Some(user_id.clone());
    }
    Ok(())
}

/// The tenant that a switch filter's reply proposes.
pub(crate) fn proposed_tenant(reply: &HeaderMap) -> Option<&str> {
    reply.get(headers::TENANT)?.to_str().ok()
}

/// Whether a module's reply says that no further module is to be called.
pub(crate) fn asks_to_stop(reply: &HeaderMap) -> bool {
    reply.contains_key(headers::STOP)
}

/// Copies a reply's `X-` headers, and the type of its body, into the request for the next step.
pub(crate) fn pass_headers_on(reply: &HeaderMap, gives_body: bool, request: &mut HeaderMap) {
    for name in reply.keys().filter(|name| headers::is_passed_on(name)) {
        request.insert(name, reply[name].clone());
    }
    if gives_body {
        headers::set(request, header::CONTENT_TYPE, reply.get(header::CONTENT_TYPE));
    }
}

/// One value of `X-Okapi-Trace`, which tells the client about one call to a module.
pub(crate) fn trace_line(
    exchange: &Exchange,
    module: &ModuleId,
    url: impl Display,
    status: StatusCode,
    time: Duration,
) -> Option<HeaderValue> {
    let (method, status, time) = (&exchange.method, status.as_u16(), time.as_micros());
    let query = if exchange.query.is_some() { ".." } else { "" };
    format!("{method} {module} {url}{query} : {status} {time}us").try_into().ok()
}

pub(crate) fn add_trace_lines(response: &mut HeaderMap, lines: Vec<HeaderValue>) {
    for line in lines {
        response.append(headers::TRACE, line);
    }
}
