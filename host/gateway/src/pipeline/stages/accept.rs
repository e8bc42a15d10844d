//! Turns what a client sent into a request that the other stages can trust.

use std::sync::Arc;

use http::{HeaderValue, Request, Version, header, request::Parts};
use oribi_http::{Payload, credentials, headers::remove_hop_by_hop, target};
use oribi_sandbox::{CallChain, Exchange};

use crate::{
    pipeline::context::{ClientConnection, ListenAddress, ListenerRole, RequestContext, Source},
    protocol::{Refusal, okapi},
    snapshot::Snapshot,
};

/// hyper's limit for HTTP/1. It has none for HTTP/2.
pub(crate) const MAX_HEADER_LINES: usize = 100;

/// Validates the request's head and builds its context. The context is returned even if the request is
/// refused, so that the refusal can be logged.
pub fn accept(
    snapshot: Arc<Snapshot>,
    source: Source,
    message: Request<Payload>,
    ClientConnection { peer, is_tls, listen_address }: ClientConnection,
) -> (RequestContext, Result<(), Refusal>) {
    let (mut head, body) = message.into_parts();
    let well_formed = check_head(&mut head);
    remove_hop_by_hop(&mut head.headers);
    credentials::mark_api_keys(&mut head.headers);
    let exchange = Box::new(Exchange {
        peer,
        method: head.method,
        path: head.uri.path().into(),
        query: head.uri.query().map(Into::into),
        headers: head.headers,
        body,
        call_chain: Some(CallChain::root(snapshot.clone(), source == Source::DryRun)),
        ..Exchange::default()
    });
    let mut request = RequestContext::new(snapshot, source, exchange);
    let RequestContext { exchange, snapshot, meta, listener, calling_module, .. } = &mut request;
    let mut accepted = well_formed.and(okapi::read_request(exchange, snapshot, meta));

    exchange.public_url.is_https = is_tls;
    meta.is_from_trusted_proxy =
        snapshot.settings.trusted_proxies.iter().any(|it| it.contains(&peer));
    if meta.is_from_trusted_proxy {
        exchange.public_url.apply_forwarded_headers(&exchange.headers);
    }
    *listener = match listen_address {
        ListenAddress::Main if !snapshot.settings.has_admin_listener => ListenerRole::Shared,
        ListenAddress::Main | ListenAddress::Module(_) => ListenerRole::Public,
        ListenAddress::Admin => ListenerRole::Admin,
        ListenAddress::Install => ListenerRole::Install,
    };
    // The admin token counts only on these listeners. On the others it has still been removed from the
    // request, so that no backend gets it.
    meta.has_admin_token &= matches!(listener, ListenerRole::Shared | ListenerRole::Admin);
    if let ListenAddress::Module(port_offset) = listen_address {
        *calling_module = snapshot.module_addresses.module_at(port_offset).cloned();
        accepted = accepted.and(calling_module.as_ref().map(drop).ok_or(Refusal::NoModuleAtPort));
    }
    (request, accepted)
}

/// Applies the rules of RFC 9112 that hyper leaves to its user.
fn check_head(head: &mut Parts) -> Result<(), Refusal> {
    let hosts = head.headers.get_all(header::HOST).iter().count();
    if hosts > 1 || (hosts == 0 && head.version == Version::HTTP_11) {
        return Err(Refusal::BadHost);
    }
    if head.version == Version::HTTP_2 {
        // HTTP/2 may split the cookies over several lines, and HTTP/1.1 may not (RFC 9113 §8.2.3).
        let cookies: Vec<_> =
            head.headers.get_all(header::COOKIE).iter().map(HeaderValue::as_bytes).collect();
        if let Some(Ok(joined)) =
            (cookies.len() > 1).then(|| HeaderValue::from_bytes(&cookies.join(&b"; "[..])))
        {
            // The insert fails only if the map is full, and the check below refuses such a request.
            _ = head.headers.try_insert(header::COOKIE, joined);
        }
    }
    if head.headers.len() > MAX_HEADER_LINES {
        head.headers.clear();
        return Err(Refusal::TooManyHeaders(MAX_HEADER_LINES));
    }
    if let Some(authority) = head.uri.authority() {
        let host = HeaderValue::from_str(authority.as_str()).map_err(|_| Refusal::BadHost)?;
        head.headers.insert(header::HOST, host);
    }
    let is_only = |name, wanted: &[u8]| {
        let mut lines = head.headers.get_all(name).into_iter();
        lines.next().is_none_or(|line| line.as_bytes().eq_ignore_ascii_case(wanted))
            && lines.next().is_none()
    };
    if !is_only(header::TRANSFER_ENCODING, b"chunked") {
        return Err(Refusal::UnknownCoding);
    }
    if !is_only(header::EXPECT, b"100-continue") {
        return Err(Refusal::UnknownExpectation);
    }
    Ok(target::check_path(head.uri.path())?)
}
