//! Keeps a plan from serving a module with less protection than it will have when the plan is done.
//!
//! A plan is many commits, and may stop after any of them. So each commit also records which
//! modules must be withheld from clients, and until which auth filters and guards are enabled.

use std::{collections::BTreeSet, sync::Arc};

use oribi_catalog::{Module, ModuleId};

use super::{ModuleChange, Options, order::offers_any};
use crate::{
    error::{Result, invalid},
    state::{State, TenantState, records::TenantRecord},
};

/// How one plan changes a tenant's protectors, which are its auth filters and guards.
pub struct Protection {
    /// The protectors that the plan adds. A new one is named by its product. Another version of an
    /// existing one is named by its id, since it may cover other paths.
    new_protectors: BTreeSet<String>,
    /// The new protectors, and the existing ones that the plan enables again.
    protectors: BTreeSet<String>,
    /// The modules that the plan disables, or replaces with another version.
    leaving: BTreeSet<ModuleId>,
    /// The products that the operator has asked for by name. What earlier plans made them wait for no
    /// longer applies.
    named: BTreeSet<String>,
}

impl Protection {
    /// `options` adds what the operator is going to enable and replace after this plan.
    pub fn of(
        state: &State,
        tenant: &TenantState,
        module_changes: &[ModuleChange],
        named: BTreeSet<String>,
        options: &Options,
    ) -> Self {
        let protects_already = |product: &str| {
            tenant.version_of(product).is_some_and(|old| state.protects(&tenant.record, old))
        };
        let protectors = module_changes.iter().filter_map(|change| change.to.as_ref());
        let protectors = protectors.filter(|to| state.protects(&tenant.record, to));
        let name = |to: &Arc<Module>| {
            let product = to.id.product();
            let is_upgrade = protects_already(product) && !tenant.record.enabled.contains(&to.id);
            if is_upgrade { to.id.to_string() } else { product.into() }
        };
        let protectors: BTreeSet<_> =
            protectors.map(name).chain(options.withhold_until.iter().cloned()).collect();
        let is_leaving = |id: &&ModuleId| {
            let last = module_changes.iter().rfind(|change| change.touches(id.product()));
            last.is_some_and(|change| change.to.as_ref().is_none_or(|to| to.id != **id))
                || options.leaving_next.iter().any(|name| name == id.as_str())
        };
        Self {
            new_protectors: protectors
                .iter()
                .filter(|product| !protects_already(product))
                .cloned()
                .collect(),
            protectors,
            leaving: tenant.modules.keys().filter(is_leaving).cloned().collect(),
            named,
        }
    }

    /// Whether the plan brings this module as an auth filter or a guard.
    pub fn brings(&self, module: &Module) -> bool {
        self.new_protectors.iter().any(|name| names(name, module))
    }

    /// If the operator has named a withheld module again, it now waits only for this plan's new
    /// protectors. A module that is about to be replaced stays withheld until then.
    pub fn reset_earlier_waits(&self, record: &mut TenantRecord) {
        for (product, awaited) in &mut record.withheld {
            if self.named.contains(product) && !self.is_leaving(product) {
                awaited.clone_from(&self.new_protectors);
            }
        }
        record.withheld.retain(|_, awaited| !awaited.is_empty());
    }

    fn is_leaving(&self, product: &str) -> bool {
        self.leaving.iter().any(|id| id.product() == product)
    }

    /// Updates the withheld modules of `record` after one step. `before` is the tenant before the step,
    /// and `enabled` is the module that the step enabled, if any.
    pub fn after_step(
        &self,
        state: &State,
        before: &TenantState,
        enabled: Option<&Module>,
        record: &mut TenantRecord,
    ) {
        if let Some(module) = enabled {
            self.withhold_enabled_module(state, before, module, record);
            self.end_earlier_waits(state, module, record);
        }
        self.withhold_what_lost_protection(state, before, enabled, record);
        release_withheld(state, record);
    }

    fn withhold_enabled_module(
        &self,
        state: &State,
        before: &TenantState,
        module: &Module,
        record: &mut TenantRecord,
    ) {
        let product = module.id.product();
        let awaited = record.withheld.entry(product.into()).or_default();
        awaited.retain(|name| !self.named.contains(product) && !self.is_leaving(&product_of(name)));
        if before.version_of(product).is_none() || !state.has_auth(&before.record.enabled) {
            awaited.extend(self.protectors.iter().cloned());
        } else if !before.record.enabled.contains(&module.id) && !is_used_by_auth(before, module) {
            // A newer version of what is served behind auth waits only for guards.
            awaited
                .extend(self.new_protectors.iter().filter(|name| !is_auth(state, name)).cloned());
        }
    }

    /// Ends the waits that a new protector makes obsolete. It supersedes a version of itself that an
    /// earlier plan failed to enable, and an auth filter supersedes any other auth filter.
    fn end_earlier_waits(&self, state: &State, module: &Module, record: &mut TenantRecord) {
        let supersedes = |name: &String| {
            product_of(name) == module.id.product()
                || (state.is_auth(module) && is_auth(state, name))
        };
        for awaited in record.withheld.values_mut().filter(|_| self.brings(module)) {
            awaited.retain(|name| self.new_protectors.contains(name) || !supersedes(name));
        }
    }

    /// Withholds modules after a step has removed a protector. Every module waits for the plan's
    /// protectors, and one that the plan will remove stays withheld until then. If a guard's new version
    /// covers other paths, only the modules that the plan will remove are withheld.
    fn withhold_what_lost_protection(
        &self,
        state: &State,
        before: &TenantState,
        enabled: Option<&Module>,
        record: &mut TenantRecord,
    ) {
        let has_auth = state.has_auth(&record.enabled);
        for old in before.modules.values() {
            let (product, is_guard) = (old.id.product(), state.is_guard(&before.record, old));
            let is_lost = !record.has(product) && (is_guard || (state.is_auth(old) && !has_auth));
            let has_other_paths = is_guard
                && enabled.is_some_and(|new| {
                    new.id.product() == product && !state.cover_the_same(old, new)
                });
            if !is_lost && !has_other_paths {
                continue;
            }
            for module in record.enabled.iter().filter_map(|id| state.registry.get(id)) {
                let awaited = record.withheld.entry(module.id.product().into()).or_default();
                let is_leaving = self.leaving.contains(&module.id);
                if is_lost {
                    awaited.extend(self.protectors.iter().cloned());
                    awaited.extend(is_leaving.then(|| product.into()));
                } else if is_leaving && !is_used_by_auth(before, module) {
                    awaited.insert(old.id.to_string());
                }
            }
        }
    }
}

/// The product of an awaited protector, whose name is either a product or a module id.
fn product_of(name: &str) -> String {
    name.parse().map_or_else(|_| name.into(), |id: ModuleId| id.product().into())
}

fn is_auth(state: &State, name: &str) -> bool {
    state.registry.newest_first(&product_of(name)).any(|module| state.is_auth(module))
}

/// Whether one of the tenant's HTTP auth filters calls this module. Such a filter is a client like any
/// other, so withholding the module would break it, and with it the plan's own steps.
fn is_used_by_auth(tenant: &TenantState, module: &Module) -> bool {
    let mut filters = tenant.modules.values().filter(|filter| filter.auth_filter().is_some());
    filters.any(|filter| offers_any(module, filter.uses()))
}

fn names(name: &str, module: &Module) -> bool {
    name == module.id.product() || name == module.id.as_str()
}

/// Ends the wait for every auth filter and guard that the tenant now has.
pub fn release_withheld(state: &State, record: &mut TenantRecord) {
    let is_there = |name: &str| {
        let mut modules = record.enabled.iter().filter_map(|id| state.registry.get(id));
        modules.any(|module| names(name, module) && state.protects(record, module))
    };
    let mut withheld = record.withheld.clone();
    withheld.retain(|product, awaited| {
        awaited.retain(|name| !is_there(name));
        record.has(product) && !awaited.is_empty()
    });
    record.withheld = withheld;
}

/// Refuses a plan that would remove a tenant's last auth filter, or a guard, unless the operator has
/// explicitly asked to disable it. `after` are the modules that the tenant would have.
pub fn check_protection_kept(
    state: &State,
    tenant: &TenantState,
    after: &[&Module],
    is_disabled_by_name: impl Fn(&Module) -> bool,
) -> Result<()> {
    let (record, id) = (&tenant.record, &tenant.record.descriptor.id);
    let keeps_auth = after.iter().any(|module| state.is_auth(module));
    for old in tenant.modules.values().filter(|old| !is_disabled_by_name(old)) {
        let consequence = if state.is_auth(old) && !keeps_auth {
            format!("leave tenant {id} with no auth filter, open to all")
        } else if state.is_guard(record, old) && !state.stays_a_guard(record, old, after) {
            format!("open what {} guards in tenant {id}", old.id)
        } else {
            continue;
        };
        return Err(invalid(format!(
            "This would {consequence}. If that is meant, disable {} explicitly",
            old.id
        )));
    }
    Ok(())
}
