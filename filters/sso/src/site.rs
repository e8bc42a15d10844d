//! Builds the tenant's URLs and cookies for a request, and checks which page the request comes from.

use oribi_sdk::{paths, prelude::*};

use crate::{ROUTES, config::Sso};

/// The longest path to return to after a login. It has to fit in a cookie.
const MAX_RETURN_BYTES: usize = 1500;

/// A request, with the config and the URL at which the browser reaches the tenant.
pub struct Site<'a> {
    pub config: &'a Sso,
    pub request: &'a Request<'a>,
    /// The tenant's URL, with no slash at its end.
    pub base: String,
    tenant: String,
}

impl<'a> Site<'a> {
    pub fn of(config: &'a Sso, request: &'a Request) -> Self {
        let base =
            config.public_url.clone().or_else(|| request.base_url()).unwrap_or_else(host::url);
        Self { config, request, base, tenant: request.tenant() }
    }

    /// The URL of one of the filter's own routes.
    pub fn url(&self, route: &str) -> String {
        format!("{}{ROUTES}/{route}", self.base)
    }

    fn is_https(&self) -> bool {
        self.base.starts_with("https://")
    }

    /// The gateway gives no backend a cookie whose name starts with `oribi-`. With `__Host-`, a
    /// browser lets no other host of the domain set it.
    pub fn cookie_name(&self, kind: &str) -> String {
        format!("{}oribi-{kind}-{}", if self.is_https() { "__Host-" } else { "" }, self.tenant)
    }

    /// The value of a `Set-Cookie`. With `seconds` of 0, it removes the cookie.
    pub fn cookie(&self, name: &str, value: &str, seconds: u64) -> String {
        let secure = if self.is_https() { "; Secure" } else { "" };
        format!("{name}={value}; Path=/; Max-Age={seconds}; HttpOnly; SameSite=Lax{secure}")
    }

    /// Whether the request comes from a page of another origin that `origins` does not list. `SameSite` is
    /// not enough, since a browser also sends the cookie for pages on other hosts of the same domain, and
    /// on other ports.
    pub fn is_untrusted_cross_origin(&self) -> bool {
        let relation = self.request.header("sec-fetch-site");
        let Some(origin) = self.request.header("origin") else {
            return relation.is_some_and(|it| it == "same-site")
                && !self.is_navigation_or_from_allowed_origin();
        };
        let is_own = match relation {
            Some(relation) => relation == "same-origin",
            // The scheme is left out, since a proxy that is not trusted may have ended TLS.
            None => origin.split('/').nth(2) == self.base.split('/').nth(2),
        };
        !is_own && !self.config.origins.contains(&origin)
    }

    /// A request for a script or an image has no `Origin`, but names its page in `Referer`.
    fn is_navigation_or_from_allowed_origin(&self) -> bool {
        let page = self.request.header("referer").unwrap_or_default();
        let is_on = |origin| page.strip_prefix(origin).is_some_and(|path| path.starts_with('/'));
        self.request.header("sec-fetch-mode").is_some_and(|mode| mode == "navigate")
            || self.config.origins.iter().any(is_on)
    }

    /// The path and query below the tenant's URL, if `target` is such a path, or a URL that has one.
    pub fn local_target<'t>(&self, target: &'t str) -> Option<&'t str> {
        let page = target.strip_prefix(&self.base).unwrap_or(target);
        let path = page.split(['?', '#']).next().unwrap_or_default();
        // A browser resolves dot segments, also encoded ones, and so could leave the tenant's prefix.
        let is_dots =
            |segment: &str| matches!(&*segment.to_lowercase().replace("%2e", "."), "." | "..");
        let is_own = path.starts_with('/')
            && !path.starts_with("//")
            && !path.starts_with(ROUTES)
            && !path.contains('\\')
            && !path.split('/').any(is_dots)
            && page.len() <= MAX_RETURN_BYTES
            && page.split(['?', '#']).all(paths::is_path);
        is_own.then_some(page)
    }
}

pub fn redirect(url: &str) -> Answer {
    Answer::empty(302).with_header("location", url).with_header("cache-control", "no-store")
}
