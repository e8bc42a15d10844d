//! Whether a user of one tenant may act in another, and with which permissions.

use oribi_catalog::{Consortium, Edge, Hook};
use oribi_http::target::lenient_reading;
use oribi_sandbox::{
    CallerKind, Decision, Exchange, Identity, Needs, ORIGIN_ATTRIBUTE, Origin, TenantSwitch,
};

use super::{
    LookUpFailed, Queries, SwitchRefusal,
    queries::{account, auth_request},
    refusal::MAX_HOPS,
};
use crate::snapshot::{Snapshot, Tenant};

/// The edges of one consortium.
pub(super) struct Edges<'a> {
    snapshot: &'a Snapshot,
    consortium: &'a Consortium,
}

/// The ends of the edge that a hop needs. Every hop is judged from the origin, so A→B and B→C do
/// not give A→C. The way back needs an edge too, or B's modules would have the user's full rights.
pub(super) fn needed_edge<'a>(origin: &'a str, from: &'a str, to: &'a str) -> (&'a str, &'a str) {
    if to == origin { (from, to) } else { (origin, to) }
}

impl<'a> Edges<'a> {
    pub fn of(snapshot: &'a Snapshot, tenant: &str) -> Result<Self, SwitchRefusal> {
        let consortium = snapshot.consortia.get(tenant).ok_or(SwitchRefusal::NoEdge)?;
        Ok(Self { snapshot, consortium })
    }

    fn edge(&self, origin: &str, from: &str, to: &str) -> Result<&'a Edge, SwitchRefusal> {
        let (from, to) = needed_edge(origin, from, to);
        self.consortium.edge(from, to).ok_or(SwitchRefusal::NoEdge)
    }

    pub fn check_path(
        &self,
        origin: &str,
        from: &str,
        to: &str,
        path: &str,
    ) -> Result<(), SwitchRefusal> {
        let edge = self.edge(origin, from, to)?;
        let covers = |path: &str| edge.paths.iter().any(|pattern| pattern.matches(path));
        if covers(path) && lenient_reading(path).is_none_or(|other| covers(&other)) {
            return Ok(());
        }
        Err(SwitchRefusal::PathNotCovered { from: edge.from.clone(), to: edge.to.clone() })
    }

    /// Whether some edge from `home` delegates anything to holders of `permission`.
    pub fn delegates_to_holders_of(&self, home: &str, permission: &str) -> bool {
        let edges = self.consortium.edges.iter().filter(|edge| edge.from == home);
        edges.flat_map(|edge| edge.delegates.values()).any(|needed| needed == permission)
    }

    /// Looks up both tenants of a switch. Neither may have an HTTP auth filter, since that would mint
    /// tokens without the switch's origin.
    pub fn tenants(
        &self,
        home: &str,
        target: &str,
    ) -> Result<(&'a Tenant, &'a Tenant), SwitchRefusal> {
        let find = |id: &str| {
            let tenant =
                self.snapshot.tenant(id).filter(|it| !it.is_eureka).ok_or(SwitchRefusal::NoEdge)?;
            if tenant.routes().auth_filters().is_empty() {
                Ok(tenant)
            } else {
                Err(SwitchRefusal::HttpAuth(id.into()))
            }
        };
        Ok((find(home)?, find(target)?))
    }

    /// Who the user is at the end of `switch`, by the edges and accounts as they are now.
    pub async fn admit(
        &self,
        switch: &TenantSwitch,
        exchange: &Exchange,
        queries: &dyn Queries,
    ) -> Result<Identity, SwitchRefusal> {
        let Origin { tenant: origin, user_id, sub } = &switch.origin;
        let edge = self.last_edge(switch)?;
        let (home, target) = self.tenants(origin, switch.tenant())?;

        let at_home = account(queries, exchange, home, user_id).await?;
        let at_home = at_home.filter(|account| account.is_active);
        if at_home.ok_or_else(|| SwitchRefusal::InactiveAtHome(origin.clone()))?.is_shadow {
            return Err(SwitchRefusal::ShadowAtHome(origin.clone()));
        }
        let user = Identity {
            user_id: Some(user_id.clone()),
            permissions: switch.carried.clone(),
            expires: Some(switch.expires),
            attributes: vec![(ORIGIN_ATTRIBUTE.into(), origin.clone())],
            ..Identity::new(CallerKind::User, sub, origin)
        };
        let permissions = delegated(edge, home, &user, exchange, queries).await?;
        if target.id == home.id {
            return Ok(user);
        }

        let tenant = target.id.to_string();
        let kind = match account(queries, exchange, target, user_id).await? {
            Some(account) if !account.is_shadow_from(origin) => {
                return Err(SwitchRefusal::NotTheirShadow(tenant));
            }
            Some(account) if !account.is_active => {
                return Err(SwitchRefusal::InactiveShadow(tenant));
            }
            Some(_) => CallerKind::User,
            None if permissions.is_empty() => return Err(SwitchRefusal::NoAccess(tenant)),
            None => CallerKind::External,
        };
        Ok(Identity { kind, tenant, permissions, ..user })
    }

    /// Checks that every hop still has its edge, and returns the edge of the last hop.
    fn last_edge(&self, switch: &TenantSwitch) -> Result<&'a Edge, SwitchRefusal> {
        if switch.hops.len() > MAX_HOPS {
            return Err(SwitchRefusal::TooManyHops);
        }
        let origin = &switch.origin.tenant;
        let mut last = Err(SwitchRefusal::NoEdge);
        for (from, to) in [origin].into_iter().chain(&switch.hops).zip(&switch.hops) {
            last = Ok(self.edge(origin, from, to)?);
        }
        last
    }
}

/// Asks the home tenant's authorizers about the user, and returns what the edge gives for that.
async fn delegated(
    edge: &Edge,
    home: &Tenant,
    user: &Identity,
    exchange: &Exchange,
    queries: &dyn Queries,
) -> Result<Vec<String>, SwitchRefusal> {
    let authorizers = home.filters(Hook::Authorize);
    if authorizers.is_empty() {
        return Err(SwitchRefusal::NoAuthorizer(home.id.to_string()));
    }
    let mut auth_request = auth_request(exchange, home, user.clone());
    let desired = edge.delegates.values().cloned().collect();
    let needs = Needs { desired, ..Needs::default() };
    let mut delegates = edge.delegates.clone();
    for binding in authorizers {
        match queries.authorize(home, binding, &needs, &mut auth_request).await? {
            Decision::Grant(approval) => {
                delegates.retain(|_, needed| approval.permissions.contains(needed))
            }
            Decision::Answer(answer) if answer.status.is_server_error() => {
                return Err(LookUpFailed(home.id.to_string()).into());
            }
            _ => return Err(SwitchRefusal::RefusedAtHome(home.id.to_string())),
        }
    }
    Ok(delegates.into_keys().collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_second_hop_needs_an_edge_from_the_origin() {
        assert_eq!(needed_edge("a", "b", "c"), ("a", "c"));
    }

    #[test]
    fn the_way_home_needs_an_edge_of_its_own() {
        assert_eq!(needed_edge("a", "b", "a"), ("b", "a"));
    }
}
