//! Turns what a client sent into an exchange that the rest of the pipeline can trust.

use std::{mem, net::IpAddr, sync::Arc, time::Duration};

use http::{HeaderMap, HeaderValue, Request, Version, header, request::Parts};
use http_body_util::{BodyExt, Limited};
use oribi_catalog::SUPERTENANT;
use oribi_http::{Payload, headers::remove_hop_by_hop, target};
use oribi_sandbox::{CallChain, Exchange};
use subtle::ConstantTimeEq;

use crate::{ACCESS_COOKIE, Snapshot, cookie_values, headers, refusal::Refusal};

const INVOKE_PREFIX: &str = "/_/invoke/tenant/";

/// hyper's limit for HTTP/1. It has none for HTTP/2.
pub(super) const MAX_HEADER_LINES: usize = 100;
const MAX_DRAINED_BYTES: usize = 256 << 20;
const MAX_DRAIN_TIME: Duration = Duration::from_secs(30);

/// What the client said about the request, apart from the request.
#[derive(Default)]
pub(super) struct Arrival {
    pub named_tenant: Option<String>,
    pub is_invoked: bool,
    pub module_id: Option<String>,
    pub has_admin_token: bool,
    /// The only source of a token that counts on a filter's `publicPaths`.
    pub token_in_okapi_header: Option<HeaderValue>,
}

/// There is an exchange even if the request is refused, for the log.
pub(super) fn accept(
    request: Request<Payload>,
    peer: IpAddr,
    snapshot: &Arc<Snapshot>,
) -> (Box<Exchange>, Result<Arrival, Refusal>) {
    let (mut head, body) = request.into_parts();
    let well_formed = check_head(&mut head);
    remove_hop_by_hop(&mut head.headers);
    headers::remove_internal(&mut head.headers);

    let (invoked_tenant, path) = split_invoke(head.uri.path());
    let parent_id = head
        .headers
        .get(headers::REQUEST_ID)
        .and_then(|id| id.to_str().ok())
        .filter(|id| !id.is_empty());
    // Until the tenant is settled, this says whose log gets a refusal.
    let claimed = invoked_tenant.or_else(|| head.headers.get(headers::TENANT)?.to_str().ok());
    let likely =
        claimed.map_or_else(|| snapshot.tenant_in_path(path), |id| snapshot.tenants.get(id));
    let is_public = likely.is_some_and(|tenant| tenant.is_public(path));
    let tenant = likely.map_or_else(|| SUPERTENANT.into(), |tenant| tenant.id.clone());
    let mut exchange = Box::new(Exchange {
        id: headers::request_id(parent_id, path),
        tenant,
        peer,
        method: head.method,
        path: path.into(),
        query: head.uri.query().map(Into::into),
        headers: head.headers,
        body,
        call_chain: Some(CallChain::root(snapshot.clone())),
        ..Exchange::default()
    });
    let has_admin_token =
        remove_admin_token(&mut exchange.headers, snapshot.settings.admin_token.as_deref());
    let arrival = well_formed.and_then(|()| {
        if exchange.id.matches(';').count() > snapshot.settings.max_call_depth {
            return Err(Refusal::TooDeep(snapshot.settings.max_call_depth));
        }
        let token_in_okapi_header =
            exchange.headers.get(headers::TOKEN).filter(|token| !token.is_empty()).cloned();
        exchange.token = take_token(&mut exchange.headers, is_public)?;
        Ok(Arrival {
            named_tenant: named_tenant(&exchange.headers, invoked_tenant)?,
            is_invoked: invoked_tenant.is_some(),
            module_id: exchange.headers.remove(headers::MODULE_ID).map(|id| text(&id)),
            has_admin_token,
            token_in_okapi_header,
        })
    });
    (exchange, arrival)
}

fn text(value: &HeaderValue) -> String {
    String::from_utf8_lossy(value.as_bytes()).into()
}

/// The rules of RFC 9112 that hyper leaves to its user.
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
            // Only a full map refuses, and that is over the limit below.
            _ = head.headers.try_insert(header::COOKIE, joined);
        }
    }
    if head.headers.len() > MAX_HEADER_LINES {
        head.headers.clear();
        return Err(Refusal::TooManyHeaders(MAX_HEADER_LINES));
    }
    if let Some(authority) = head.uri.authority() {
        headers::set(&mut head.headers, header::HOST, authority.as_str());
    }
    let is_only = |name, wanted: &[u8]| {
        head.headers
            .get_all(name)
            .iter()
            .enumerate()
            .all(|(index, value)| index == 0 && value.as_bytes().eq_ignore_ascii_case(wanted))
    };
    if !is_only(header::TRANSFER_ENCODING, b"chunked") {
        return Err(Refusal::UnknownCoding);
    }
    if !is_only(header::EXPECT, b"100-continue") {
        return Err(Refusal::UnknownExpectation);
    }
    Ok(target::check_path(head.uri.path())?)
}

/// Splits `/_/invoke/tenant/{tenant}/rest`, once.
fn split_invoke(path: &str) -> (Option<&str>, &str) {
    let split = path
        .strip_prefix(INVOKE_PREFIX)
        .and_then(|rest| Some(rest.split_at(rest.find('/').filter(|slash| *slash > 0)?)));
    split.map_or((None, path), |(tenant, rest)| (Some(tenant), rest))
}

fn named_tenant(headers: &HeaderMap, invoked: Option<&str>) -> Result<Option<String>, Refusal> {
    if invoked.is_some_and(|tenant| tenant.contains("${")) {
        return Err(Refusal::TemplateInTenant);
    }
    let names = invoked
        .map(Into::into)
        .into_iter()
        .chain(headers.get_all(headers::TENANT).iter().map(text));
    agreed(names).ok_or(Refusal::DifferentTenants)
}

/// The one value, if any, that all of `values` are. `None` if they differ.
fn agreed<T: PartialEq>(mut values: impl Iterator<Item = T>) -> Option<Option<T>> {
    let first = values.next();
    values.all(|other| Some(&other) == first.as_ref()).then_some(first)
}

fn bearer(value: &HeaderValue) -> &[u8] {
    value.as_bytes().strip_prefix(b"Bearer ").map_or(value.as_bytes(), <[u8]>::trim_ascii)
}

fn remove_admin_token(headers: &mut HeaderMap, admin_token: Option<&str>) -> bool {
    let Some(admin_token) = admin_token else { return false };
    let mut is_found = false;
    for name in [header::AUTHORIZATION, headers::TOKEN] {
        if headers
            .get_all(&name)
            .iter()
            .any(|value| bearer(value).ct_eq(admin_token.as_bytes()).into())
        {
            headers.remove(name);
            is_found = true;
        }
    }
    is_found
}

/// Every source that holds a token must hold the same. On a public path only one counts.
fn take_token(headers: &mut HeaderMap, is_public: bool) -> Result<Option<HeaderValue>, Refusal> {
    let mut cookies = cookie_values(headers, ACCESS_COOKIE).filter(|_| !is_public);
    let cookie = cookies.next();
    if cookies.count() > 0 {
        return Err(Refusal::DifferentTokens);
    }
    let sources = headers
        .get_all(headers::TOKEN)
        .iter()
        .map(HeaderValue::as_bytes)
        .chain(headers.get_all(header::AUTHORIZATION).iter().map(bearer).filter(|_| !is_public))
        .chain(cookie);
    let token =
        agreed(sources.filter(|token| !token.is_empty())).ok_or(Refusal::DifferentTokens)?;
    let token = token
        .map(HeaderValue::from_bytes)
        .transpose()
        .map_err(|_| Refusal::UnreadableToken("not text"))?;
    headers.remove(headers::TOKEN);
    Ok(token)
}

/// Reads and discards a body that nobody wanted, so that its connection can serve again.
pub(super) fn drain(body: &mut Payload) {
    if body.is_streaming() {
        let mut body = Limited::new(mem::take(body), MAX_DRAINED_BYTES);
        tokio::spawn(tokio::time::timeout(MAX_DRAIN_TIME, async move {
            while let Some(Ok(_)) = body.frame().await {}
        }));
    }
}
