//! Decides whether a request may see an asset. Probes and image requests share this code, so they agree.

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
    /// The user is not logged in. A user with the wrong roles also gets this if the rule has a substitute,
    /// because viewers look for a substitute only after a 401.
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

/// Applies a rule to a request. `sessions` are those of the request's cookies or token, and may be expired.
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

/// The roles that `external` services give to the client's address, with no login.
pub fn roles_by_address(site: &Site, catalog: &Catalog) -> Roles {
    let allows = |service: &&AccessService| {
        service.profile == Profile::External
            && catalog
                .service(&service.name)
                .is_some_and(|(_, provider)| allows_address(site, provider))
    };
    catalog.services.iter().filter(allows).flat_map(|service| catalog.roles_of(service)).collect()
}
