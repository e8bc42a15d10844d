//! mod-authtoken's `allow.cross.tenant.requests`, for consortia that have declared no edges.

use std::sync::Arc;

use oribi_sandbox::{Exchange, Identity};

use super::{Guest, SwitchRefusal};
use crate::{Snapshot, Tenant, nested::Cause};

impl Snapshot {
    pub(super) fn follows_loose_rule(&self, home: &str, target: &str) -> bool {
        let is_undeclared = |id: &str| {
            !self.is_admin_tenant(id)
                && !self.consortia.contains_key(id)
                && self.tenants.get(id).is_some_and(|tenant| tenant.has_wasm_auth())
        };
        self.settings.allow_cross_tenant_requests && is_undeclared(home) && is_undeclared(target)
    }

    /// The target's authorizer then looks for an active user with the same id.
    pub(super) async fn switch_loosely(
        self: &Arc<Self>,
        exchange: &Exchange,
        target: &str,
    ) -> Result<(Arc<Tenant>, Guest), SwitchRefusal> {
        let tenant = self.tenants.get(target).ok_or(SwitchRefusal::NoEdge)?;
        let caller = exchange.caller.clone().ok_or(SwitchRefusal::Anonymous)?;
        let cause = Cause { id: &exchange.id, peer: exchange.peer };
        let found =
            self.look_up(cause, tenant, "/user-tenants?limit=1", &["user-tenants.collection.get"]);
        if found.await?.is_none_or(|list| list["totalRecords"].as_u64().unwrap_or(0) == 0) {
            return Err(SwitchRefusal::NoUserTenants);
        }
        Ok((tenant.clone(), Guest::Loose(Identity { tenant: target.into(), ..caller })))
    }
}
