//! Finds the tenant and the token in a client's request.

use http::{HeaderMap, HeaderValue, header::AUTHORIZATION};
use oribi_catalog::SUPERTENANT;
use oribi_http::{
    cookies::cookie_values,
    headers::{is_okapi, remove_where},
};
use oribi_sandbox::Exchange;
use subtle::ConstantTimeEq;

use super::{cookies::ACCESS_COOKIE, headers};
use crate::{
    protocol::{Refusal, RequestMeta},
    snapshot::Snapshot,
};

const INVOKE_PREFIX: &str = "/_/invoke/tenant/";

/// Which of Okapi's headers a request has. One pass finds that, and spares a look-up for each.
#[derive(Default)]
struct PresentHeaders {
    tenant: bool,
    token: bool,
    others: bool,
}

impl PresentHeaders {
    fn in_request(all: &HeaderMap) -> Self {
        let mut present = Self::default();
        for name in all.keys().filter(|name| is_okapi(name)) {
            match name.as_str() {
                "x-okapi-tenant" => present.tenant = true,
                "x-okapi-token" => present.token = true,
                _ => present.others = true,
            }
        }
        present
    }
}

/// Gives a client's request its id, and takes out of it what is meant for the gateway. Even after an
/// error, `exchange.tenant` says whose log gets the refusal.
pub(crate) fn read_request(
    exchange: &mut Exchange,
    snapshot: &Snapshot,
    meta: &mut RequestMeta,
) -> Result<(), Refusal> {
    let Exchange { path, headers: all, .. } = exchange;
    let (settings, present) = (&snapshot.settings, PresentHeaders::in_request(all));
    let invoked_tenant = take_invoked_tenant(path);
    meta.has_tenant_in_url = invoked_tenant.is_some();
    meta.names_tenant = present.tenant || meta.has_tenant_in_url;
    let mut parent_id = None;
    if present.others {
        remove_where(all, headers::is_internal);
        meta.module_id = all.remove(headers::MODULE_ID).as_ref().map(text);
        parent_id = all.get(headers::REQUEST_ID).and_then(|id| id.to_str().ok());
    }
    exchange.id = headers::request_id(parent_id.filter(|id| !id.is_empty()), path);

    let tenant_lines = present.tenant.then(|| all.get_all(headers::TENANT));
    let mut names = invoked_tenant.iter().cloned().chain(tenant_lines.iter().flatten().map(text));
    let named = names.next();
    let are_names_equal = names.all(|other| Some(other) == named);
    let likely =
        named.as_ref().map_or_else(|| snapshot.tenant_in_path(path), |id| snapshot.tenant(id));
    if let Some(tenant) = likely.or_else(|| snapshot.tenant(SUPERTENANT)) {
        exchange.tenant = tenant.id.clone();
        // If the request is refused from here on, it is logged in that tenant.
        oribi_http::credentials::mark(all, &tenant.credential_headers);
    }

    meta.has_admin_token =
        settings.admin_token.as_ref().is_some_and(|token| remove_admin_token(all, token));
    if exchange.id.bytes().filter(|byte| *byte == b';').count() > settings.max_call_depth {
        return Err(Refusal::TooDeep(settings.max_call_depth));
    }
    let explicit_token = present.token.then(|| take_explicit_token(all)).transpose()?.flatten();
    // On a filter's public paths, `Authorization` and the cookies belong to that filter.
    exchange.token = match likely.is_some_and(|tenant| tenant.is_public(path)) {
        true => explicit_token.clone(),
        false => match agreed_token(all, explicit_token.as_ref()) {
            Err(Refusal::DifferentTokens) if snapshot.has_services => {
                meta.has_different_tokens = true;
                explicit_token.clone().or_else(|| first_token(all))
            }
            agreed => agreed?,
        },
    };
    if let Some((token, admin_token)) = exchange.token.as_ref().zip(settings.admin_token.as_ref())
        && token.as_bytes().ct_eq(admin_token.as_bytes()).into()
    {
        return Err(Refusal::AdminTokenInCookie);
    }
    if invoked_tenant.as_ref().is_some_and(|tenant| tenant.contains("${")) {
        return Err(Refusal::TemplateInTenant);
    }
    if !are_names_equal {
        return Err(Refusal::DifferentTenants);
    }
    let named_in = if meta.has_tenant_in_url { "/_/invoke" } else { "X-Okapi-Tenant" };
    (meta.named_tenant, meta.explicit_token) = (named.map(|id| (id, named_in)), explicit_token);
    Ok(())
}

fn text(value: &HeaderValue) -> String {
    String::from_utf8_lossy(value.as_bytes()).into()
}

/// Cuts `/_/invoke/tenant/{tenant}` off the front of a path, once.
fn take_invoked_tenant(path: &mut String) -> Option<String> {
    let rest = path.strip_prefix(INVOKE_PREFIX)?;
    let tenant = rest[..rest.find('/').filter(|slash| *slash > 0)?].to_owned();
    path.drain(..INVOKE_PREFIX.len() + tenant.len());
    Some(tenant)
}

/// The token after the scheme `Bearer`, which counts in any case (RFC 9110 §11.1). As in Okapi, a
/// value without that scheme is all token.
pub(crate) fn bearer(value: &HeaderValue) -> &[u8] {
    match value.as_bytes().split_at_checked("bearer".len()) {
        Some((scheme, token @ [b' ' | b'\t', ..])) if scheme.eq_ignore_ascii_case(b"bearer") => {
            token.trim_ascii()
        }
        _ => value.as_bytes(),
    }
}

/// Removes the headers that hold the admin token, and returns whether there were any. The token is
/// recognised after any scheme, so that a mistyped scheme cannot send it on to a module.
fn remove_admin_token(all: &mut HeaderMap, admin_token: &str) -> bool {
    let is_admin_token = |value: &HeaderValue| {
        let start = value.len().saturating_sub(admin_token.len());
        let (scheme, token) = value.as_bytes().split_at(start);
        bool::from(token.ct_eq(admin_token.as_bytes()))
            && scheme.last().is_none_or(u8::is_ascii_whitespace)
    };
    let mut is_found = false;
    for name in [AUTHORIZATION, headers::TOKEN] {
        if all.get_all(&name).iter().any(is_admin_token) {
            all.remove(name);
            is_found = true;
        }
    }
    is_found
}

/// Removes `X-Okapi-Token`. Its lines that are not empty must all be the same.
fn take_explicit_token(all: &mut HeaderMap) -> Result<Option<HeaderValue>, Refusal> {
    let mut lines = all.get_all(headers::TOKEN).into_iter().filter(|line| !line.is_empty());
    let first = lines.next().cloned();
    if lines.any(|other| Some(other) != first.as_ref()) {
        return Err(Refusal::DifferentTokens);
    }
    all.remove(headers::TOKEN);
    Ok(first)
}

/// The token of a request that has several: one with the scheme `Bearer`, or else the access cookie.
fn first_token(all: &HeaderMap) -> Option<HeaderValue> {
    let lines = all.get_all(AUTHORIZATION).into_iter();
    let bearers = lines.filter_map(|line| Some(bearer(line)).filter(|it| it.len() < line.len()));
    let token = bearers.chain(cookie_values(all, ACCESS_COOKIE)).find(|token| !token.is_empty())?;
    HeaderValue::from_bytes(token).ok()
}

/// The request's token. `X-Okapi-Token`, `Authorization` and the access cookie must not differ.
fn agreed_token(
    all: &HeaderMap,
    explicit: Option<&HeaderValue>,
) -> Result<Option<HeaderValue>, Refusal> {
    let mut cookies = cookie_values(all, ACCESS_COOKIE);
    let sources = all.get_all(AUTHORIZATION).into_iter().map(bearer).chain(cookies.next());
    let mut others = sources.filter(|token| !token.is_empty());
    let first = explicit.map(HeaderValue::as_bytes).or_else(|| others.next());
    if cookies.next().is_some() || others.any(|other| Some(other) != first) {
        return Err(Refusal::DifferentTokens);
    }
    if explicit.is_some() {
        return Ok(explicit.cloned());
    }
    first.map(HeaderValue::from_bytes).transpose().map_err(|_| Refusal::UnreadableToken("not text"))
}

#[cfg(test)]
mod tests {
    use http::HeaderName;

    use super::*;

    fn header_map(lines: &[(&'static str, &str)]) -> HeaderMap {
        let line = |(name, value): &(&'static str, &str)| {
            (HeaderName::from_static(name), HeaderValue::from_str(value).unwrap())
        };
        lines.iter().map(line).collect()
    }

    #[test]
    fn only_the_whole_word_bearer_is_cut_off_a_token() {
        for (value, token) in
            [("Bearer a", "a"), ("bEARER\t a", "a"), ("Bearerx", "Bearerx"), ("Basic a", "Basic a")]
        {
            assert_eq!(bearer(&HeaderValue::from_static(value)), token.as_bytes());
        }
    }

    #[test]
    fn the_tokens_of_a_request_must_all_be_the_same() {
        let same = header_map(&[("authorization", "Bearer a"), ("cookie", "folioAccessToken=a")]);
        assert_eq!(agreed_token(&same, None).unwrap().unwrap(), "a");

        let explicit = HeaderValue::from_static("b");
        assert!(matches!(agreed_token(&same, Some(&explicit)), Err(Refusal::DifferentTokens)));
        let different =
            header_map(&[("authorization", "Bearer a"), ("cookie", "folioAccessToken=b")]);
        assert!(matches!(agreed_token(&different, None), Err(Refusal::DifferentTokens)));
    }

    #[test]
    fn the_admin_token_is_removed_after_any_scheme_but_not_as_part_of_a_word() {
        for (value, is_admin) in
            [("secret", true), ("Baerer secret", true), ("Bearer mysecret", false), ("ret", false)]
        {
            let mut all = header_map(&[("authorization", value)]);
            assert_eq!(
                (remove_admin_token(&mut all, "secret"), all.is_empty()),
                (is_admin, is_admin),
                "{value}"
            );
        }
    }

    #[test]
    fn the_invoke_prefix_is_cut_off_once_and_needs_a_tenant() {
        for (path, tenant, rest) in [
            ("/_/invoke/tenant/a/users", Some("a"), "/users"),
            ("/_/invoke/tenant/a/_/invoke/tenant/b/c", Some("a"), "/_/invoke/tenant/b/c"),
            ("/_/invoke/tenant//users", None, "/_/invoke/tenant//users"),
        ] {
            let mut path = path.to_owned();
            assert_eq!(take_invoked_tenant(&mut path).as_deref(), tenant);
            assert_eq!(path, rest);
        }
    }
}
