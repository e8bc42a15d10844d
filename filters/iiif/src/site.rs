//! Builds and recognises the tenant's public URLs.

use oribi_sdk::prelude::*;

use crate::{
    Iiif,
    asset::{self, Asset},
    origin::Origin,
    session::Version,
};

/// A request, with the config and the public URL that it arrived at.
pub struct Site<'a> {
    pub config: &'a Iiif,
    pub request: &'a Request<'a>,
    pub tenant: String,
    pub origin: Origin,
    base: String,
}

pub fn check_public_url(url: &str) -> Result<Origin> {
    let is_plain = |path: &str| {
        path.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"/-._~".contains(&byte))
    };
    match Origin::of_url(url) {
        Some((origin, path)) if origin.is_secure() && is_plain(path) => Ok(origin),
        _ => Err(Error::new(format!(
            "publicUrls: `{url}` is no plain URL that is HTTPS or on loopback"
        ))),
    }
}

impl<'a> Site<'a> {
    /// `Host` only chooses among the configured URLs, so a forged header cannot put another host in a link.
    pub fn of(config: &'a Iiif, request: &'a Request<'a>) -> Result<Self> {
        let asked_for = request.header("host").unwrap_or_default();
        let is_asked_for = |url: &&String| {
            Origin::of_url(url).is_some_and(|(origin, _)| origin.is_named_by(&asked_for))
        };
        let urls = &config.public_urls;
        let url =
            urls.iter().find(is_asked_for).or(urls.first()).cloned().unwrap_or_else(host::url);
        let (origin, base) = (check_public_url(&url)?, url.trim_end_matches('/').into());
        Ok(Self { config, request, tenant: request.tenant(), origin, base })
    }

    pub fn asset_url(&self, asset: &Asset) -> String {
        format!("{}/iiif/{}/{}", self.base, self.tenant, asset.encoded())
    }

    /// The path of a URL, if it is at one of the public addresses.
    pub fn own_path<'u>(&self, url: &'u str) -> Option<&'u str> {
        let mut bases = self.config.public_urls.iter().chain([&self.base]);
        bases.find_map(|base| {
            url.strip_prefix(base.trim_end_matches('/')).filter(|path| path.starts_with("/iiif/"))
        })
    }

    /// The public URL of a path on the image server, if that is in one of the spaces.
    pub fn public_url_of(&self, path: &str) -> Option<String> {
        let own = format!("/iiif/{}", self.tenant);
        let below = |prefix: &str| path.strip_prefix(prefix).filter(|rest| rest.starts_with('/'));
        if self.config.spaces.is_empty() {
            return Some(format!("{}{own}{}", self.base, below(&own)?));
        }
        let spaces =
            self.config.spaces.iter().filter_map(|(space, prefix)| Some((space, below(prefix)?)));
        let (space, rest) = spaces.min_by_key(|(_, rest)| rest.len())?;
        Some(format!("{}{own}/{}{rest}", self.base, asset::encode(space)))
    }

    pub fn probe_url(&self, asset: &Asset) -> String {
        format!("{}/auth/v2/probe/{}/{}", self.base, self.tenant, asset.encoded())
    }

    pub fn service_url(&self, version: Version, path: &str) -> String {
        let prefix = if version == Version::Current { "auth/v2" } else { "auth" };
        format!("{}/{prefix}/{}/{path}", self.base, self.tenant)
    }
}
