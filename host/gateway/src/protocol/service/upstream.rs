//! The headers that services get.

use std::borrow::Cow;

use http::{
    HeaderName, HeaderValue,
    header::{AUTHORIZATION, COOKIE},
};
use oribi_http::{
    credentials::{is_api_key, is_for_filters},
    forwarded::{FORWARDED_FOR, FORWARDED_HOST, FORWARDED_PREFIX, FORWARDED_PROTO},
    headers::{address_text, is_okapi, json_value},
};
use oribi_sandbox::{CallerKind, Exchange};

use super::response::removed_prefix;
use crate::{
    protocol::{AuthResult, Hop, Received, okapi},
    upstream::RequestHead,
};

const TENANT: HeaderName = HeaderName::from_static("x-oribi-tenant");
const USER: HeaderName = HeaderName::from_static("x-oribi-user");
const PERMISSIONS: HeaderName = HeaderName::from_static("x-oribi-permissions");

/// The headers that the gateway writes itself, whatever a filter has put in them.
pub fn is_set_by_gateway(name: &HeaderName) -> bool {
    matches!(
        name.as_str(),
        "x-oribi-tenant"
            | "x-oribi-user"
            | "x-oribi-permissions"
            | "x-forwarded-for"
            | "x-forwarded-host"
            | "x-forwarded-prefix"
            | "x-forwarded-proto"
    )
}

pub(super) fn write_headers(
    exchange: &Exchange,
    hop: &Hop,
    received: Received,
    head: &mut RequestHead,
) {
    for (name, value) in &exchange.headers {
        match *name {
            _ if is_for_filters(value) => {}
            // A gateway API key is a long-lived secret that gives access to more than this service.
            AUTHORIZATION if is_api_key(okapi::bearer(value)) => {}
            COOKIE => {
                okapi::cookies::for_module(value, true).inspect(|line| head.add(name, line));
            }
            _ if is_okapi(name) || is_set_by_gateway(name) => {}
            _ => head.add(name, value),
        }
    }
    write_forwarding(exchange, hop, received.is_from_trusted_proxy, head);
    hop.tenant.id_header.as_ref().inspect(|id| head.add(&TENANT, id));
    user_name(exchange, hop.auth).inspect(|name| head.add_bytes(&USER, name));
    head.add(&PERMISSIONS, &permissions(exchange));
}

pub fn write_forwarding(exchange: &Exchange, hop: &Hop, is_trusted: bool, head: &mut RequestHead) {
    let from_proxy = |name| {
        let lines = is_trusted.then(|| exchange.headers.get_all(name)).into_iter().flatten();
        lines.map(HeaderValue::as_bytes).filter(|line| !line.is_empty())
    };
    let peer = address_text(exchange.peer);
    if is_trusted {
        let hops = Vec::from_iter(from_proxy(FORWARDED_FOR).chain([peer.as_bytes()]));
        head.add_bytes(&FORWARDED_FOR, &hops.join(&b", "[..]));
    } else {
        head.add_bytes(&FORWARDED_FOR, peer.as_bytes());
    }
    let public = &exchange.public_url;
    head.add_bytes(&FORWARDED_PROTO, public.scheme().as_bytes());
    public.host(&exchange.headers).inspect(|host| head.add(&FORWARDED_HOST, host));
    let outer = from_proxy(FORWARDED_PREFIX).next_back().unwrap_or_default();
    let prefix = [outer, removed_prefix(exchange, hop.step).as_bytes()].concat();
    if !prefix.is_empty() {
        head.add_bytes(&FORWARDED_PREFIX, &prefix);
    }
}

/// A user from another tenant is `name@tenant`, since this tenant may have a user of the same name.
fn user_name<'a>(exchange: &'a Exchange, auth: &'a AuthResult) -> Option<Cow<'a, [u8]>> {
    let Some(caller) = exchange.caller.as_ref().filter(|it| it.kind != CallerKind::Anonymous)
    else {
        // An HTTP auth filter tells only the user's id.
        let id = auth.user_id.as_ref().filter(|_| auth.is_granted_over_http);
        return id.map(|id| id.as_bytes().into());
    };
    Some(
        match exchange.switch.as_ref().map(|switch| &*switch.origin.tenant).or(caller.home_tenant())
        {
            Some(home) => format!("{}@{home}", caller.subject).into_bytes().into(),
            None => caller.subject.as_bytes().into(),
        },
    )
}

/// The route's permissions that were granted, followed by those in the caller's credential.
fn permissions(exchange: &Exchange) -> HeaderValue {
    let (granted, caller) = (&exchange.permissions, exchange.caller.as_ref());
    let carried = caller.into_iter().flat_map(|caller| &caller.permissions);
    let all = Vec::from_iter(granted.iter().chain(carried.filter(|name| !granted.contains(name))));
    if all.is_empty() { const { HeaderValue::from_static("[]") } } else { json_value(&all) }
}
