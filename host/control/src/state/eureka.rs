//! The last good state of Eureka's managers. Its modules are kept apart from the registry, so that no
//! install, timer or clean-up of the gateway's own ever acts on one.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use oribi_catalog::{KEYCLOAK_PRODUCT, Module, ModuleId, ModuleSet, is_tenant_id};
use serde::{Deserialize, Serialize};

use super::{State, publish::Dirty};
use crate::error::{Result, invalid};

/// What Eureka's managers have given one tenant. This is stored in the tenant's record.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Entitlements {
    /// Whether the managers have deleted the tenant, which the gateway then keeps for the operator's
    /// settings.
    pub is_deleted: bool,
    pub applications: BTreeSet<String>,
    /// The modules that the manager has begun to install, and whose application it does not show yet.
    pub installing: BTreeMap<ModuleId, Install>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Install {
    pub application: String,
    /// After this, the install counts as abandoned.
    pub until_ms: u64,
}

/// The managers' applications and modules, which all tenants share. This is stored.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Catalog {
    /// The applications that some tenant has or is installing, by id.
    pub applications: BTreeMap<String, KnownApplication>,
    /// The back-end modules of all applications, and those in discovery.
    pub registered: BTreeSet<ModuleId>,
    /// Discovery's URLs, except those that lead to the gateway itself.
    pub locations: BTreeMap<ModuleId, String>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct KnownApplication {
    /// The modules that the application lists, whether or not they can be served.
    pub named: Vec<ModuleId>,
    pub modules: BTreeSet<ModuleId>,
    /// An error message for each listed module that cannot be served.
    pub problems: Vec<String>,
}

#[derive(Default)]
pub struct Eureka {
    pub catalog: Catalog,
    /// The modules of the catalog's applications.
    pub modules: ModuleSet,
}

impl Entitlements {
    pub fn all_applications(&self) -> impl Iterator<Item = &String> {
        self.applications.iter().chain(self.installing.values().map(|install| &install.application))
    }
}

/// Why the managers' tenant of this name cannot be served, whatever else the gateway has.
pub fn tenant_name_problem(name: &str) -> Option<&'static str> {
    match name {
        oribi_catalog::SUPERTENANT | crate::secrets::MASTER => Some("that name is reserved"),
        _ if !is_tenant_id(name) || name.contains('.') || name.len() > 63 => {
            Some("a name may have up to 63 letters, digits, `_` and `-`")
        }
        _ => None,
    }
}

/// Adds modules to a set, each in place of any other version of itself.
fn add<'a>(set: &mut ModuleSet, modules: impl IntoIterator<Item = &'a Arc<Module>>) {
    for module in modules {
        set.retain(|id, _| id.product() != module.id.product());
        set.insert(module.id.clone(), module.clone());
    }
}

impl Eureka {
    fn modules_of<'a>(
        &self,
        applications: impl Iterator<Item = &'a String>,
    ) -> impl Iterator<Item = &Arc<Module>> {
        let applications = applications.filter_map(|id| self.catalog.applications.get(id));
        BTreeSet::from_iter(applications.flat_map(|it| &it.modules))
            .into_iter()
            .filter_map(|id| self.modules.get(id))
    }

    /// If two applications have different versions of a module, the tenant gets the newer.
    pub fn entitled(&self, tenant: &Entitlements) -> ModuleSet {
        let mut set = ModuleSet::new();
        add(&mut set, self.modules_of(tenant.applications.iter()));
        set
    }

    /// The modules that a module may call while it is being installed, or `None` if the tenant has no
    /// install in progress. The manager does not call a module that lacks `_tenant`, nor one that an
    /// earlier attempt has installed. So every module of the application is included, except new versions
    /// that still await their `_tenant` call.
    pub fn after_installs(&self, tenant: &Entitlements) -> Option<ModuleSet> {
        tenant.installing.first_key_value()?;
        let mut set = self.entitled(tenant);
        let of_applications =
            self.modules_of(tenant.installing.values().map(|install| &install.application));
        let is_ready = |module: &&Arc<Module>| {
            module.system_interface("_tenant").is_none()
                || set.keys().all(|id| id.product() != module.id.product())
        };
        let ready = Vec::from_iter(of_applications.filter(is_ready));
        add(&mut set, ready);
        add(&mut set, tenant.installing.keys().filter_map(|id| self.modules.get(id)));
        Some(set)
    }
}

impl State {
    /// Checks what a tenant of Eureka has enabled. It must have `oribi-keycloak`, and may add only Wasm
    /// filters and services.
    pub fn check_for_eureka<'a>(
        &self,
        tenant: &str,
        mut enabled: impl Iterator<Item = &'a ModuleId> + Clone,
    ) -> Result<()> {
        if !enabled.clone().any(|id| id.product() == KEYCLOAK_PRODUCT) {
            return Err(invalid(format!(
                "{KEYCLOAK_PRODUCT} cannot be disabled in {tenant}, which is a tenant of Eureka"
            )));
        }
        match enabled.find(|id| {
            !self.components.contains_key(id) && !self.service_instances.contains_key(id)
        }) {
            Some(module) => Err(invalid(format!(
                "{module} cannot be enabled in {tenant}, which gets its modules from Eureka's managers"
            ))),
            None => Ok(()),
        }
    }

    pub(super) fn put_eureka_catalog(&mut self, catalog: Catalog, dirty: &mut Dirty) {
        let old = std::mem::replace(&mut self.eureka.catalog, catalog);
        let new = &self.eureka.catalog;
        dirty.backends = true;
        self.mark_eureka_tenants_dirty(dirty, |id| {
            old.applications.get(id) != new.applications.get(id)
        });
    }

    /// Adds or replaces one of Eureka's modules, or removes it if `module` is `None`.
    pub(super) fn put_eureka_module(
        &mut self,
        id: ModuleId,
        module: Option<Arc<Module>>,
        dirty: &mut Dirty,
    ) {
        let applications = &self.eureka.catalog.applications;
        self.mark_eureka_tenants_dirty(dirty, |it| {
            applications.get(it).is_some_and(|it| it.modules.contains(&id))
        });
        let old = match module {
            Some(module) => self.eureka.modules.insert(id, module),
            None => self.eureka.modules.remove(&id),
        };
        if old.is_some() {
            self.publisher.routers.clear();
        }
        dirty.backends = true;
    }

    fn mark_eureka_tenants_dirty(&self, dirty: &mut Dirty, has_changed: impl Fn(&String) -> bool) {
        for (id, tenant) in &self.tenants {
            if tenant
                .record
                .eureka
                .iter()
                .flat_map(Entitlements::all_applications)
                .any(&has_changed)
            {
                dirty.tenants.insert(id.clone());
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    /// Each application is its id and its modules. Every module has a `_tenant` interface.
    fn eureka(applications: &[(&str, &[&str])]) -> Eureka {
        let mut eureka = Eureka::default();
        for (application, ids) in applications {
            let named = Vec::<ModuleId>::from_iter(ids.iter().map(|id| id.parse().unwrap()));
            for id in &named {
                let tenant_api =
                    json!({ "id": "_tenant", "version": "2.0", "interfaceType": "system" });
                let descriptor =
                    serde_json::from_value(json!({ "id": id, "provides": [tenant_api] }));
                eureka.modules.insert(id.clone(), Module::new(descriptor.unwrap()));
            }
            let modules = named.iter().cloned().collect();
            let known = KnownApplication { named, modules, problems: Vec::new() };
            eureka.catalog.applications.insert((*application).into(), known);
        }
        eureka
    }

    fn entitled_to(applications: &[&str]) -> Entitlements {
        let applications = applications.iter().map(ToString::to_string).collect();
        Entitlements { applications, ..Entitlements::default() }
    }

    fn ids(modules: &ModuleSet) -> Vec<&str> {
        modules.keys().map(ModuleId::as_str).collect()
    }

    #[test]
    fn a_tenant_gets_the_newer_of_two_versions_of_a_module() {
        let eureka = eureka(&[("one", &["a-1.10.0"]), ("two", &["a-1.9.0", "b-1.0.0"])]);
        assert_eq!(ids(&eureka.entitled(&entitled_to(&["one", "two"]))), ["a-1.10.0", "b-1.0.0"]);
    }

    #[test]
    fn an_upgrade_keeps_a_modules_old_version_until_its_tenant_call() {
        let eureka = eureka(&[
            ("old", &["a-1.0.0", "b-1.0.0"]),
            ("new", &["a-2.0.0", "b-2.0.0", "c-1.0.0"]),
        ]);
        let mut tenant = entitled_to(&["old"]);
        assert!(eureka.after_installs(&tenant).is_none());
        let install = Install { application: "new".into(), until_ms: 0 };
        tenant.installing.insert("a-2.0.0".parse().unwrap(), install);
        assert_eq!(
            ids(&eureka.after_installs(&tenant).unwrap()),
            ["a-2.0.0", "b-1.0.0", "c-1.0.0"]
        );
    }

    #[test]
    fn the_managers_cannot_claim_supertenant_or_keycloaks_own_realm() {
        for name in ["supertenant", "master"] {
            assert_eq!(tenant_name_problem(name), Some("that name is reserved"));
        }
        assert_eq!(tenant_name_problem("our_lib"), None);
    }
}
