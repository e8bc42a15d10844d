//! What a caller needs besides a route's own permission, to change who gets in.

use oribi_catalog::{Consortium, Grants};

use super::call::Call;
use crate::{
    error::{ApiError, Result},
    install::Move,
    state::State,
};

/// The permission to give a filter grants, and to set up a filter that decides who gets in.
pub const GRANT_PERMISSION: &str = "okapi.filters.grant";
/// Whoever decides who gets into a tenant that administers can give themselves any permission. So
/// they must hold them all already.
pub const ALL_PERMISSIONS: &str = "okapi.all";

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

/// An edge gives another tenant's users whatever permissions it delegates.
pub fn check_consortium(call: &Call, consortium: &Consortium) -> Result<()> {
    let mut targets = consortium.edges.iter().map(|edge| &edge.to);
    match targets.find(|tenant| call.snapshot.is_admin_tenant(tenant)) {
        Some(tenant) => {
            require(call, ALL_PERMISSIONS, || format!("{tenant} administers, so an edge to it"))
        }
        None => Ok(()),
    }
}

/// For a change of modules, by any route.
pub fn check_moves(call: &Call, state: &State, moves: &[Move]) -> Result<()> {
    if call.snapshot.is_admin_tenant(&call.tenant()) {
        require_to_change_access(call, state, moves, ALL_PERMISSIONS)?;
    }
    Ok(())
}

/// For a change by the routes of a tenant's filters, which can also set a config.
pub fn check_filter_change(call: &Call, state: &State, change: &Move) -> Result<()> {
    let moves = std::slice::from_ref(change);
    require_to_change_access(call, state, moves, GRANT_PERMISSION)?;
    check_moves(call, state, moves)
}

fn require_to_change_access(
    call: &Call,
    state: &State,
    moves: &[Move],
    permission: &str,
) -> Result<()> {
    let tenant = state.tenant(&call.tenant())?;
    for change in moves {
        let Some(product) = change.module().map(|module| module.id.product()) else { continue };
        let old_settings = tenant.record.filters.get(product);
        let new = change.to.iter().map(|to| (to, change.settings.as_ref().or(old_settings)));
        // Enabling a version also removes the product's other one, whether or not it is named.
        let old = change.from.iter().chain(tenant.version_of(product));
        let old = old.map(|old| (old, tenant.record.filters.get(old.id.product())));
        if let Some((module, _)) =
            new.chain(old).find(|(module, settings)| state.decides_access(module, *settings))
        {
            let action = || format!("{} decides who gets in, so a change to it", module.id);
            require(call, permission, action)?;
        }
    }
    Ok(())
}
