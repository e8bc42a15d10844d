//! One instance of a backend, and the choice among several.

use std::{fmt, str::FromStr, sync::Arc};

use http::{
    HeaderValue, Method, Uri,
    uri::{Authority, InvalidUri},
};
use rustls::ClientConfig;

use super::{RequestHead, health::Health};

/// The base URL of a backend.
#[derive(Debug)]
pub struct Endpoint {
    pub(super) origin: Uri,
    /// Endpoints with the same key share their connections.
    pub(super) pool_key: Arc<str>,
    pub(super) host: HeaderValue,
    pub(super) health: Health,
    pub(super) base_path: Box<str>,
    /// This is absent if the system's roots are trusted, and there is no client certificate.
    pub(super) tls: Option<Arc<ClientConfig>>,
    pub(super) speaks_http2: bool,
}

/// The message does not quote the URL, which may hold a password.
#[derive(Debug, thiserror::Error)]
#[error("not an http or https URL with a host, and without user name or query")]
pub struct BadUrl;

impl Endpoint {
    pub(crate) fn origin_of(url: &Uri) -> Result<Self, BadUrl> {
        let scheme =
            url.scheme_str().filter(|scheme| matches!(*scheme, "http" | "https")).ok_or(BadUrl)?;
        let authority = url.authority().ok_or(BadUrl)?;
        let after_host = authority
            .as_str()
            .strip_prefix(authority.host())
            .filter(|_| !authority.as_str().contains('@'));
        if authority.host().is_empty()
            || after_host.is_none_or(|rest| !rest.is_empty() && authority.port_u16().is_none())
        {
            return Err(BadUrl);
        }
        let key = format!("{scheme}://{authority}");
        Ok(Self {
            origin: key.parse().map_err(|_| BadUrl)?,
            host: authority.as_str().parse().map_err(|_| BadUrl)?,
            pool_key: key.into(),
            health: Health::default(),
            base_path: "".into(),
            tls: None,
            speaks_http2: false,
        })
    }

    /// Whether it has failed, and not answered since.
    pub fn is_failing(&self) -> bool {
        self.health.is_ejected()
    }

    pub(crate) fn origin(&self) -> &Uri {
        &self.origin
    }

    /// The path of its URL, with no slash at the end.
    pub(crate) fn base_path(&self) -> &str {
        &self.base_path
    }

    /// Starts a request for a path on this backend. If `host` is given, it replaces the backend's own
    /// `Host`.
    pub(crate) fn request_head(
        &self,
        method: &Method,
        path: &str,
        query: Option<&str>,
        host: Option<&HeaderValue>,
    ) -> RequestHead {
        let (mark, query) = query.map_or(("", ""), |query| ("?", query));
        RequestHead::new(method, &[&self.base_path, path, mark, query], host.unwrap_or(&self.host))
    }

    /// The request target for a path on this backend.
    pub fn target(&self, path: &str, query: Option<&str>) -> Result<Uri, InvalidUri> {
        let (mark, query) = query.map_or(("", ""), |query| ("?", query));
        http::uri::PathAndQuery::try_from([&*self.base_path, path, mark, query].concat())
            .map(Into::into)
    }
}

impl FromStr for Endpoint {
    type Err = BadUrl;

    fn from_str(text: &str) -> Result<Self, BadUrl> {
        let url = text.parse::<Uri>().ok().filter(|url| url.query().is_none()).ok_or(BadUrl)?;
        Ok(Self { base_path: url.path().trim_end_matches('/').into(), ..Self::origin_of(&url)? })
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (scheme, authority) = (self.origin.scheme_str(), self.origin.authority());
        let authority = authority.map_or("", Authority::as_str);
        write!(f, "{}://{authority}{}", scheme.unwrap_or_default(), self.base_path)
    }
}

/// Chooses the least loaded healthy instance that has not been tried. An ejected instance is chosen
/// when its next trial is due, or when all are ejected, since it may have recovered.
pub(crate) fn choose<'a>(
    instances: &'a [Arc<Endpoint>],
    tried: &[&Arc<Endpoint>],
) -> Option<&'a Arc<Endpoint>> {
    if let ([only], []) = (instances, tried) {
        return Some(only);
    }
    let untried =
        instances.iter().filter(|instance| !tried.iter().any(|other| Arc::ptr_eq(other, instance)));
    let rank = |instance: &&Arc<Endpoint>| {
        (instance.is_failing(), instance.health.in_flight(), fastrand::u16(..))
    };
    untried
        .clone()
        .find(|instance| instance.health.claim_trial())
        .or_else(|| untried.min_by_key(rank))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn endpoint(url: &str) -> Arc<Endpoint> {
        Arc::new(url.parse().unwrap())
    }

    #[test]
    fn a_url_is_http_with_no_user_query_or_bad_port() {
        assert_eq!(endpoint("https://a:8443/base/").to_string(), "https://a:8443/base");
        for url in ["ftp://a", "http://user@a", "http://a/?b", "http://a:99999", "/a"] {
            assert!(url.parse::<Endpoint>().is_err(), "{url}");
        }
    }

    #[test]
    fn the_least_loaded_healthy_instance_goes_first_and_an_ejected_one_last() {
        let instances = ["http://failed", "http://busy", "http://idle"].map(endpoint);
        let [failed, busy, idle] = &instances;
        let _in_flight = busy.health.count();
        failed.health.record_failure();
        let chosen = |tried: &[&Arc<Endpoint>]| choose(&instances, tried).map(ToString::to_string);
        assert_eq!(chosen(&[]).unwrap(), "http://idle");
        assert_eq!(chosen(&[idle]).unwrap(), "http://busy");
        assert_eq!(chosen(&[idle, busy]).unwrap(), "http://failed");
        assert_eq!(chosen(&[idle, busy, failed]), None);
    }
}
