//! The headers that modules get.

use http::{HeaderMap, HeaderValue, Method, header::AUTHORIZATION};
use oribi_http::headers::is_okapi;
use oribi_sandbox::Exchange;

use super::{cookies, headers, http_filters};
use crate::protocol::{AuthResult, Hop, Received, Responder};

/// How many headers the gateway adds to a usual request.
const OWN_HEADERS: usize = 10;

pub(super) fn headers_for(exchange: &Exchange, hop: &Hop, received: Received) -> HeaderMap {
    let Hop { tenant, step, auth, .. } = *hop;
    let is_for_auth = step.is_auth_filter();
    let mut all = HeaderMap::with_capacity(exchange.headers.len() + OWN_HEADERS);
    for (name, value) in &exchange.headers {
        let is_dropped = match name {
            _ if is_okapi(name) => !headers::is_sent_upstream(name, is_for_auth),
            _ => name == AUTHORIZATION,
        };
        if !is_dropped {
            all.append(name.clone(), value.clone());
        }
    }
    cookies::remove_filters_own(&mut all);
    let mut add = |name, value: Option<HeaderValue>| value.map(|value| all.append(name, value));
    add(headers::URL, Some(received.gateway_url.clone()));
    add(headers::TENANT, tenant.id_header.clone());
    add(headers::REQUEST_ID, HeaderValue::from_str(&exchange.id).ok());
    add(headers::REQUEST_IP, headers::address(exchange.peer));
    add(headers::REQUEST_METHOD, method_value(&exchange.method));
    add(headers::REQUEST_TIMESTAMP, Some(received.time_ms.into()));
    add(headers::MATCH_PATH_PATTERN, step.pattern.clone());

    if is_for_auth {
        add(headers::TOKEN, exchange.token.clone());
    } else {
        // Until auth has granted, the credential may be a lasting secret, such as an API key.
        let is_withheld = (hop.responder == Some(Responder::Auth) || step.is_switch_filter)
            && tenant.has_wasm_auth();
        let callers = exchange.token.as_ref().filter(|_| !is_withheld);
        add(headers::TOKEN, auth.token_for(step.module(), callers).cloned());
        add(headers::USER_ID, auth.user_id.clone());
        add(headers::PERMISSIONS, permissions_value(auth));
        if is_withheld {
            cookies::replace_tokens(&mut all, None);
        }
    }
    if let Some(phase) = step.entry().phase {
        http_filters::add_filter_headers(&mut all, phase, exchange, hop);
    }
    all
}

pub(super) fn permissions_value(auth: &AuthResult) -> Option<HeaderValue> {
    auth.unparsed_permissions.clone().or_else(|| auth.held.as_ref().map(headers::json))
}

fn method_value(method: &Method) -> Option<HeaderValue> {
    match *method {
        Method::GET => Some(const { HeaderValue::from_static("GET") }),
        _ => HeaderValue::from_str(method.as_str()).ok(),
    }
}
