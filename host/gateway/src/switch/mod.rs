//! Moves a request to another tenant. Filters and clients only propose; the checks are all here.

mod accounts;
mod audit;
mod gate;
mod loose;
mod refusal;

use std::sync::Arc;

use http::{HeaderValue, header::AUTHORIZATION};
use oribi_catalog::ModuleId;
use oribi_sandbox::{CallerKind, Exchange, Identity, Keys, Origin, TenantSwitch};
use serde_json::{Map, Value, json};

use self::gate::Gate;
use crate::{Snapshot, Tenant, cookies, headers};

pub use accounts::Accounts;
pub use audit::AUDIT_TARGET;
pub(crate) use refusal::SwitchRefusal;

/// What a filter proposes to mean the central tenant of the consortium.
const CENTRAL: &str = "@central";
/// The longest life of a switched token.
const TOKEN_SECONDS: u64 = 600;

pub(crate) struct Proposal {
    pub target: String,
    /// Absent if the client named the target.
    pub filter: Option<ModuleId>,
}

/// A caller from another tenant, as the host has admitted them to this one.
pub(crate) enum Guest {
    /// Along an edge. The request now has a token for this tenant.
    Switched(Identity),
    /// By mod-authtoken's rule. The request keeps its token.
    Loose(Identity),
}

impl Snapshot {
    /// The tenant that a filter of `tenant` means by `name`.
    pub(crate) fn proposed_tenant(&self, tenant: &str, name: String) -> String {
        match self.consortia.get(tenant) {
            Some(consortium) if name == CENTRAL => consortium.central.clone(),
            _ => name,
        }
    }

    /// Whether a token of `home` is for this gate to judge when a client shows it in `target`.
    pub fn are_related(&self, home: &str, target: &str) -> bool {
        match self.consortia.get(target) {
            Some(consortium) => consortium.has(home),
            None => self.follows_loose_rule(home, target),
        }
    }

    /// Moves an exchange whose caller is known in `from`.
    pub(crate) async fn switch(
        self: &Arc<Self>,
        exchange: &mut Exchange,
        from: &Tenant,
        proposal: &Proposal,
    ) -> Result<(Arc<Tenant>, Guest), SwitchRefusal> {
        let record = audit::Record::new(self, exchange, proposal);
        let outcome =
            if proposal.filter.is_none() && self.follows_loose_rule(&from.id, &proposal.target) {
                self.switch_loosely(exchange, &proposal.target).await
            } else {
                self.switch_along_edge(exchange, from, &proposal.target).await
            };
        record.write(self, outcome.as_ref().err());
        let (target, guest) = outcome?;
        exchange.tenant = target.id.clone();
        headers::set(&mut exchange.headers, headers::TENANT, &target.id);
        // What the other tenant's filters found and noted stays behind.
        (exchange.caller, exchange.module, exchange.notes) = (None, None, Vec::new());
        Ok((target, guest))
    }

    async fn switch_along_edge(
        self: &Arc<Self>,
        exchange: &mut Exchange,
        from: &Tenant,
        target: &str,
    ) -> Result<(Arc<Tenant>, Guest), SwitchRefusal> {
        let gate = Gate::of(self, &from.id)?;
        let origin = exchange.switch.as_ref().map_or(&*from.id, |switch| &switch.origin.tenant);
        gate.check_path(origin, &from.id, target, &exchange.path)?;
        let (_, tenant) = gate.tenants(origin, target)?;
        let mut switch = match &exchange.switch {
            Some(earlier) => earlier.clone(),
            None => self.first_switch(&gate, exchange)?,
        };
        switch.hops.push(target.into());
        let guest = gate.admit(&switch, exchange).await?;
        let token =
            token_for(&guest, &switch, &self.services.keys).ok_or(SwitchRefusal::NoToken)?;
        exchange.headers.remove(AUTHORIZATION);
        cookies::replace_tokens(&mut exchange.headers, Some(&token));
        (exchange.token, exchange.switch) = (Some(token), Some(switch));
        Ok((tenant.clone(), Guest::Switched(guest)))
    }

    /// A module's own permissions are left out: they were lent for its tenant alone.
    fn first_switch(
        &self,
        gate: &Gate,
        exchange: &Exchange,
    ) -> Result<TenantSwitch, SwitchRefusal> {
        let caller = exchange.caller.as_ref().filter(|caller| caller.kind != CallerKind::Anonymous);
        let caller = caller.ok_or(SwitchRefusal::Anonymous)?;
        let user_id = caller.user_id.clone().filter(|_| caller.kind == CallerKind::User);
        let longest = self.now_seconds() + TOKEN_SECONDS;
        let is_asked_for = |name: &&String| gate.asks_for(&caller.tenant, name);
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

    /// Judges a switched token that a module uses for a call of its own, as if it switched now.
    pub(crate) async fn readmit(
        self: &Arc<Self>,
        exchange: &mut Exchange,
        token: &HeaderValue,
    ) -> Result<(Arc<Tenant>, Identity), SwitchRefusal> {
        let switch =
            token.to_str().ok().and_then(|token| TenantSwitch::of(token, &self.services.keys));
        let switch = switch
            .filter(|switch| switch.expires >= self.now_seconds())
            .ok_or(SwitchRefusal::BadToken)?;
        let admission = async {
            let gate = Gate::of(self, &switch.origin.tenant)?;
            let guest = gate.admit(&switch, exchange).await?;
            Ok((gate.tenants(&switch.origin.tenant, switch.tenant())?.1.clone(), guest))
        };
        let admitted = admission.await;
        if let Err(refusal) = &admitted {
            audit::Record::of_reuse(self, exchange, &switch).write(self, Some(refusal));
        }
        exchange.switch = Some(switch);
        admitted
    }

    fn now_seconds(&self) -> u64 {
        self.services.clock.now_ms() / 1000
    }
}

/// A guest with no account gets a dummy token, for which auth looks up nothing.
fn token_for(guest: &Identity, switch: &TenantSwitch, keys: &Keys) -> Option<HeaderValue> {
    let has_account = guest.kind == CallerKind::User;
    let mut claims = Map::from_iter([
        ("type".into(), json!(if has_account { "access" } else { "dummy-expiring" })),
        ("sub".into(), json!(guest.subject)),
        ("user_id".into(), json!(guest.user_id)),
        ("extra_permissions".into(), json!(guest.permissions)),
    ]);
    if !has_account {
        claims.insert("dummy".into(), Value::Bool(true));
    }
    switch.sign(claims, keys).ok()?.try_into().ok()
}
