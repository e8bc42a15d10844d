//! IIIF Authorization Flow 2.0, with Auth 1.0 and 0.9 beside it, for an unmodified image server.

mod asset;
mod catalog;
mod decision;
mod describe;
mod document;
mod inject;
mod links;
mod login;
mod management;
mod oidc;
mod origin;
mod page;
mod paging;
mod probe;
mod proxy;
mod rule;
mod session;
mod site;
mod size;
mod text;
mod ticket;
mod token;

use std::collections::{BTreeMap, BTreeSet};

use oribi_sdk::{
    network::{Range, check_ranges},
    prelude::*,
};

use crate::{
    asset::{Asset, BadPath},
    catalog::Catalog,
    login::Login,
    paging::Paging,
    session::Version,
    site::{Site, check_public_url},
};

const TENANT_PATHS: [&str; 6] = [
    "/iiif/{tenant}/*",
    "/auth/v2/{tenant}/*",
    "/auth/v2/probe/{tenant}/*",
    "/auth/v2/service/{tenant}/*",
    "/auth/{tenant}/*",
    "/probe/{tenant}/*",
];

/// The filter's config, which holds what only the gateway's operator knows. The tenant sets everything else
/// through the management API.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
struct Iiif {
    /// Where browsers reach the gateway. A request gets the one that its `Host` names, or else the
    /// first. The default is the gateway's `--url`.
    public_urls: Vec<String>,
    /// For each space, the path of its images on the backend. With none, paths go on as they came.
    spaces: BTreeMap<String, String>,
    /// Allow `%2F` in an asset's id. Safe only if the backend does not take it for a separator.
    encoded_slashes: bool,
    /// How the image server names the pages and smaller copies of an image.
    pages: Paging,
    /// The proxies whose `X-Forwarded-For` is trusted.
    trusted_proxies: Vec<Range>,
}

impl Filter for Iiif {
    fn manifest() -> Manifest {
        let manifest = manifest!()
            .name("IIIF Auth")
            .descriptor(management::descriptor())
            .guard()
            .path("/iiif/*");
        let grants = [Grant::Body, Grant::Rewrite, Grant::Store, Grant::Verify];
        let manifest = grants.into_iter().fold(manifest, Manifest::grant);
        let manifest = TENANT_PATHS.into_iter().fold(manifest, Manifest::tenant_path);
        ["/iiif/*", "/auth/*", "/probe/*"].into_iter().fold(manifest, Manifest::public_path)
    }

    fn check(&self) -> Result<()> {
        self.public_urls.iter().try_for_each(|url| check_public_url(url).map(drop))?;
        self.pages.check()?;
        check_ranges("trustedProxies", &self.trusted_proxies)?;
        // Two spaces with the same images would give each image two sets of rules.
        let mut seen = BTreeSet::new();
        for (space, path) in &self.spaces {
            if !(path.is_empty() || path.starts_with('/'))
                || path.ends_with('/')
                || !seen.insert(path)
            {
                let rule = "must start with / and not end with one, and differ from the others";
                return Err(Error::new(format!("spaces.{space}: {rule}")));
            }
        }
        Ok(())
    }
}

impl Pre for Iiif {
    fn pre(&self, request: &Request) -> Result<Flow> {
        proxy::on_request(self, request)
    }
}

impl Post for Iiif {
    fn post(&self, request: &Request, response: &Response) -> Result<Flow> {
        proxy::on_response(self, request, response)
    }
}

impl Serve for Iiif {
    fn serve(&self, request: &Request) -> Result<Answer> {
        let answer = match request.path().strip_prefix(management::PREFIX) {
            Some(path) => management::answer(self, request, path)?,
            None => self.answer(request)?,
        };
        Ok(answer
            .with_header("cache-control", "no-store")
            .with_header("x-content-type-options", "nosniff"))
    }
}

impl Iiif {
    fn answer(&self, request: &Request) -> Result<Answer> {
        use Version::{Current, Legacy};

        let (site, path, method) = (Site::of(self, request)?, request.path(), request.method());
        let (login, ours) = (|version| Login { site: &site, version }, site.tenant.as_str());
        let asset = |space, name| Asset::parse(self, space, name);
        let segments: Vec<_> = path.split('/').skip(1).collect();
        match (method.as_str(), &segments[..]) {
            ("OPTIONS", _) => Ok(proxy::options()),
            ("GET", ["auth", "v2", "probe", tenant, space, name]) if *tenant == ours => {
                probe::probe(&site, asset(space, name))
            }
            ("GET", ["auth", "v2", "probe", tenant, ..]) if *tenant == ours => {
                probe::probe(&site, Err(BadPath::Unknown))
            }
            ("GET", ["auth", "v2", "service", tenant, space, name]) if *tenant == ours => {
                probe::description(&site, asset(space, name))
            }
            ("GET", ["probe", tenant, _, _]) if *tenant == ours => probe::role_check(&site),
            ("POST", ["auth", "v2", tenant, "gesture"]) if *tenant == ours => {
                login(Current).confirm()
            }
            ("GET", ["auth", "v2", tenant, name, "oauth2", "callback"]) if *tenant == ours => {
                login(Current).oidc_callback(name)
            }
            ("GET", ["auth", "v2", tenant, rest @ ..]) if *tenant == ours => {
                login(Current).serve(rest)
            }
            ("GET", ["auth", tenant, rest @ ..])
                if *tenant == ours && Catalog::load()?.settings.legacy_logins =>
            {
                login(Legacy).serve(rest)
            }
            _ => Ok(Answer::text(404, "No such IIIF service")),
        }
    }
}

export!(Iiif: pre, serve, post);
