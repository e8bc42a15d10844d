//! The checks on a request's move to another tenant. Filters and clients only propose such a switch.

mod audit;
mod central_login;
mod cross_tenant;
mod edges;
mod eureka;
mod queries;
mod refusal;

use http::HeaderValue;
use oribi_catalog::ModuleId;
use oribi_sandbox::{CallerKind, Exchange, Identity, Keys, Origin, TenantSwitch};
use serde_json::{Map, Value, json};

use self::{audit::AuditRecord, edges::Edges};
pub(crate) use self::{
    eureka::check_module_call,
    queries::Queries,
    refusal::{LookUpFailed, SwitchRefusal},
};
use crate::{
    snapshot::{Snapshot, Tenant},
    telemetry::observer::Reporter,
};

/// The name by which a filter proposes the central tenant of its consortium.
const CENTRAL: &str = "@central";
/// The longest life of a switched token.
const TOKEN_SECONDS: u64 = 600;

pub(crate) struct Proposal {
    pub target: String,
    /// This is absent if the client named the target.
    pub filter: Option<ModuleId>,
}

impl Proposal {
    /// The proposal that a filter of `from` makes by naming a tenant. Naming its own tenant proposes
    /// nothing.
    pub fn by_filter(
        snapshot: &Snapshot,
        from: &Tenant,
        name: &str,
        filter: &ModuleId,
    ) -> Option<Self> {
        let target = match snapshot.consortia.get(&from.id) {
            Some(consortium) if name == CENTRAL => &consortium.central,
            _ => name,
        };
        (*target != *from.id).then(|| Self { target: target.into(), filter: Some(filter.clone()) })
    }
}

/// A caller from another tenant, as the host has admitted them to this one.
pub(crate) enum SwitchedCaller {
    /// They came along a consortium's edge. The request now has a token for this tenant.
    AlongEdge(Identity),
    /// They came by mod-authtoken's `allow.cross.tenant.requests`, and the request keeps its token.
    /// Or they are a central tenant's login module or one of Eureka's users, and the request has none.
    CrossTenant(Identity),
}

/// Checks the switches of one request.
pub(crate) struct Switcher<'s, 'r> {
    pub snapshot: &'s Snapshot,
    pub queries: &'r dyn Queries,
    pub reporter: &'r Reporter,
}

impl<'s> Switcher<'s, '_> {
    /// Checks a proposal for a request whose caller is known in `from`, and writes its audit line.
    /// After a switch along an edge, the exchange has the new token and the history of the switch.
    pub async fn switch(
        &self,
        exchange: &mut Exchange,
        from: &Tenant,
        proposal: &Proposal,
    ) -> Result<(&'s Tenant, SwitchedCaller), SwitchRefusal> {
        let record = AuditRecord::new(self.snapshot, exchange, proposal);
        let outcome = self.check(exchange, from, proposal).await;
        record.write(exchange, self.reporter, outcome.as_ref().err());
        outcome
    }

    async fn check(
        &self,
        exchange: &mut Exchange,
        from: &Tenant,
        Proposal { target, filter }: &Proposal,
    ) -> Result<(&'s Tenant, SwitchedCaller), SwitchRefusal> {
        let Self { snapshot, queries, .. } = *self;
        let admitted = match filter {
            _ if from.is_eureka => {
                Some(eureka::admit(snapshot, queries, exchange, from, target).await?)
            }
            _ if snapshot.tenant(target).is_some_and(|it| it.is_eureka) => {
                return Err(SwitchRefusal::NoEdge);
            }
            Some(_) => None,
            None if snapshot.allows_cross_tenant(&from.id, target) => {
                Some(cross_tenant::admit(snapshot, queries, exchange, target).await?)
            }
            None => central_login::admit(snapshot, queries, exchange, from, target).await?,
        };
        match admitted {
            Some((tenant, caller)) => Ok((tenant, SwitchedCaller::CrossTenant(caller))),
            None => self.switch_along_edge(exchange, from, target).await,
        }
    }

    async fn switch_along_edge(
        &self,
        exchange: &mut Exchange,
        from: &Tenant,
        target: &str,
    ) -> Result<(&'s Tenant, SwitchedCaller), SwitchRefusal> {
        let edges = Edges::of(self.snapshot, &from.id)?;
        let origin = exchange.switch.as_ref().map_or(&*from.id, |switch| &switch.origin.tenant);
        edges.check_path(origin, &from.id, target, &exchange.path)?;
        let (_, tenant) = edges.tenants(origin, target)?;
        let mut switch = match &exchange.switch {
            Some(earlier) => TenantSwitch::clone(earlier),
            None => self.first_switch(&edges, exchange)?,
        };
        switch.hops.push(target.into());
        let caller = edges.admit(&switch, exchange, self.queries).await?;
        let token = token_for(&caller, &switch, &self.snapshot.services.keys);
        exchange.token = Some(token.ok_or(SwitchRefusal::NoToken)?);
        exchange.switch = Some(switch.into());
        Ok((tenant, SwitchedCaller::AlongEdge(caller)))
    }

    /// Starts the history of a request's first switch. Module permissions are left out, since they are
    /// valid in the module's own tenant only.
    fn first_switch(
        &self,
        edges: &Edges,
        exchange: &Exchange,
    ) -> Result<TenantSwitch, SwitchRefusal> {
        let caller = exchange.caller.as_ref().filter(|caller| caller.kind != CallerKind::Anonymous);
        let caller = caller.ok_or(SwitchRefusal::Anonymous)?;
        let user_id = caller.user_id.clone().filter(|_| caller.kind == CallerKind::User);
        let longest = self.now_seconds() + TOKEN_SECONDS;
        let is_asked_for = |name: &&String| edges.delegates_to_holders_of(&caller.tenant, name);
        Ok(TenantSwitch {
            origin: Origin {
                tenant: caller.tenant.clone(),
                user_id: user_id.ok_or(SwitchRefusal::NoAccount)?,
                sub: caller.subject.clone(),
            },
            hops: Vec::new(),
            carried: caller.permissions.iter().filter(is_asked_for).cloned().collect(),
            expires: caller.expires.map_or(longest, |expires| expires.min(longest)),
        })
    }

    /// Checks a switched token that a module uses for a call of its own, as if it switched now.
    pub async fn readmit(
        &self,
        exchange: &mut Exchange,
        token: &HeaderValue,
    ) -> Result<(&'s Tenant, Identity), SwitchRefusal> {
        let keys = &self.snapshot.services.keys;
        let switch = token.to_str().ok().and_then(|token| TenantSwitch::of(token, keys));
        let switch = switch
            .filter(|switch| switch.expires >= self.now_seconds())
            .ok_or(SwitchRefusal::BadToken)?;
        let admission = async {
            let edges = Edges::of(self.snapshot, &switch.origin.tenant)?;
            let caller = edges.admit(&switch, exchange, self.queries).await?;
            Ok((edges.tenants(&switch.origin.tenant, switch.tenant())?.1, caller))
        };
        let admitted = admission.await;
        if let Err(refusal) = &admitted {
            let record = AuditRecord::of_reuse(self.snapshot, exchange, &switch);
            record.write(exchange, self.reporter, Some(refusal));
        }
        exchange.switch = Some(switch.into());
        admitted
    }

    fn now_seconds(&self) -> u64 {
        self.snapshot.services.clock.now_ms() / 1000
    }
}

/// A caller with no account gets a dummy token, for which auth looks up nothing.
fn token_for(caller: &Identity, switch: &TenantSwitch, keys: &Keys) -> Option<HeaderValue> {
    let has_account = caller.kind == CallerKind::User;
    let mut claims = Map::from_iter([
        ("type".into(), json!(if has_account { "access" } else { "dummy-expiring" })),
        ("sub".into(), json!(caller.subject)),
        ("user_id".into(), json!(caller.user_id)),
        ("extra_permissions".into(), json!(caller.permissions)),
    ]);
    if !has_account {
        claims.insert("dummy".into(), Value::Bool(true));
    }
    switch.sign(claims, keys).ok()?.try_into().ok()
}
