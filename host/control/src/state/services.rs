//! Finds services in the registry, and checks a service against the other modules before it is stored.

use std::sync::Arc;

use oribi_catalog::{Module, ModuleId, Service, check_ties};
use oribi_gateway::upstream;

use super::{Change, State};
use crate::error::{Result, invalid};

impl State {
    pub fn service(&self, name: &str) -> Option<(&Arc<Module>, &Service)> {
        self.registry.newest_first(name).find_map(|module| Some((module, &**module.service()?)))
    }

    /// The change that adds or replaces a service. The caller must have run `Service::checked` on it.
    pub fn put_service_change(&self, service: Service) -> Result<(Arc<Module>, Change)> {
        if let Some(other) =
            self.registry.newest_first(&service.name).find(|it| it.service().is_none())
        {
            let kind = if self.components.contains_key(&other.id) { "filter" } else { "module" };
            return Err(invalid(format!(
                "name: {} is the name of the {kind} {}",
                service.name, other.id
            )));
        }
        let instances = upstream::instances_of(&service)?;
        let module = Module::of_service(service)?;
        for tenant in self.users_of(&module.id) {
            let others =
                self.tenant(tenant)?.modules.values().filter(|other| other.id != module.id);
            check_ties(others.chain([&module]).map(Arc::as_ref))
                .map_err(|tie| invalid(format!("{tie}. The tenant {tenant} has both")))?;
        }
        Ok((module.clone(), Change::PutService(module, instances)))
    }

    /// Tenants enable a service by its name alone, so no module or filter may take that name.
    pub(super) fn check_name_not_used_by_service(&self, id: &ModuleId) -> Result<()> {
        match self.service(id.product()) {
            Some(_) => {
                Err(invalid(format!("id: {id} has the name of the service {}", id.product())))
            }
            None => Ok(()),
        }
    }
}

/// The change for a service that is in the store. This node may lack what its TLS settings need,
/// such as the system's roots, and the service then has no instances here.
pub(super) fn stored_service(service: Service) -> Option<Change> {
    let instances = upstream::instances_of(&service).unwrap_or_else(|error| {
        tracing::error!("the service {} cannot be called: {error}", service.name);
        Default::default()
    });
    Some(Change::PutService(Module::of_service(service).ok()?, instances))
}
