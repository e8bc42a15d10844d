//! Rewrites the URLs and cookies in a service's response for its client, which knows the service by
//! another address and path.

use std::{borrow::Cow, net::IpAddr};

use http::{
    HeaderMap, HeaderValue,
    header::{CONTENT_LOCATION, Entry, LOCATION, SET_COOKIE},
    uri::Authority,
};
use oribi_http::{credentials::is_filters_cookie, headers::ADMIN_API, prefix};
use oribi_sandbox::Exchange;

use crate::{
    protocol::okapi::cookies::is_token_cookie,
    snapshot::ModuleStep,
    upstream::{Endpoint, port},
};

/// What the gateway has cut off the path: the tenant's prefix, and then the route's.
pub(super) fn removed_prefix<'a>(exchange: &'a Exchange, step: &'a ModuleStep) -> Cow<'a, str> {
    let of_route = step.of_service().and_then(|own| own.route.strip_prefix.as_deref());
    match (exchange.public_url.prefix.as_deref(), of_route) {
        (Some(of_tenant), Some(of_route)) => [of_tenant, of_route].concat().into(),
        (of_tenant, _) => of_tenant.or(of_route).unwrap_or_default().into(),
    }
}

pub(super) fn adapt(
    exchange: &Exchange,
    step: &ModuleStep,
    from: &Endpoint,
    answer: &mut HeaderMap,
) {
    // Few answers have any of these, and one pass finds that out sooner than a look-up for each.
    let is_affected = |name| matches!(name, &LOCATION | &CONTENT_LOCATION | &SET_COOKIE);
    if !answer.keys().any(|name| is_affected(name) || name == ADMIN_API) {
        return;
    }
    answer.remove(ADMIN_API);
    let prefix = removed_prefix(exchange, step);
    let public = PublicAddress {
        scheme: exchange.public_url.scheme(),
        authority: exchange.public_url.authority(&exchange.headers),
        prefix: &prefix,
    };
    for name in [LOCATION, CONTENT_LOCATION] {
        let Entry::Occupied(mut lines) = answer.entry(name) else { continue };
        for line in lines.iter_mut() {
            let new =
                str::from_utf8(line.as_bytes()).ok().and_then(|url| public.url_for(url, from));
            if let Some(new) = new.and_then(|new| HeaderValue::try_from(new).ok()) {
                *line = new;
            }
        }
    }
    remove_gateways_cookies(answer);
    prefix::move_cookies(answer, from.base_path(), &prefix);
}

/// Removes the gateway's and the filters' cookies from a response. By setting them, a service could
/// sign a browser in as someone else, also at other tenants on its host.
fn remove_gateways_cookies(answer: &mut HeaderMap) {
    let is_reserved = |line: &HeaderValue| {
        let name = line.as_bytes().split(|byte| *byte == b';').next().unwrap_or_default();
        // A browser sends a cookie with no name back as its bare value, which may look like any other.
        let mut words = name.split(|byte| *byte == b'=').map(<[u8]>::trim_ascii);
        let name = words.find(|word| !word.is_empty()).unwrap_or_default();
        is_filters_cookie(name) || is_token_cookie(name)
    };
    if answer.get_all(SET_COOKIE).iter().any(is_reserved) {
        let lines = answer.get_all(SET_COOKIE).into_iter();
        let kept = Vec::from_iter(lines.filter(|line| !is_reserved(line)).cloned());
        answer.remove(SET_COOKIE);
        kept.into_iter().for_each(|line| _ = answer.append(SET_COOKIE, line));
    }
}

/// Where the client finds the service.
struct PublicAddress<'a> {
    scheme: &'a str,
    authority: Option<Authority>,
    prefix: &'a str,
}

impl PublicAddress<'_> {
    /// The URL that leads the client to where `url` leads on `instance`, if that is another one.
    fn url_for(&self, url: &str, instance: &Endpoint) -> Option<String> {
        let (origin, path) = split_origin(url);
        let public_origin = match origin {
            "" => path.starts_with('/').then(String::new)?,
            _ => self.origin_for(origin, instance)?,
        };
        let path = if path.starts_with('/') { path.into() } else { format!("/{path}") };
        let path = prefix::moved(&path, instance.base_path(), self.prefix);
        // With no host before it, a browser would take a path with two slashes for another host.
        let slashes = if public_origin.is_empty() { &['/', '\\', '\t'][..] } else { &[] };
        Some(format!("{public_origin}/{}", path.get(1..)?.trim_start_matches(slashes)))
    }

    /// Returns `None` if `origin` is neither the instance's nor the public one.
    fn origin_for(&self, origin: &str, instance: &Endpoint) -> Option<String> {
        let (scheme, authority) = origin.split_once("//")?;
        let named = Authority::try_from(authority).ok()?;
        let is_https = scheme.eq_ignore_ascii_case("https:");
        if self.authority.as_ref() == Some(&named) {
            // A service that insists on https must not be made to redirect to http without end.
            return Some(format!("{}://{named}", if is_https { "https" } else { self.scheme }));
        }
        // Some servers join the name in `Host` to the port on which they listen.
        let own = instance.origin();
        let hosts = [own.host(), self.authority.as_ref().map(Authority::host)];
        let is_own_host = hosts.into_iter().flatten().any(|host| is_same_host(host, named.host()));
        let is_own_port = named.port_u16().unwrap_or(if is_https { 443 } else { 80 }) == port(own);
        (is_own_host && is_own_port).then(|| {
            self.authority.as_ref().map_or_else(String::new, |it| format!("{}://{it}", self.scheme))
        })
    }
}

/// The scheme and the authority of an HTTP URL, if it has them, and the rest.
fn split_origin(url: &str) -> (&str, &str) {
    let starts =
        |start: &&str| url.get(..start.len()).is_some_and(|it| it.eq_ignore_ascii_case(start));
    let Some(start) = ["http://", "https://", "//"].into_iter().find(starts) else {
        return ("", url);
    };
    let rest = &url[start.len()..];
    url.split_at(start.len() + rest.find(['/', '?', '#']).unwrap_or(rest.len()))
}

/// A server on the same machine may know itself by any of that machine's own names.
fn is_same_host(one: &str, other: &str) -> bool {
    let is_this_machine = |host: &str| {
        let address = host.trim_matches(['[', ']']).parse::<IpAddr>();
        host.eq_ignore_ascii_case("localhost")
            || address.is_ok_and(|address| address.is_loopback() || address.is_unspecified())
    };
    one.eq_ignore_ascii_case(other) || (is_this_machine(one) && is_this_machine(other))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_of_the_service_becomes_the_public_one() {
        let instance = "http://127.0.0.1:3000/base".parse().unwrap();
        let authority = "wiki.example".parse().ok();
        let public = PublicAddress { scheme: "https", authority, prefix: "/lib" };
        for (url, expected) in [
            ("http://127.0.0.1:3000/base/a?b=c", "https://wiki.example/lib/a?b=c"),
            ("HTTP://Localhost:3000", "https://wiki.example/lib/"),
            ("//127.0.0.1:3000/a", "https://wiki.example/lib/a"),
            ("http://wiki.example:3000/a", "https://wiki.example/lib/a"),
            ("http://wiki.example/a", "https://wiki.example/lib/a"),
            ("https://wiki.example/lib/a", "https://wiki.example/lib/a"),
            ("/base/a", "/lib/a"),
            ("/lib?a", "/lib?a"),
            ("/library", "/lib/library"),
        ] {
            assert_eq!(public.url_for(url, &instance).unwrap(), expected, "{url}");
        }
        for url in ["next", "?a", "http://127.0.0.1:3001/", "https://other.example/", "app://x/y"] {
            assert_eq!(public.url_for(url, &instance), None, "{url}");
        }
    }

    #[test]
    fn no_path_becomes_another_host_and_https_stays() {
        let instance = "http://wiki:3000/base".parse().unwrap();
        let without_host = PublicAddress { scheme: "http", authority: None, prefix: "" };
        for url in
            ["http://wiki:3000//other.example", "/base//other.example", "/base/\\other.example"]
        {
            assert_eq!(without_host.url_for(url, &instance).unwrap(), "/other.example", "{url}");
        }
        let public = PublicAddress { authority: "a.example".parse().ok(), ..without_host };
        assert_eq!(
            public.url_for("https://a.example/b", &instance).unwrap(),
            "https://a.example/b"
        );
    }

    #[test]
    fn a_service_cannot_set_the_gateways_cookies() {
        let lines =
            ["oribi-a=1", "own=oribi-a", "__Host-oribi-a=1", "folioAccessToken =1", "=oribi-a=1"];
        let lines = lines.map(|line| (SET_COOKIE, HeaderValue::from_static(line)));
        let mut answer = HeaderMap::from_iter(lines);
        remove_gateways_cookies(&mut answer);
        assert_eq!(Vec::from_iter(answer.get_all(SET_COOKIE)), ["own=oribi-a"]);
    }
}
