//! Changes a tenant's modules: plans, calls the modules' system interfaces, and commits.

mod job;
mod options;
mod order;
mod permissions;
mod protection;
mod step;
mod tenant_api;
mod tenant_lock;

use std::sync::Arc;

use http::HeaderMap;
use oribi_catalog::{
    Action, Module, ModuleSet, OKAPI_PRODUCT, RoutingEntry, SUPERTENANT, Step, check_ties,
};
use oribi_gateway::SystemCall;

pub use options::Options;
pub use protection::{Protection, release_withheld};
pub use step::ModuleChange;

use crate::{
    Control,
    error::{Result, invalid},
    state::{State, StateGuard},
};

/// One admin request's changes to one tenant. It holds the tenant's lock, so no other install can start.
pub struct Installer {
    control: Arc<Control>,
    pub tenant: String,
    pub options: Options,
    request_id: String,
    request_headers: HeaderMap,
    lock: tenant_lock::TenantLock,
}

impl Installer {
    pub async fn new(
        control: &Arc<Control>,
        tenant: &str,
        options: Options,
        request_id: &str,
        request_headers: &HeaderMap,
    ) -> Result<Self> {
        let lock = control.lock_tenant(tenant).await?;
        control.state().await.tenant(tenant)?;
        let (request_id, request_headers) = (request_id.into(), request_headers.clone());
        Ok(Self {
            control: control.clone(),
            tenant: tenant.into(),
            options,
            request_id,
            request_headers,
            lock,
        })
    }

    /// Locks the state for a commit. It fails if this node has lost the tenant's lease.
    async fn state_to_change(&self) -> Result<StateGuard<'_>> {
        let state = self.control.state().await;
        self.lock.lease.check().await?;
        Ok(state)
    }

    pub fn system_call<'a>(
        &'a self,
        module: &'a Module,
        entry: &'a RoutingEntry,
        method: &'static str,
    ) -> SystemCall<'a> {
        SystemCall {
            cause: Some((&self.request_id, &self.request_headers)),
            ..SystemCall::new(&self.tenant, module, entry, method)
        }
    }

    /// Validates the changes before any module is called, and refuses those that are forbidden or could
    /// not be completed. `is_named` says whether the operator asked for a module, or the resolver added
    /// it.
    pub async fn check(
        &self,
        module_changes: &[ModuleChange],
        is_named: impl Fn(&Module, Action) -> bool,
    ) -> Result<Protection> {
        for to in module_changes.iter().filter_map(|change| change.to.as_ref()) {
            self.control.wait_for_filter(to.id.product()).await;
        }
        // Ports are assigned now, because the very first call to a module tells it its own address.
        let to_enable =
            module_changes.iter().filter_map(|change| Some(change.to.as_ref()?.id.clone()));
        self.control.assign_ports(&Vec::from_iter(to_enable)).await?;
        let state = self.control.state().await;
        let tenant = state.tenant(&self.tenant)?;
        let after = modules_after(&tenant.modules, module_changes);
        if tenant.record.eureka.is_some() {
            state.check_for_eureka(&self.tenant, after.keys())?;
        }
        if self.tenant == SUPERTENANT && !after.keys().any(|id| id.product() == OKAPI_PRODUCT) {
            return Err(invalid("The okapi module can not be disabled for supertenant"));
        }
        // Enabling a version also removes the product's other one, whether or not it is named.
        let stays = |module: &&Module| {
            let mut enabled = module_changes.iter().filter_map(|change| change.to.as_ref());
            enabled
                .rfind(|to| to.id.product() == module.id.product())
                .is_none_or(|to| to.id == module.id)
        };
        let after = Vec::from_iter(after.values().map(Arc::as_ref).filter(stays));
        let is_disabled_by_name = |module: &Module| {
            is_named(module, Action::Disable)
                && module_changes.iter().any(|change| {
                    change.to.is_none()
                        && change.from.as_ref().is_some_and(|from| from.id == module.id)
                })
        };
        let leaves_next =
            |module: &Module| self.options.leaving_next.iter().any(|id| id == module.id.as_str());
        check_ties(after.iter().copied().filter(|module| !leaves_next(module))).map_err(invalid)?;
        protection::check_protection_kept(&state, tenant, &after, is_disabled_by_name)?;
        let named = after.iter().filter(|module| is_named(module, Action::Enable));
        let named = named.map(|module| module.id.product().into()).collect();
        let protection = Protection::of(&state, tenant, module_changes, named, &self.options);
        let checks: Vec<_> = module_changes
            .iter()
            .filter_map(|change| change.filter_check(&state, &self.tenant).transpose())
            .collect::<Result<_>>()?;
        drop(state);
        for check in checks {
            check.run().await?;
        }
        Ok(protection)
    }
}

/// The modules that a tenant has after `module_changes`.
pub fn modules_after(before: &ModuleSet, module_changes: &[ModuleChange]) -> ModuleSet {
    let mut modules = before.clone();
    for ModuleChange { from, to, .. } in module_changes {
        if let Some(from) = from {
            modules.remove(&from.id);
        }
        modules.extend(to.iter().map(|to| (to.id.clone(), to.clone())));
    }
    modules
}

/// Turns a plan's steps into changes, by looking up their modules in the registry.
pub fn resolve_steps(state: &State, steps: &[Step]) -> Result<Vec<ModuleChange>> {
    let find = |id: &oribi_catalog::ModuleId| {
        state.registry.get(id).cloned().ok_or_else(|| invalid(format!("Module {id} not found")))
    };
    let resolve = |step: &Step| {
        Ok(match step.action {
            Action::Enable => {
                ModuleChange::new(step.from.as_ref().map(find).transpose()?, Some(find(&step.id)?))
            }
            Action::Disable => ModuleChange::new(Some(find(&step.id)?), None),
            Action::UpToDate => ModuleChange::new(None, None),
        })
    };
    steps.iter().map(resolve).collect()
}
