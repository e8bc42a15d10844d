//! Keeps a plan from serving a module with less protection than it will have when the plan is done.
//!
//! A plan is many commits, and may stop after any of them. So each commit also records which
//! modules must be withheld from clients, and until which auth filters and guards are enabled.

use std::{collections::BTreeSet, sync::Arc};

use oribi_catalog::{Module, ModuleId};

use super::Move;
use crate::{
    error::{Result, invalid},
    state::{State, TenantState, records::TenantRecord},
};

/// What one plan does to its tenant's protection.
#[derive(Default)]
pub struct Protection {
    /// The auth filters and guards that it brings: a new one by its product, and another version of
    /// one that is there by its id, since that may cover other paths.
    arriving: BTreeSet<String>,
    /// Those, and the ones that it enables again.
    protectors: BTreeSet<String>,
    /// The modules that it disables, or replaces by another version.
    leaving: BTreeSet<ModuleId>,
    /// The products that the operator has asked for by name. Earlier plans no longer hold them back.
    named: BTreeSet<String>,
}

impl Protection {
    /// `awaited` are the products that the operator is going to enable after this plan.
    pub fn of(
        state: &State,
        tenant: &TenantState,
        moves: &[Move],
        named: BTreeSet<String>,
        awaited: &[String],
    ) -> Self {
        let protects_already = |product: &str| {
            tenant.version_of(product).is_some_and(|old| state.protects(&tenant.record, old))
        };
        let protectors = moves.iter().filter_map(|change| change.to.as_ref());
        let protectors = protectors.filter(|to| state.protects(&tenant.record, to));
        let name = |to: &Arc<Module>| {
            let product = to.id.product();
            let is_upgrade = protects_already(product) && !tenant.record.enabled.contains(&to.id);
            if is_upgrade { to.id.to_string() } else { product.into() }
        };
        let protectors: BTreeSet<_> = protectors.map(name).chain(awaited.iter().cloned()).collect();
        let is_leaving = |id: &&ModuleId| {
            let last = moves.iter().rfind(|change| change.touches(id.product()));
            last.is_some_and(|change| change.to.as_ref().is_none_or(|to| to.id != **id))
        };
        Self {
            arriving: protectors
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
        self.arriving.iter().any(|name| names(name, module))
    }

    /// Makes the withheld modules that the operator has named again wait only for this plan.
    pub fn take_over(&self, record: &mut TenantRecord) {
        for (_, awaited) in
            record.withheld.iter_mut().filter(|(product, _)| self.named.contains(*product))
        {
            awaited.clone_from(&self.arriving);
        }
        record.withheld.retain(|_, awaited| !awaited.is_empty());
    }

    /// Brings the withheld modules of `record` up to date with one step, which has led to it from
    /// `before` and which enables `enabled`, if anything.
    pub fn after_step(
        &self,
        state: &State,
        before: &TenantState,
        enabled: Option<&Module>,
        record: &mut TenantRecord,
    ) {
        if let Some(module) = enabled {
            let product = module.id.product();
            let awaited = record.withheld.entry(product.into()).or_default();
            let is_leaving = |filter: &String| self.leaving.iter().any(|id| id.product() == filter);
            awaited.retain(|filter| !self.named.contains(product) && !is_leaving(filter));
            // A newer version of what is served behind auth stays in service, since auth may need it.
            if before.version_of(product).is_none() || !state.has_auth(&before.record.enabled) {
                awaited.extend(self.protectors.iter().cloned());
            }
        }

        // Once a protector has gone, what is to go too waits for that, and all else for any successor.
        let has_auth = state.has_auth(&record.enabled);
        let is_lost = |old: &&Arc<Module>| {
            !record.has(old.id.product())
                && (state.is_guard(&before.record, old) || (state.is_auth(old) && !has_auth))
        };
        for lost in Vec::from_iter(before.modules.values().filter(is_lost)) {
            for module in &record.enabled {
                let awaited = record.withheld.entry(module.product().into()).or_default();
                awaited.extend(self.protectors.iter().cloned());
                awaited.extend(self.leaving.contains(module).then(|| lost.id.product().into()));
            }
        }

        // An auth filter also stands in for one that an earlier plan failed to bring.
        let brings_auth =
            enabled.is_some_and(|module| self.brings(module) && state.is_auth(module));
        let is_stood_in_for = |product: &str| {
            let mut versions = state.registry.newest_first(product);
            brings_auth && !self.arriving.contains(product) && versions.any(|it| state.is_auth(it))
        };
        // So does any version that comes after one that failed to come.
        let is_superseded = |name: &str| {
            let pair = enabled.filter(|module| self.brings(module)).zip(name.parse().ok());
            pair.is_some_and(|(module, id): (_, ModuleId)| {
                id.product() == module.id.product() && !self.arriving.contains(name)
            })
        };
        for awaited in record.withheld.values_mut() {
            awaited.retain(|name| !is_stood_in_for(name) && !is_superseded(name));
        }
        release_withheld(state, record);
    }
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

/// Refuses a plan that would take away a tenant's last auth filter, or a guard, unless the operator
/// has asked to disable just that. `after` are the modules that the tenant would have.
pub fn check_not_opened(
    state: &State,
    tenant: &TenantState,
    after: &[&Module],
    is_disabled_by_name: impl Fn(&Module) -> bool,
) -> Result<()> {
    let (record, id) = (&tenant.record, &tenant.record.descriptor.id);
    let keeps_auth = after.iter().any(|module| state.is_auth(module));
    for old in tenant.modules.values().filter(|old| !is_disabled_by_name(old)) {
        let is_still_a_guard =
            |new: &&Module| new.id.product() == old.id.product() && state.is_guard(record, new);
        let danger = if state.is_auth(old) && !keeps_auth {
            format!("leave tenant {id} with no auth filter, open to all")
        } else if state.is_guard(record, old) && !after.iter().any(is_still_a_guard) {
            format!("open what {} guards in tenant {id}", old.id)
        } else {
            continue;
        };
        return Err(invalid(format!(
            "This would {danger}. If that is meant, disable {} explicitly",
            old.id
        )));
    }
    Ok(())
}
