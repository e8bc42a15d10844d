//! Every registered module, indexed by product and by provided interface.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    ops::Deref,
    sync::{Arc, OnceLock},
};

use crate::{
    Interface, InvalidService, ModuleDescriptor, ModuleId, ModuleRef, Route, Service,
    VersionFilter, list, routes,
};

/// A registered module: its descriptor, and its routes, which are built on first use.
#[derive(Debug)]
pub struct Module {
    descriptor: ModuleDescriptor,
    /// The service that the descriptor was made for, if it was made for one.
    service: Option<Arc<Service>>,
    routes: OnceLock<Vec<Arc<Route>>>,
}

impl Module {
    pub fn new(descriptor: ModuleDescriptor) -> Arc<Self> {
        Arc::new(Self { descriptor, service: None, routes: OnceLock::new() })
    }

    pub fn of_service(service: Service) -> Result<Arc<Self>, InvalidService> {
        let id = Service::id_of(&service.name);
        let id = id.ok_or_else(|| InvalidService::new("name", "cannot be part of a module id"))?;
        let descriptor = service.descriptor(id);
        Ok(Arc::new(Self { descriptor, service: Some(service.into()), routes: OnceLock::new() }))
    }

    pub fn service(&self) -> Option<&Arc<Service>> {
        self.service.as_ref()
    }

    pub fn routes(&self) -> &[Arc<Route>] {
        self.routes.get_or_init(|| match &self.service {
            Some(service) => routes::of_service(&self.id, service),
            None => routes::of(&self.descriptor),
        })
    }
}

impl Deref for Module {
    type Target = ModuleDescriptor;

    fn deref(&self) -> &ModuleDescriptor {
        &self.descriptor
    }
}

/// Modules in id order, such as those that a tenant has enabled.
pub type ModuleSet = BTreeMap<ModuleId, Arc<Module>>;

/// A dependency that no registered module meets.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Unmet {
    #[error("Missing dependency: {module} requires {interface}: {version}")]
    Missing { module: ModuleId, interface: String, version: String },
    #[error(
        "Incompatible version for module {module} interface {interface}. Need {version}. Have {have}"
    )]
    Incompatible { module: ModuleId, interface: String, version: String, have: String },
}

/// The providers of one interface, by the version that they provide.
type Providers = Vec<(Interface, BTreeSet<ModuleId>)>;

#[derive(Debug, Clone, Default)]
pub struct Registry {
    products: BTreeMap<String, ModuleSet>,
    interfaces: HashMap<String, Providers>,
}

impl Registry {
    pub fn get(&self, id: &ModuleId) -> Option<&Arc<Module>> {
        self.products.get(id.product())?.get(id)
    }

    /// All modules, in id order.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &Arc<Module>> {
        self.products.values().flat_map(BTreeMap::values)
    }

    pub fn newest_first(&self, product: &str) -> impl Iterator<Item = &Arc<Module>> {
        self.products.get(product).into_iter().flat_map(|versions| versions.values().rev())
    }

    /// The named module, or the newest of the named product.
    pub fn find(&self, name: &ModuleRef, versions: VersionFilter) -> Option<&Arc<Module>> {
        self.newest_first(name.product())
            .find(|module| name.names(&module.id) && versions.admits(&module.id))
    }

    pub fn insert(&mut self, module: Arc<Module>) {
        self.remove(&module.id);
        for provided in list(&module.provides) {
            let providers = self.interfaces.entry(provided.id.clone()).or_default();
            match providers.iter_mut().find(|(known, _)| known.version == provided.version) {
                Some((_, ids)) => drop(ids.insert(module.id.clone())),
                None => providers.push((
                    Interface { handlers: None, ..provided.clone() },
                    [module.id.clone()].into(),
                )),
            }
        }
        self.products
            .entry(module.id.product().into())
            .or_default()
            .insert(module.id.clone(), module);
    }

    pub fn remove(&mut self, id: &ModuleId) -> Option<Arc<Module>> {
        let module = self.products.get_mut(id.product())?.remove(id)?;
        for provided in list(&module.provides) {
            if let Some(providers) = self.interfaces.get_mut(&provided.id) {
                providers.retain_mut(|(_, ids)| {
                    ids.remove(id);
                    !ids.is_empty()
                });
            }
        }
        Some(module)
    }

    /// The modules that offer `required`, in no order.
    pub(crate) fn providers(&self, required: &Interface) -> impl Iterator<Item = &Arc<Module>> {
        let versions = self
            .versions_of(&required.id)
            .iter()
            .filter(|(provided, _)| provided.satisfies(required));
        versions
            .flat_map(|(_, ids)| ids)
            .filter_map(|id| self.get(id))
            .filter(|module| module.satisfies(required))
    }

    fn versions_of(&self, interface: &str) -> &[(Interface, BTreeSet<ModuleId>)] {
        self.interfaces.get(interface).map_or(&[], Vec::as_slice)
    }

    /// Removes the `candidates` whose dependencies are unmet, and repeats that until none is left.
    /// Returns the removed ids.
    pub fn prune(&mut self, candidates: &[ModuleId]) -> Vec<ModuleId> {
        let mut removed = Vec::new();
        loop {
            let is_broken =
                |id: &&ModuleId| self.get(id).is_some_and(|module| !self.unmet(module).is_empty());
            let broken: Vec<_> = candidates.iter().filter(is_broken).cloned().collect();
            if broken.is_empty() {
                return removed;
            }
            broken.iter().for_each(|id| drop(self.remove(id)));
            removed.extend(broken);
        }
    }

    /// The dependencies of `module` that no registered module could meet.
    pub fn unmet(&self, module: &ModuleDescriptor) -> Vec<Unmet> {
        unmet(module, &[self], VersionFilter::default())
    }
}

/// The dependencies of `module` that nothing in `registries` could meet. In the first of them,
/// only the versions that `versions` admits count.
pub fn unmet(
    module: &ModuleDescriptor,
    registries: &[&Registry],
    versions: VersionFilter,
) -> Vec<Unmet> {
    let check = |(index, used): (usize, &Interface)| {
        let mut have = Vec::new();
        for (number, registry) in registries.iter().enumerate() {
            for (provided, ids) in registry.versions_of(&used.id) {
                let mut ids =
                    ids.iter().filter(move |id| number > 0 || versions.admits(id)).peekable();
                match ids.peek() {
                    Some(_) if provided.satisfies(used) => return None,
                    Some(_) => have.push((provided, ids)),
                    None => {}
                }
            }
        }
        let is_required = index < list(&module.requires).len();
        let (module, interface, version) =
            (module.id.clone(), used.id.clone(), used.version.to_string());
        if have.is_empty() {
            return is_required.then_some(Unmet::Missing { module, interface, version });
        }
        let have = have.into_iter().map(|(provided, ids)| {
            ids.fold(provided.version.to_string(), |text, id| text + "/" + id.as_str())
        });
        Some(Unmet::Incompatible {
            module,
            interface,
            version,
            have: have.collect::<Vec<_>>().join(" "),
        })
    };
    module.uses().enumerate().filter_map(check).collect()
}

impl FromIterator<Arc<Module>> for Registry {
    fn from_iter<I: IntoIterator<Item = Arc<Module>>>(modules: I) -> Self {
        let mut registry = Self::default();
        modules.into_iter().for_each(|module| registry.insert(module));
        registry
    }
}
