//! The headers that modules get.

use http::{
    HeaderMap, HeaderValue,
    header::{AUTHORIZATION, COOKIE},
};
use oribi_http::{
    credentials::{is_api_key, is_for_filters},
    headers::{address_text, is_okapi, json_value},
};
use oribi_sandbox::Exchange;

use super::{cookies, headers, http_filters};
use crate::{
    protocol::{AuthResult, Hop, Received, Responder},
    upstream::RequestHead,
};

pub(super) fn write_headers(
    exchange: &Exchange,
    hop: &Hop,
    received: Received,
    head: &mut RequestHead,
) {
    let Hop { tenant, step, auth, .. } = *hop;
    let is_for_auth = step.is_auth_filter();
    // Until auth has granted the request, the credential may be a long-lived secret, such as an API
    // key.
    let is_withheld = (hop.responder == Some(Responder::Auth) || step.is_switch_filter)
        && tenant.has_wasm_auth()
        && !is_for_auth;
    for (name, value) in &exchange.headers {
        match *name {
            AUTHORIZATION => {}
            _ if is_for_filters(value) => {}
            COOKIE => {
                cookies::for_module(value, is_withheld).inspect(|line| head.add(name, line));
            }
            _ if is_okapi(name) && !headers::is_sent_upstream(name, is_for_auth) => {}
            _ => head.add(name, value),
        }
    }
    head.add_bytes(&headers::REQUEST_ID, exchange.id.as_bytes());
    head.add_bytes(&headers::REQUEST_IP, address_text(exchange.peer).as_bytes());
    head.add_bytes(&headers::REQUEST_METHOD, exchange.method.as_str().as_bytes());
    head.add_bytes(
        &headers::REQUEST_TIMESTAMP,
        itoa::Buffer::new().format(received.time_ms).as_bytes(),
    );
    let mut add = |name, value: Option<&HeaderValue>| value.map(|value| head.add(&name, value));
    add(headers::URL, Some(received.gateway_url));
    add(headers::TENANT, tenant.id_header.as_ref());
    add(headers::MATCH_PATH_PATTERN, step.pattern.as_ref());
    if is_for_auth {
        add(headers::TOKEN, exchange.token.as_ref());
    } else {
        let callers = exchange.token.as_ref().filter(|token| !is_withheld && !is_api_key(token));
        add(headers::TOKEN, auth.token_for(step.module(), callers));
        add(headers::USER_ID, auth.user_id.as_ref());
        add(headers::PERMISSIONS, permissions_value(auth).as_ref());
    }
    if let Some(phase) = step.entry().phase {
        let mut for_filter = HeaderMap::new();
        http_filters::add_filter_headers(&mut for_filter, phase, exchange, hop);
        for_filter.iter().for_each(|(name, value)| head.add(name, value));
    }
}

pub(super) fn permissions_value(auth: &AuthResult) -> Option<HeaderValue> {
    auth.unparsed_permissions.clone().or_else(|| auth.held.as_ref().map(json_value))
}
