//! Resolves dependencies: applies the requested changes, and then fixes one conflict at a time by
//! enabling or disabling further modules.

use std::{
    collections::{BTreeMap, HashSet},
    fmt,
    sync::Arc,
};

use indexmap::IndexMap;

use super::{Action, PlanError, PlanOptions, Step};
use crate::{Interface, Module, ModuleId, ModuleRef, ModuleSet, Registry, Unmet, list};

const MAX_FIXES: usize = 2000;

/// One reason why a set of modules cannot be enabled together.
pub(super) enum Conflict<'a> {
    Duplicate {
        interface: &'a str,
        providers: Vec<&'a Module>,
    },
    Missing {
        dependent: &'a Module,
        needed: &'a Interface,
    },
    Incompatible {
        dependent: &'a Module,
        needed: &'a Interface,
        provider: &'a Module,
        offered: &'a Interface,
    },
}

impl fmt::Display for Conflict<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Duplicate { interface, providers } => {
                let ids: Vec<_> = providers.iter().map(|module| module.id.as_str()).collect();
                write!(f, "Multiple modules {} provide interface {interface}", ids.join(", "))
            }
            Self::Missing { dependent, needed } => {
                write!(f, "interface {} required by module {} not found", needed.id, dependent.id)
            }
            Self::Incompatible { dependent, needed, provider, offered } => Unmet::Incompatible {
                module: dependent.id.clone(),
                interface: needed.id.clone(),
                version: needed.version.to_string(),
                have: format!("{}/{}", offered.version, provider.id),
            }
            .fmt(f),
        }
    }
}

/// Lists the conflicts in the order in which they are fixed: duplicate interfaces, then missing ones,
/// then incompatible ones.
pub(super) fn conflicts(modules: &ModuleSet) -> Vec<Conflict<'_>> {
    let mut offers: IndexMap<&str, Vec<(&Module, &Interface)>> = IndexMap::new();
    for module in modules.values() {
        for offered in module.offers() {
            offers.entry(&offered.id).or_default().push((module, offered));
        }
    }
    let mut conflicts = Vec::new();
    for (interface, providers) in offers.iter().filter(|(_, providers)| providers.len() > 1) {
        conflicts.push(Conflict::Duplicate {
            interface,
            providers: providers.iter().map(|(module, _)| *module).collect(),
        });
    }
    let mut incompatible = Vec::new();
    for dependent in modules.values() {
        for (index, needed) in dependent.uses().enumerate() {
            match offers.get(needed.id.as_str()).and_then(|providers| providers.first()) {
                None if index < list(&dependent.requires).len() => {
                    conflicts.push(Conflict::Missing { dependent, needed })
                }
                Some((provider, offered)) if !offered.satisfies(needed) => {
                    incompatible.push(Conflict::Incompatible {
                        dependent,
                        needed,
                        provider,
                        offered,
                    });
                }
                _ => {}
            }
        }
    }
    // A requirement with alternatives waits, since a stricter one may settle its interface.
    conflicts.sort_by_key(|conflict| match conflict {
        Conflict::Missing { needed, .. } => needed.version.has_alternatives(),
        _ => false,
    });
    conflicts.extend(incompatible);
    conflicts
}

enum Fix {
    Enable { module: Arc<Module>, instead_of: Option<ModuleId> },
    Disable(ModuleId),
}

pub(super) struct Resolver<'a> {
    registry: &'a Registry,
    options: PlanOptions,
    /// The tenant's modules as the steps so far would leave them.
    modules: ModuleSet,
    /// Modules that were asked for or added. No fix may remove them.
    pinned: HashSet<ModuleId>,
    steps: Vec<Step>,
}

impl<'a> Resolver<'a> {
    pub fn new(registry: &'a Registry, enabled: &ModuleSet, options: PlanOptions) -> Self {
        Self {
            registry,
            options,
            modules: enabled.clone(),
            pinned: HashSet::new(),
            steps: Vec::new(),
        }
    }

    pub fn resolve(mut self, requests: &[(ModuleRef, Action)]) -> Result<Vec<Step>, PlanError> {
        let errors: Vec<_> = requests
            .iter()
            .filter_map(|(name, action)| self.apply_request(name, *action).err())
            .collect();
        if !errors.is_empty() {
            return Err(PlanError::Conflicts(errors));
        }
        for _ in 0..MAX_FIXES {
            match self.next_fix().map_err(PlanError::Conflicts)? {
                Some(Fix::Enable { module, instead_of }) => {
                    if let Some(other) = instead_of.filter(|id| id.product() != module.id.product())
                    {
                        self.disable(other);
                    }
                    self.enable(module);
                }
                Some(Fix::Disable(id)) => self.disable(id),
                None => return Ok(self.steps),
            }
        }
        Err(PlanError::Endless(MAX_FIXES))
    }

    fn apply_request(&mut self, name: &ModuleRef, action: Action) -> Result<(), String> {
        let not_found = || format!("Module {name} not found");
        let enabled = self.modules.values().find(|module| name.names(&module.id));
        if action == Action::Disable {
            let id = enabled.ok_or_else(not_found)?.id.clone();
            self.disable(id);
            return Ok(());
        }
        let module = self
            .registry
            .find(name, self.options.versions)
            .or(enabled)
            .ok_or_else(not_found)?
            .clone();
        let is_current = self.modules.contains_key(&module.id);
        if action == Action::UpToDate && !is_current {
            return Ok(());
        }
        if is_current && (action == Action::UpToDate || !self.options.reinstall) {
            self.pinned.insert(module.id.clone());
            self.steps.push(Step { id: module.id.clone(), from: None, action: Action::UpToDate });
            return Ok(());
        }
        if let Some(other) = self.pinned_other_version(&module.id) {
            return Err(format!("Cannot remove module {other} which is explicitly given"));
        }
        self.enable(module);
        Ok(())
    }

    fn enabled_version(&self, product: &str) -> Option<&ModuleId> {
        self.modules.keys().find(|id| id.product() == product)
    }

    /// Another version of the same product that must stay.
    fn pinned_other_version(&self, id: &ModuleId) -> Option<&ModuleId> {
        self.enabled_version(id.product())
            .filter(|other| *other != id && self.pinned.contains(other))
    }

    fn enable(&mut self, module: Arc<Module>) {
        let from = self.enabled_version(module.id.product()).cloned();
        if let Some(from) = &from {
            self.modules.remove(from);
        }
        self.pinned.insert(module.id.clone());
        self.steps.push(Step { id: module.id.clone(), from, action: Action::Enable });
        self.modules.insert(module.id.clone(), module);
    }

    fn disable(&mut self, id: ModuleId) {
        self.modules.remove(&id);
        self.steps.push(Step { id, from: None, action: Action::Disable });
    }

    /// The fix for the first conflict that has one, or the errors if none has.
    fn next_fix(&self) -> Result<Option<Fix>, Vec<String>> {
        let mut errors = Vec::new();
        for conflict in conflicts(&self.modules) {
            match self.fix(&conflict) {
                Ok(fix) => return Ok(Some(fix)),
                Err(error) => errors.push(error),
            }
        }
        if errors.is_empty() { Ok(None) } else { Err(errors) }
    }

    fn fix(&self, conflict: &Conflict) -> Result<Fix, String> {
        let is_unpinned = |module: &Module| !self.pinned.contains(&module.id);
        let fix = match *conflict {
            Conflict::Duplicate { ref providers, .. } => providers
                .iter()
                .find(|module| is_unpinned(module))
                .map(|module| Fix::Disable(module.id.clone())),
            Conflict::Missing { dependent, .. } if is_unpinned(dependent) => {
                Some(Fix::Disable(dependent.id.clone()))
            }
            Conflict::Missing { dependent, needed } => self
                .sole_candidate(dependent, needed)?
                .map(|module| Fix::Enable { module, instead_of: None }),
            Conflict::Incompatible { dependent, needed, provider, offered } => {
                let other_provider = if is_unpinned(provider) {
                    self.sole_candidate(dependent, needed)?
                } else {
                    None
                };
                match other_provider {
                    Some(module) => {
                        Some(Fix::Enable { module, instead_of: Some(provider.id.clone()) })
                    }
                    None => is_unpinned(dependent).then(|| self.adapt(dependent, offered)),
                }
            }
        };
        fix.ok_or_else(|| conflict.to_string())
    }

    /// Moves `dependent` to its newest version that accepts `offered`, or else disables it.
    fn adapt(&self, dependent: &Module, offered: &Interface) -> Fix {
        let fits = |other: &&Arc<Module>| {
            self.options.versions.admits(&other.id)
                && other.uses().any(|used| offered.satisfies(used))
        };
        match self.registry.newest_first(dependent.id.product()).find(fits) {
            Some(module) => Fix::Enable { module: module.clone(), instead_of: None },
            None => Fix::Disable(dependent.id.clone()),
        }
    }

    /// The newest version of the one product that offers `needed`.
    fn sole_candidate(
        &self,
        dependent: &Module,
        needed: &Interface,
    ) -> Result<Option<Arc<Module>>, String> {
        let mut newest: BTreeMap<&str, &Arc<Module>> = BTreeMap::new();
        for module in self
            .registry
            .providers(needed)
            .filter(|module| self.options.versions.admits(&module.id))
        {
            let best = newest.entry(module.id.product()).or_insert(module);
            if module.id > best.id {
                *best = module;
            }
        }
        // If another product offers the interface, bundled products count only when the tenant has them
        // already, so that a plan comes out as it would in Okapi.
        if newest.values().any(|module| !module.id.is_bundled()) {
            newest.retain(|product, module| {
                !module.id.is_bundled() || self.enabled_version(product).is_some()
            });
        }
        let all = newest.clone();
        newest.retain(|product, _| {
            !all.iter().any(|(other, module)| other != product && module.replaces_product(product))
        });
        if newest.len() > 1 {
            let products: Vec<_> = newest.into_keys().collect();
            return Err(format!(
                "interface {} required by module {} is provided by multiple products: {}",
                needed.id,
                dependent.id,
                products.join(", ")
            ));
        }
        Ok(newest
            .into_values()
            .find(|module| self.pinned_other_version(&module.id).is_none())
            .cloned())
    }
}
