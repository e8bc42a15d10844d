//! Performs one step of an install: it enables, upgrades or disables one module.

use std::{collections::HashSet, sync::Arc};

use oribi_catalog::{Module, PermissionsApi};

use oribi_store::Write;

use super::{Installer, Protection};
use crate::{
    error::{Result, invalid},
    filters::FilterCheck,
    state::{Change, State, records::FilterRecord},
    timers,
};

/// One module's change: `to` alone enables it, `from` alone disables it, and both replace one with the
/// other. With neither, there is nothing to do.
#[derive(Clone)]
pub struct ModuleChange {
    pub from: Option<Arc<Module>>,
    pub to: Option<Arc<Module>>,
    /// New settings for a filter, to be committed with its version.
    pub settings: Option<FilterRecord>,
    /// Auth filters that are disabled in the same commit, so that the tenant is never without one.
    pub displaces: Vec<Arc<Module>>,
}

impl ModuleChange {
    pub fn new(from: Option<Arc<Module>>, to: Option<Arc<Module>>) -> Self {
        Self { from, to, settings: None, displaces: Vec::new() }
    }

    pub fn module(&self) -> Option<&Arc<Module>> {
        self.to.as_ref().or(self.from.as_ref())
    }

    /// Whether this change enables or disables some version of the product.
    pub(super) fn touches(&self, product: &str) -> bool {
        self.from.iter().chain(&self.to).any(|module| module.id.product() == product)
    }

    /// If the change enables a Wasm filter, the check that it can run with the settings that it will
    /// have.
    pub fn filter_check(&self, state: &State, tenant: &str) -> Result<Option<FilterCheck>> {
        let Some(to) = self.to.as_ref().filter(|to| state.components.contains_key(&to.id)) else {
            return Ok(None);
        };
        let tenant = state.tenant(tenant)?;
        let current = tenant.record.filters.get(to.id.product());
        FilterCheck::new(
            state,
            tenant,
            &to.id,
            self.settings.as_ref().or(current).cloned().unwrap_or_default(),
        )
        .map(Some)
    }
}

pub(super) fn is_permissions_module(module: &Module) -> bool {
    module.system_interface(PermissionsApi::INTERFACE).is_some()
}

impl Installer {
    /// Posts the module's permissions, calls its `_tenant` interface, and commits, which makes its routes
    /// live. A permissions module gets its `_tenant` call first.
    pub async fn perform(&self, change: &ModuleChange, protection: &Protection) -> Result<()> {
        let Some(module) = change.module() else { return Ok(()) };
        if change.to.as_deref().is_some_and(is_permissions_module) {
            self.call_tenant_api(change).await?;
            self.announce(module, module).await?;
            if change.from.is_none() {
                self.announce_all(module).await?;
            }
        } else {
            self.tell_permissions_module(change).await?;
            self.call_tenant_api(change).await?;
        }
        self.commit(change, protection).await
    }

    async fn commit(&self, change: &ModuleChange, protection: &Protection) -> Result<()> {
        let mut state = self.state_to_change().await?;
        let before = state.tenant(&self.tenant)?;
        let mut record = before.record.clone();
        for gone in change.from.iter().chain(&change.displaces) {
            record.enabled.remove(&gone.id);
        }
        if let Some(to) = &change.to {
            if !state.registry.get(&to.id).is_some_and(|registered| Arc::ptr_eq(registered, to)) {
                return Err(invalid(format!(
                    "Module {} was removed or replaced during the install",
                    to.id
                )));
            }
            // Settings, timers and filter state are keyed by product, so a tenant has only one version of
            // a product.
            record.enabled.retain(|id| id.product() != to.id.product());
            record.enabled.insert(to.id.clone());
            record
                .filters
                .extend(change.settings.clone().map(|settings| (to.id.product().into(), settings)));
        }

        let opens = state.has_auth(&before.record.enabled) && !state.has_auth(&record.enabled);
        if let Some(to) = change.to.as_ref().filter(|_| opens) {
            return Err(invalid(format!(
                "{} would leave the tenant with no auth filter. Enable the new auth filter first",
                to.id
            )));
        }

        let enabled = &record.enabled;
        record.filters.retain(|product, _| enabled.iter().any(|id| id.product() == product));
        for filter in record.filters.values_mut() {
            filter.shadow.take_if(|shadow| enabled.contains(shadow));
        }
        if !record.timers.is_empty() {
            let modules = enabled.iter().filter_map(|id| state.registry.get(id));
            let declared: HashSet<_> =
                modules.flat_map(timers::declared_by).map(|timer| timer.id()).collect();
            record.timers.retain(|id, _| declared.contains(id));
        }

        protection.after_step(&state, before, change.to.as_deref(), &mut record);

        let purged = change
            .module()
            .filter(|module| self.options.purge && state.components.contains_key(&module.id));
        let purge = purged.map(|module| {
            Change::FilterState(Write::PurgeFilterState {
                tenant: self.tenant.clone(),
                product: Some(module.id.product().into()),
            })
        });
        state.commit([Change::PutTenant(record)].into_iter().chain(purge)).await
    }
}
