//! mod-authtoken's `allow.cross.tenant.requests`, for consortia that have declared no edges.

use oribi_sandbox::{Exchange, Identity};

use super::{Queries, SwitchRefusal};
use crate::snapshot::{Snapshot, Tenant};

/// Admits the caller if the target has any `/user-tenants` record. The target's authorizer then looks
/// for an active user with the same id.
pub(super) async fn admit<'a>(
    snapshot: &'a Snapshot,
    queries: &dyn Queries,
    exchange: &Exchange,
    target: &str,
) -> Result<(&'a Tenant, Identity), SwitchRefusal> {
    let tenant = snapshot.tenant(target).ok_or(SwitchRefusal::NoEdge)?;
    let caller = exchange.caller.as_deref().cloned().ok_or(SwitchRefusal::Anonymous)?;
    let found = queries.look_up(tenant, "/user-tenants?limit=1", &["user-tenants.collection.get"]);
    if found.await?.is_none_or(|list| list["totalRecords"].as_u64().unwrap_or(0) == 0) {
        return Err(SwitchRefusal::NoUserTenants);
    }
    Ok((tenant, Identity { tenant: target.into(), ..caller }))
}
