//! The rules for who may assign which permission, to a user or to a set.

use std::collections::HashSet;

use oribi_sandbox::{CallerKind, Identity};

use super::{Definitions, PermissionUser};
use crate::{
    call::Call,
    db::Db,
    error::{Error, Result},
};

const ASSIGN_MUTABLE: &str = "perms.users.assign.mutable";
const ASSIGN_IMMUTABLE: &str = "perms.users.assign.immutable";
const ASSIGN_OKAPI: &str = "perms.users.assign.okapi";
pub const ASSIGN_PERMISSIONS: [&str; 3] = [ASSIGN_MUTABLE, ASSIGN_IMMUTABLE, ASSIGN_OKAPI];

/// A caller who assigns permissions, and all the permissions that they hold.
pub struct Assigner<'a> {
    call: &'a Call,
    definitions: &'a Definitions,
    held: HashSet<String>,
}

/// Whether the caller has a "dummy" token, which only somebody who may mint any token can make.
/// `oribi-auth` sets the attribute.
fn has_dummy_token(caller: &Identity) -> bool {
    let mut attributes = caller.attributes.iter();
    attributes.any(|(name, kind)| name == "oribi-auth.token-type" && kind.starts_with("dummy"))
}

impl<'a> Assigner<'a> {
    /// Collects the permissions that the caller holds through their account and through their token.
    pub async fn new(call: &'a Call, db: &mut Db, definitions: &'a Definitions) -> Result<Self> {
        let auth = &call.auth;
        let own = match &auth.user_id {
            Some(id) => PermissionUser::of(db, id).await?.permissions,
            None => Vec::new(),
        };
        // Permissions that come from a role, an API key, an address or a consortium's edge end when
        // that does, so the caller may not assign them permanently. The `perms.users.assign.*`
        // permissions count wherever they come from.
        let is_temporary = auth.caller.as_ref().is_some_and(|caller| {
            caller.kind == CallerKind::User
                || (caller.kind == CallerKind::External && !has_dummy_token(caller))
                || caller.home_tenant().is_some()
        });
        let of_module = auth.caller.iter().flat_map(|caller| &caller.module_permissions);
        let carried = auth.caller.iter().flat_map(|caller| &caller.permissions);
        let mut carried = definitions.expand(carried.chain(&auth.permissions));
        carried.retain(|name| !is_temporary || ASSIGN_PERMISSIONS.contains(name));
        let held = definitions.expand(own.iter().chain(of_module)).into_iter().chain(carried);
        Ok(Self { call, definitions, held: held.map(Into::into).collect() })
    }

    /// Refuses the first name of `after` that is not in `before`, and that the caller may not give.
    pub fn check(&self, before: &[String], after: &[String]) -> Result<()> {
        if self.call.auth.is_operator {
            return Ok(());
        }
        let before = HashSet::<_>::from_iter(before);
        let added: Vec<_> = after
            .iter()
            .filter(|name| !before.contains(name) && !self.held.contains(*name))
            .collect();
        for name in &added {
            match self.definitions.by_name.get(name.as_str()) {
                Some(set) if set.mutable && !self.is_used_by_a_route(name) => {
                    self.require(ASSIGN_MUTABLE, "mutable", name)?
                }
                _ => self.require(ASSIGN_IMMUTABLE, "immutable", name)?,
            }
        }
        // The rule for admin permissions also covers those inside a set, at any depth.
        let administers = |name: &&str| name.starts_with("okapi.") || *name == ASSIGN_OKAPI;
        let reached = self.definitions.expand(added).into_iter().filter(administers);
        reached
            .filter(|name| !self.held.contains(*name))
            .try_for_each(|name| self.require(ASSIGN_OKAPI, "okapi", name))
    }

    /// Whether a route requires or desires the name. A run-time set of such a name grants access as a
    /// module's permission does, so it is treated as one.
    fn is_used_by_a_route(&self, name: &str) -> bool {
        self.call
            .snapshot
            .tenants
            .get(&self.call.tenant)
            .is_some_and(|tenant| tenant.routes().asks_for(name))
    }

    fn require(&self, right: &str, kind: &str, name: &str) -> Result<()> {
        if self.held.contains(right) {
            return Ok(());
        }
        let user = self.call.auth.user_id.as_deref().unwrap_or("null");
        Err(Error::Forbidden(format!(
            "Cannot add {kind} permission {name} not owned by operating user {user}"
        )))
    }
}
