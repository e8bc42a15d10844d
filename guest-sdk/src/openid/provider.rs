//! Discovers a provider's endpoints and keys, and caches them.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{Answer, Error, Result, cache, outbound::Outgoing};

/// How long the keys are cached, and so how long a key that the provider has withdrawn is still accepted.
const KEYS_TTL: Duration = Duration::from_secs(600);
/// How long the last good keys are used while the provider cannot be read.
const STALE_KEYS_TTL: Duration = Duration::from_secs(6 * 3600);
/// However many bad tokens arrive, the provider is asked at most once in this time.
const MIN_FETCH_INTERVAL: Duration = Duration::from_secs(10);
const MAX_REDIRECTS: usize = 3;

/// A provider's discovery document and keys.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Provider {
    /// Where a browser is sent to log in.
    pub authorization_endpoint: Option<String>,
    /// Where a code is exchanged for tokens.
    pub token_endpoint: Option<String>,
    pub(super) userinfo_endpoint: Option<String>,
    pub(super) end_session_endpoint: Option<String>,
    pub(super) token_endpoint_auth_methods_supported: Option<Vec<String>>,
    pub(super) issuer: String,
    jwks_uri: String,
    #[serde(default)]
    pub(super) key_set: String,
}

impl Provider {
    /// Reads the issuer's discovery document and keys, which are then kept for ten minutes. While
    /// they cannot be read again, the last good ones serve for up to six hours.
    pub fn discover(issuer: &str) -> Result<Self> {
        let cached = |kind| cache::get(&format!("openid/{kind}/{issuer}"));
        let json = match cached("known") {
            Some(known) => known,
            None => match Self::fetch_throttled(issuer) {
                Ok(provider) => return Ok(provider),
                Err(outage) => cached("last").ok_or(outage)?,
            },
        };
        Ok(serde_json::from_slice(&json)?)
    }

    /// Fetches the provider's document and keys, or reuses the outcome of a fetch within
    /// [`MIN_FETCH_INTERVAL`].
    pub(super) fn fetch_throttled(issuer: &str) -> Result<Self> {
        // A failure is remembered too, as its text.
        let load = || {
            Ok::<_, Error>(serde_json::to_vec(
                &Self::fetch(issuer).map_err(|error| error.to_string()),
            )?)
        };
        let outcome =
            cache::get_or_load(&format!("openid/recent/{issuer}"), MIN_FETCH_INTERVAL, load)?;
        serde_json::from_slice::<Result<Self, String>>(&outcome)?.map_err(Error::new)
    }

    fn fetch(issuer: &str) -> Result<Self> {
        let url = format!("{}/.well-known/openid-configuration", issuer.trim_end_matches('/'));
        let mut provider: Self = get(url)?.parse()?;
        if provider.issuer != issuer {
            return Err(Error::new(format!(
                "the provider calls itself {}, not {issuer}",
                provider.issuer
            )));
        }
        let endpoints = [&provider.authorization_endpoint, &provider.token_endpoint];
        for url in endpoints.into_iter().flatten().chain([&provider.jwks_uri]) {
            check_no_downgrade(url, issuer)?;
        }

        let keys = get(provider.jwks_uri.clone())?;
        // An error page from a proxy in front of the provider must not replace the last good keys.
        if !keys.parse::<serde_json::Value>().is_ok_and(|set| set["keys"].is_array()) {
            return Err(Error::new(format!("{} is no JWK Set", provider.jwks_uri)));
        }
        provider.key_set = String::from_utf8(keys.body)?;
        let json = serde_json::to_vec(&provider)?;
        cache::set(&format!("openid/known/{issuer}"), &json, KEYS_TTL)?;
        cache::set(&format!("openid/last/{issuer}"), &json, STALE_KEYS_TTL)?;
        Ok(provider)
    }
}

/// Refuses a config's `issuer` at which no provider could be found.
pub fn check_issuer(issuer: &str) -> Result<()> {
    let has_scheme = issuer.starts_with("https://") || issuer.starts_with("http://");
    if !has_scheme || issuer.contains(char::is_whitespace) {
        return Err(Error::new("issuer: must be a URL, with no space in it"));
    }
    Ok(())
}

/// Refuses a `url` that is not HTTPS, unless both it and the already `known` URL are plain HTTP.
pub(super) fn check_no_downgrade(url: &str, known: &str) -> Result<()> {
    match url.starts_with("https://")
        || (url.starts_with("http://") && known.starts_with("http://"))
    {
        true => Ok(()),
        false => Err(Error::new(format!("the provider's endpoint {url} is not HTTPS"))),
    }
}

/// Starts a request to a provider. Some providers' firewalls refuse one with no `User-Agent`.
pub(super) fn request(method: &str, url: &str) -> Outgoing {
    let request = Outgoing::new(method, url).with_header("accept", "application/json");
    request.with_header("user-agent", "oribi")
}

/// Gets a URL and follows its redirects. The host allows only those to an origin that the filter has been
/// granted.
fn get(mut url: String) -> Result<Answer> {
    for _ in 0..=MAX_REDIRECTS {
        let answer = request("GET", &url).send()?;
        let next = match (answer.status, answer.header("location")) {
            (200, _) => return Ok(answer),
            (301..=303 | 307 | 308, Some(location)) => resolve(&url, location),
            (status, _) => return Err(Error::new(format!("{url} answered {status}"))),
        };
        check_no_downgrade(&next, &url)?;
        url = next;
    }
    Err(Error::new(format!("more than {MAX_REDIRECTS} redirects lead to {url}")))
}

/// A `Location` as a whole URL (RFC 3986 §5.2). Dot segments are left to the server.
fn resolve(base: &str, location: &str) -> String {
    let (scheme, rest) = base.split_once("://").unwrap_or_default();
    let rest = rest.split('?').next().unwrap_or_default();
    let (host, path) = rest.split_once('/').unwrap_or((rest, ""));
    let folder = &path[..path.rfind('/').map_or(0, |slash| slash + 1)];
    match location.as_bytes() {
        _ if location.split(['/', '?']).next().is_some_and(|first| first.ends_with(':')) => {
            location.into()
        }
        [b'/', b'/', ..] => format!("{scheme}:{location}"),
        [b'/', ..] => format!("{scheme}://{host}{location}"),
        [b'?', ..] => format!("{scheme}://{host}/{path}{location}"),
        _ => format!("{scheme}://{host}/{folder}{location}"),
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_location_is_read_from_where_it_was_sent() {
        for (location, url) in [
            ("https://b.example/k", "https://b.example/k"),
            ("//b.example/k", "https://b.example/k"),
            ("/k?from=http://x", "https://a.example/k?from=http://x"),
            ("k", "https://a.example/realm/k"),
            ("?v=2", "https://a.example/realm/keys?v=2"),
        ] {
            assert_eq!(super::resolve("https://a.example/realm/keys?p=a/b", location), url);
        }
    }
}
