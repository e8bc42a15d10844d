//! The headers that Eureka's modules and managers get.

use http::header::{AUTHORIZATION, COOKIE};
use oribi_catalog::SUPERTENANT;
use oribi_http::{
    credentials::{is_api_key, is_for_filters},
    headers::{is_okapi, json_value},
};
use oribi_sandbox::Exchange;

use crate::{
    protocol::{
        Hop, Received,
        okapi::{cookies, headers},
        service,
    },
    upstream::RequestHead,
};

pub(super) fn write_headers(
    exchange: &Exchange,
    hop: &Hop,
    received: Received,
    head: &mut RequestHead,
) {
    let Hop { tenant, step, auth, .. } = *hop;
    for (name, value) in &exchange.headers {
        match *name {
            AUTHORIZATION => {}
            _ if is_for_filters(value) => {}
            COOKIE => {
                cookies::without_access_token(value).inspect(|line| head.add(name, line));
            }
            _ if is_okapi(name) && !headers::is_sent_upstream(name, false) => {}
            _ if name == "priority" || service::is_set_by_gateway(name) => {}
            _ => head.add(name, value),
        }
    }
    service::write_forwarding(exchange, hop, received.is_from_trusted_proxy, head);
    head.add_bytes(&headers::REQUEST_ID, exchange.id.as_bytes());
    let held = auth.held.as_ref().filter(|names| !names.is_empty()).map(json_value);
    for (name, value) in [
        (headers::URL, Some(received.gateway_url)),
        // A request to a manager need not name a tenant.
        (headers::TENANT, tenant.id_header.as_ref().filter(|_| *tenant.id != *SUPERTENANT)),
        (
            headers::TOKEN,
            auth.token_for(step.module(), exchange.token.as_ref().filter(|it| !is_api_key(it))),
        ),
        (headers::USER_ID, auth.user_id.as_ref()),
        (headers::PERMISSIONS, held.as_ref()),
    ] {
        value.inspect(|value| head.add(&name, value));
    }
}
