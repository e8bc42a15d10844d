//! Builds the snapshot that requests read from the state. Whatever has not changed is shared with the
//! previous snapshot, including filters' instances and caches.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use arc_swap::ArcSwap;
use oribi_catalog::{Grant, KEYCLOAK_PRODUCT, ModuleId, ModuleSet};
use oribi_gateway::{
    Binding, Current, LocalModule, OnFailure, RouterCache, Snapshot, Tenant, TenantOptions,
    TenantRuntime,
};
use oribi_sandbox::{Filter, Services, Shadow};

use super::{
    Component, State, TenantState,
    records::{FilterRecord, TenantRecord},
};
use crate::{
    Native,
    eureka::KeycloakSettings,
    ticks::Ticks,
    timers::{TimerSettings, Timers},
};

/// The parts of the snapshot that are out of date, and must be built again.
#[derive(Default)]
pub(super) struct Dirty {
    pub tenants: BTreeSet<String>,
    /// Whether modules' instances or their own addresses have changed.
    pub backends: bool,
    pub consortia: bool,
}

pub struct Publisher {
    pub(super) current: Current,
    pub(super) routers: RouterCache,
    keycloak: Option<KeycloakSettings>,
    timers: Timers,
    ticks: Ticks,
}

impl Publisher {
    pub fn new(
        settings: oribi_gateway::Settings,
        timers: TimerSettings,
        keycloak: Option<KeycloakSettings>,
        services: Arc<Services>,
        natives: &[Native],
    ) -> Self {
        let natives: Arc<[(ModuleId, Arc<dyn LocalModule>)]> = natives
            .iter()
            .map(|(descriptor, module)| (descriptor.id.clone(), module.clone()))
            .collect();
        let routers = RouterCache::new(natives.iter().map(|(id, _)| id.clone()));
        let current = Arc::new(ArcSwap::from_pointee(Snapshot::empty(settings, natives, services)));
        let ticks = Ticks::new(current.clone());
        Self { timers: Timers::new(timers, current.clone()), ticks, current, routers, keycloak }
    }
}

impl State {
    /// Adds the routes of Eureka's managers, if they are served. They never change.
    pub(super) fn publish_managers(&mut self) {
        let managers = ModuleSet::from_iter(
            self.backends.managers.iter().map(|(it, _)| (it.id.clone(), it.clone())),
        );
        if !managers.is_empty() {
            let mut snapshot = Snapshot::clone(&self.publisher.current.load());
            snapshot.expose_managers(&managers);
            snapshot.instances = self.all_instances().into();
            self.publisher.current.store(Arc::new(snapshot));
        }
    }

    pub(super) fn publish(&mut self, dirty: &Dirty) {
        let tenants = &dirty.tenants;
        if tenants.is_empty() && !dirty.backends && !dirty.consortia {
            return;
        }
        let mut snapshot = Snapshot::clone(&self.publisher.current.load());
        for id in tenants {
            let old = snapshot.tenants.remove(id.as_str());
            let runtime = old.as_ref().map(|old| old.runtime.clone()).unwrap_or_default();
            runtime.accounts.forget();
            let Some(new) = self.refresh_tenant(id, runtime) else { continue };
            if old.is_some_and(|old| old.has_auth()) && !new.has_auth() {
                tracing::warn!("tenant {id} has no auth filter any more, and is open to all");
            }
            snapshot.tenants.insert(new.id.clone(), Arc::new(new));
        }
        snapshot.index_tenants();
        if dirty.consortia {
            let members = self.consortia.values().flat_map(|consortium| {
                consortium.tenants().map(|id| (id.into(), consortium.clone()))
            });
            snapshot.consortia = Arc::new(members.collect());
        }
        if dirty.backends {
            snapshot.instances = self.all_instances().into();
            snapshot.module_addresses = self.open_addresses().into();
        }
        snapshot.number += 1;
        self.publisher.current.store(Arc::new(snapshot));
        for id in tenants {
            self.publisher.timers.sync_tenant(id, self.tenants.get(id));
            self.publisher.ticks.sync_tenant(id, self.tenants.get(id));
        }
    }

    /// The future ends when every filter that ticks has had its last call.
    pub fn stop_ticks(&mut self) -> impl Future<Output = ()> + use<> {
        self.publisher.ticks.stop_all()
    }

    fn refresh_tenant(&mut self, id: &str, runtime: Arc<TenantRuntime>) -> Option<Tenant> {
        let TenantState { record, modules, mut bindings } = self.tenants.remove(id)?;
        // While a new version of an auth filter or a guard compiles, the old version may keep running. It
        // must not do so if the tenant has also gained a module, which it was never meant to protect.
        let awaits_code = |id: &&_| self.components.get(*id).is_some_and(|it| it.is_compiling);
        if record.enabled.iter().any(|id| !modules.contains_key(id) && !awaits_code(&id)) {
            let compiling = record.enabled.iter().filter(awaits_code);
            for module in compiling.filter_map(|id| self.registry.get(id)) {
                if self.protects(&record, module) {
                    bindings.remove(module.id.product());
                }
            }
        }
        let (live, tenant) = self.build_tenant(record, &bindings, runtime);
        self.tenants.insert(id.into(), tenant);
        Some(live)
    }

    /// The snapshot as it would be if one tenant had this record. That tenant's filters get empty caches.
    pub fn preview(&mut self, record: TenantRecord) -> Snapshot {
        let (live, _) = self.build_tenant(record, &BTreeMap::new(), Arc::default());
        let mut snapshot = Snapshot::clone(&self.publisher.current.load());
        snapshot.tenants.insert(live.id.clone(), Arc::new(live));
        snapshot.index_tenants();
        snapshot
    }

    fn build_tenant(
        &mut self,
        record: TenantRecord,
        old_bindings: &BTreeMap<String, Arc<Binding>>,
        runtime: Arc<TenantRuntime>,
    ) -> (Tenant, TenantState) {
        let id = record.descriptor.id.as_str();
        let modules: ModuleSet = record
            .enabled
            .iter()
            .filter_map(|id| Some((id.clone(), self.registry.get(id)?.clone())))
            .collect();

        let eureka = record.eureka.as_ref();
        let entitled = eureka.map(|it| self.eureka.entitled(it));

        let mut bindings = BTreeMap::new();
        for (module, component) in
            record.enabled.iter().filter_map(|module| self.components.get_key_value(module))
        {
            let mut settings = record.filters.get(module.product()).cloned().unwrap_or_default();
            if let Some(keycloak) =
                self.publisher.keycloak.as_ref().filter(|_| module.product() == KEYCLOAK_PRODUCT)
            {
                settings = keycloak.complete(settings, entitled.as_ref());
            }
            let binding = self.bind(id, component, &settings, old_bindings.get(module.product()));
            bindings.insert(module.product().to_owned(), Arc::new(binding));
        }
        let http_filters_that = |has_right: fn(&FilterRecord) -> bool| {
            let records =
                record.filters.iter().filter(|(product, _)| !bindings.contains_key(*product));
            records
                .filter(|(_, filter)| has_right(filter))
                .map(|(product, _)| product.clone())
                .collect()
        };
        let with_own = |mut entitled: ModuleSet| {
            entitled.extend(modules.clone());
            entitled
        };
        let all_modules = entitled.map(with_own);
        let options = TenantOptions {
            is_eureka: eureka.is_some(),
            installs_begun: eureka.iter().flat_map(|it| it.installing.keys().cloned()).collect(),
            installing: eureka.and_then(|it| self.eureka.after_installs(it)).map(with_own),
            name: record.descriptor.name.clone(),
            addresses: record.addresses.clone(),
            limits: record.limits,
            withheld: record.withheld.clone(),
            vetoing: http_filters_that(|filter| filter.on_failure == Some(OnFailure::Closed)),
            switching: http_filters_that(|filter| filter.grants.contains(&Grant::Switch)),
        };
        let live = Tenant::new(
            id.into(),
            all_modules.as_ref().unwrap_or(&modules),
            bindings.values().cloned().collect(),
            options,
            runtime,
            &mut self.publisher.routers,
        );
        (live, TenantState { record, modules, bindings })
    }

    fn bind(
        &self,
        tenant: &str,
        component: &Component,
        record: &FilterRecord,
        old: Option<&Arc<Binding>>,
    ) -> Binding {
        let start = |program: &Arc<_>| {
            Filter::new(
                Arc::clone(program),
                tenant,
                record.settings_for(program),
                self.services.clone(),
            )
        };
        let is_same = |filter: &Filter, program: &Arc<_>| {
            Arc::ptr_eq(filter.program(), program)
                && *filter.settings() == record.settings_for(program)
        };

        let old_filter = old.and_then(|old| old.filter.as_ref().ok());
        // While this node compiles a new version, the old one runs on if nothing else has changed.
        let old_program = old_filter.map(|old| old.program()).filter(|old| {
            component.is_compiling
                && component.differs_only_in_code_from(old)
                && old_filter.is_some_and(|filter| is_same(filter, old))
        });
        let program = old_program.map_or_else(|| component.program.clone(), |old| Ok(old.clone()));
        let filter = program.map(|program| {
            old_filter
                .filter(|old| is_same(old, &program))
                .cloned()
                .unwrap_or_else(|| Arc::new(start(&program)))
        });
        // A shadow's report compares it with one live filter, so the shadow restarts when the live filter
        // changes.
        let is_same_live =
            old_filter.zip(filter.as_ref().ok()).is_some_and(|(old, new)| Arc::ptr_eq(old, new));
        let shadow = record
            .shadow
            .as_ref()
            .and_then(|id| self.components.get(id)?.program.as_ref().ok())
            .map(|program| {
                let old_shadow = old.and_then(|old| old.shadow.clone());
                old_shadow
                    .filter(|old| is_same_live && is_same(old.filter(), program))
                    .unwrap_or_else(|| Shadow::new(start(program)))
            });
        let manifest = &component.record.manifest;
        Binding {
            id: manifest.descriptor.id.clone(),
            hooks: component.record.hooks.clone(),
            level: record.level.clone().or(manifest.level.clone()),
            on_failure: record.on_failure.unwrap_or(OnFailure::Closed),
            tenant_paths: manifest.tenant_paths.clone(),
            public_paths: manifest.public_paths.clone(),
            credential_headers: manifest
                .credential_headers
                .iter()
                .flat_map(|name| name.parse())
                .collect(),
            filter,
            shadow,
        }
    }
}
