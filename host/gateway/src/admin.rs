//! Who may use the admin API.

use std::net::IpAddr;

use http::{
    HeaderMap, Uri,
    header::{HOST, ORIGIN},
    uri::Authority,
};
use oribi_catalog::SUPERTENANT;

use crate::{Snapshot, refusal::Refusal};

fn host_of(headers: &HeaderMap) -> Option<Authority> {
    Authority::try_from(headers.get(HOST)?.as_bytes()).ok()
}

fn authority_of(url: &[u8]) -> Option<Authority> {
    Uri::try_from(url).ok().filter(|url| url.scheme().is_some())?.into_parts().authority
}

/// True also for a request that no browser sent.
pub(crate) fn is_same_origin(headers: &HeaderMap) -> bool {
    headers.get_all(ORIGIN).iter().all(|origin| {
        host_of(headers).is_some_and(|host| authority_of(origin.as_bytes()) == Some(host))
    })
}

impl Snapshot {
    pub fn is_admin_tenant(&self, tenant: &str) -> bool {
        tenant == SUPERTENANT || self.settings.admin_tenants.iter().any(|listed| listed == tenant)
    }

    /// Admits a request that no credential vouches for.
    pub(crate) fn check_open_access(&self, headers: &HeaderMap) -> Result<(), Refusal> {
        let settings = &self.settings;
        if !self.is_admin_open() {
            return Err(Refusal::AdminClosed);
        }
        if !settings.listens_on_loopback && !settings.open_admin {
            return Err(Refusal::AdminExposed);
        }
        // Any web page can make a browser call loopback, also under a name that the page controls.
        let is_own_name = |name: &str| {
            name.eq_ignore_ascii_case("localhost")
                || name
                    .trim_matches(['[', ']'])
                    .parse::<IpAddr>()
                    .is_ok_and(|address| address.is_loopback())
                || authority_of(settings.url.as_bytes())
                    .is_some_and(|own| own.host().eq_ignore_ascii_case(name))
        };
        let is_own_host = !settings.listens_on_loopback
            || !headers.contains_key(HOST)
            || host_of(headers).is_some_and(|host| is_own_name(host.host()));
        if is_same_origin(headers) && is_own_host { Ok(()) } else { Err(Refusal::AdminForeign) }
    }
}
