//! Tells which modules control access to a tenant: auth filters, guards, and filters that can act as a
//! user.

use std::collections::BTreeSet;

use oribi_catalog::{Grant, Module, ModuleId, list};
use oribi_gateway::OnFailure;

use super::{
    Component, State,
    records::{FilterRecord, TenantRecord},
};

impl State {
    /// Whether the module is an auth filter, over HTTP or in Wasm. A tenant with none is open to all.
    pub fn is_auth(&self, module: &Module) -> bool {
        let has_auth_hook =
            |component: &Component| component.record.hooks.iter().any(|hook| hook.is_auth());
        module.auth_filter().is_some() || self.components.get(&module.id).is_some_and(has_auth_hook)
    }

    pub fn has_auth(&self, enabled: &BTreeSet<ModuleId>) -> bool {
        enabled.iter().filter_map(|id| self.registry.get(id)).any(|module| self.is_auth(module))
    }

    /// Whether the module's `pre` or `post` filter decides who gets in.
    pub fn is_guard(&self, tenant: &TenantRecord, module: &Module) -> bool {
        self.is_guard_with(module, tenant.filters.get(module.id.product()))
    }

    /// Whether some version of `old` is a guard among the modules that the tenant would have.
    pub fn stays_a_guard(&self, tenant: &TenantRecord, old: &Module, after: &[&Module]) -> bool {
        after.iter().any(|new| new.id.product() == old.id.product() && self.is_guard(tenant, new))
    }

    /// A Wasm filter is a guard if its manifest says so. An HTTP filter is one if the tenant has set its
    /// `onFailure` to `closed`, which lets it refuse requests.
    fn is_guard_with(&self, module: &Module, settings: Option<&FilterRecord>) -> bool {
        match self.components.get(&module.id) {
            Some(component) => component.record.manifest.guard,
            None => {
                !list(&module.filters).is_empty()
                    && settings.is_some_and(|it| it.on_failure == Some(OnFailure::Closed))
            }
        }
    }

    /// Whether two filters run on the same requests.
    pub fn cover_the_same(&self, one: &Module, other: &Module) -> bool {
        let paths = |module: &Module| {
            let component = self.components.get(&module.id);
            component.map(|component| &component.record.manifest.paths)
        };
        one.filters == other.filters && paths(one) == paths(other)
    }

    /// Whether the module is a protector: an auth filter or a guard.
    pub fn protects(&self, tenant: &TenantRecord, module: &Module) -> bool {
        self.is_auth(module) || self.is_guard(tenant, module)
    }

    /// Whether whoever controls the module with these settings can let someone in, or act as them.
    pub fn decides_access(&self, module: &Module, settings: Option<&FilterRecord>) -> bool {
        let acts_as_others = |grant: &Grant| {
            matches!(grant, Grant::Sign | Grant::Credentials | Grant::Secrets | Grant::CallWith(_))
        };
        self.is_auth(module)
            || self.is_guard_with(module, settings)
            || settings.is_some_and(|settings| settings.grants.iter().any(acts_as_others))
    }
}
