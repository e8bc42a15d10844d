//! The permissions that a caller needs, on top of the route's own, for a change that affects access
//! control.

use oribi_catalog::{Consortium, Grants, Module};

use super::call::Call;
use crate::{
    error::{ApiError, Result},
    install::ModuleChange,
    state::State,
};

/// The permission to give a filter grants, and to set up a filter that decides who gets in.
pub const GRANT_PERMISSION: &str = "okapi.filters.grant";
/// The permission to change an admin tenant. Such a change lets callers give themselves any permission,
/// so they must hold all of them already.
pub const ALL_PERMISSIONS: &str = "okapi.all";
pub const PUT_FILTER_PERMISSION: &str = "okapi.proxy.tenants.filters.put";

fn require(call: &Call, permission: &str, action: impl FnOnce() -> String) -> Result<()> {
    if call.auth.is_operator || call.auth.permissions.iter().any(|name| name == permission) {
        return Ok(());
    }
    Err(ApiError::Forbidden(format!("{} requires permission: {permission}", action())))
}

pub fn check_grants(call: &Call, wanted: &Grants, held: &Grants) -> Result<()> {
    let mut new = wanted.difference(held);
    new.try_for_each(|grant| {
        require(call, GRANT_PERMISSION, || format!("Giving the grant `{grant}`"))
    })
}

/// An edge to an admin tenant needs `okapi.all`, because an edge gives another tenant's users whatever
/// permissions it delegates.
pub fn check_consortium(call: &Call, consortium: &Consortium) -> Result<()> {
    let mut targets = consortium.edges.iter().map(|edge| &edge.to);
    match targets.find(|tenant| call.snapshot.is_admin_tenant(tenant)) {
        Some(tenant) => {
            require(call, ALL_PERMISSIONS, || format!("{tenant} administers, so an edge to it"))
        }
        None => Ok(()),
    }
}

/// Checks a request that changes a tenant's modules or removes the tenant. An admin tenant needs
/// `okapi.all`, because any of its modules may widen users' permissions, see their passwords, or be
/// needed for login.
pub fn check_tenant_change(call: &Call) -> Result<()> {
    check_change_to(call, &call.tenant())
}

/// Like [`check_tenant_change`], for a tenant that is not the one in the path.
pub fn check_change_to(call: &Call, tenant: &str) -> Result<()> {
    match call.snapshot.is_admin_tenant(tenant) {
        true => {
            require(call, ALL_PERMISSIONS, || format!("{tenant} administers, so a change to it"))
        }
        false => Ok(()),
    }
}

/// Checks a change through a tenant's `filters` routes, which can also set a config. A filter that
/// controls access needs [`GRANT_PERMISSION`].
pub fn check_filter_change(call: &Call, state: &State, change: &ModuleChange) -> Result<()> {
    check_tenant_change(call)?;
    let tenant = state.tenant(&call.tenant())?;
    let stored = |module: &Module| tenant.record.filters.get(module.id.product());
    let new = change.to.iter().map(|to| (to, change.settings.as_ref().or(stored(to))));
    let old = change.from.iter().map(|from| (from, stored(from)));
    match new.chain(old).find(|(module, settings)| state.decides_access(module, *settings)) {
        Some((module, _)) => require(call, GRANT_PERMISSION, || {
            format!("{} decides who gets in, so a change to it", module.id)
        }),
        None => Ok(()),
    }
}

/// Trying a filter's settings runs the filter with them, so it needs the same permission as saving them.
pub fn check_trying_filters(call: &Call) -> Result<()> {
    require(call, PUT_FILTER_PERMISSION, || "Trying a filter's settings".into())
}
