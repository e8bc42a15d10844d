//! The one decision behind both a probe's status and an image request.

use oribi_sdk::{network::is_in, prelude::*};

use crate::{
    Iiif,
    catalog::{AccessService, Catalog, Method, Profile, Provider, Roles},
    rule::Rule,
    session::Session,
    site::Site,
};

#[derive(Clone, Copy, PartialEq)]
pub enum Decision {
    Granted,
    /// Nobody is logged in. Also sent when there is a substitute: clients look for one only then.
    Unauthenticated,
    Forbidden,
}

impl Decision {
    pub fn status(self) -> u16 {
        match self {
            Self::Granted => 200,
            Self::Unauthenticated => 401,
            Self::Forbidden => 403,
        }
    }
}

/// `sessions` are those that the request's cookies or token lead to, live or not.
pub fn decide<'a>(
    config: &Iiif,
    request: &Request,
    rule: &Rule,
    sessions: impl IntoIterator<Item = &'a Session>,
) -> Result<Decision> {
    let live: Vec<_> = sessions.into_iter().filter(|session| session.is_live()).collect();
    let is_enough = |roles: &Roles| !roles.is_disjoint(&rule.roles);
    if rule.is_open()
        || live.iter().any(|session| is_enough(&session.roles))
        || is_enough(&roles_by_address(&Site::of(config, request)?, &Catalog::load()?))
    {
        return Ok(Decision::Granted);
    }
    let has_wrong_roles = !live.is_empty() && rule.substitute.is_empty();
    Ok(if has_wrong_roles { Decision::Forbidden } else { Decision::Unauthenticated })
}

pub fn allows_address(site: &Site, provider: &Provider) -> bool {
    let Method::Ip { ranges } = provider.method_at(site.origin.host()) else { return false };
    site.request
        .client_address(&site.config.trusted_proxies)
        .is_some_and(|client| is_in(ranges, client))
}

/// What `external` services give, with no login.
pub fn roles_by_address(site: &Site, catalog: &Catalog) -> Roles {
    let allows = |service: &&AccessService| {
        service.profile == Profile::External
            && catalog
                .service(&service.name)
                .is_some_and(|(_, provider)| allows_address(site, provider))
    };
    catalog.services.iter().filter(allows).flat_map(|service| catalog.roles_of(service)).collect()
}
