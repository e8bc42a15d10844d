//! The difference between what the managers say and what the gateway has.

use std::collections::{BTreeMap, BTreeSet};

use oribi_catalog::{KEYCLOAK_PRODUCT, ModuleId};

use super::{
    Application, ManagerError, ManagerLists, catalog::NewCatalog, one_line, reading::ListedTenant,
    tenant_name_problem,
};
use crate::state::{
    Change, State,
    eureka::{Catalog, Entitlements},
    records::{FilterRecord, TenantDescriptor, TenantRecord},
};

/// The applications that this poll has tried to read with their descriptors, by id.
pub(super) type Fetched = BTreeMap<String, Result<Application, ManagerError>>;

#[derive(Default)]
pub(super) struct Difference {
    pub changes: Vec<Change>,
    /// The applications whose descriptors must be fetched first. Unless this is empty, `changes` is
    /// incomplete.
    pub to_fetch: BTreeSet<String>,
    /// What the managers have and the gateway does not serve, and why.
    pub problems: Vec<String>,
    /// The modules that tenants have or are getting.
    pub in_use: Vec<ModuleId>,
}

impl Difference {
    pub fn is_empty(&self) -> bool {
        self.changes.is_empty() && self.to_fetch.is_empty()
    }

    /// Compares the managers' lists with the state.
    ///
    /// An application can be deleted and posted again with other contents, and the lists do not show
    /// that. So its descriptor is fetched when a tenant gains it, when it lists other modules, and when
    /// it is not in `fetched_before`, the applications that this process has fetched so far.
    pub fn between(
        state: &State,
        reading: &ManagerLists,
        fetched: &Fetched,
        fetched_before: &BTreeSet<String>,
    ) -> Self {
        let (mut difference, mut in_use) = (Self::default(), BTreeSet::new());
        for (name, listed) in &reading.tenants {
            let entitlements = difference.compare_tenant(state, name, listed, fetched);
            for id in entitlements.iter().flat_map(Entitlements::all_applications) {
                if !in_use.contains(id) {
                    in_use.insert(id.clone());
                }
            }
        }
        let deleted = state.tenants.iter().filter(|(name, _)| !reading.tenants.contains_key(*name));
        difference.changes.extend(deleted.filter_map(|(_, tenant)| removal(state, &tenant.record)));

        let mut new =
            NewCatalog { catalog: catalog_without_applications(reading), read: Vec::new() };
        for id in in_use {
            let (known, read) = (state.eureka.catalog.applications.get(&id), fetched.get(&id));
            let is_current = fetched_before.contains(&id)
                && known.is_some_and(|known| {
                    reading.applications.get(&id).is_none_or(|named| *named == known.named)
                });
            if read.is_none() && !is_current {
                difference.to_fetch.insert(id.clone());
            }
            let read = read.and_then(|read| read.as_ref().ok());
            new.read.extend(read);
            new.catalog
                .applications
                .extend(read.map(Into::into).or_else(|| known.cloned()).map(|it| (id, it)));
        }
        difference
            .problems
            .extend(new.catalog.applications.values().flat_map(|it| it.problems.clone()));
        difference.in_use = new.modules().into_iter().cloned().collect();
        difference.changes.extend(new.into_changes(state));
        difference
    }

    /// Compares one tenant, and returns the entitlements that it will have if it is served. While one of
    /// its new applications cannot be fetched, the tenant stays unchanged, and other tenants are still
    /// updated.
    fn compare_tenant(
        &mut self,
        state: &State,
        name: &str,
        listed: &ListedTenant,
        fetched: &Fetched,
    ) -> Option<Entitlements> {
        let record = state.tenants.get(name).map(|tenant| &tenant.record);
        if let Some(cause) = tenant_name_problem(name).or_else(|| takeover_conflict(state, record?))
        {
            self.problems.push(one_line(&format!("the tenant {name} is not served: {cause}")));
            return None;
        }
        let old = record.and_then(|record| record.eureka.as_ref());
        for gained in listed
            .applications
            .iter()
            .filter(|id| old.is_none_or(|old| !old.applications.contains(*id)))
        {
            match fetched.get(gained) {
                None => _ = self.to_fetch.insert(gained.clone()),
                Some(Err(_)) => return old.cloned(),
                Some(Ok(_)) => {}
            }
        }
        let new = entitlements_of(state, listed, old);
        if old != Some(&new) {
            let record = record.cloned().unwrap_or_else(|| new_tenant(name, listed));
            self.changes.push(Change::PutTenant(with_keycloak(
                state,
                TenantRecord { eureka: Some(new.clone()), ..record },
            )));
        }
        Some(new)
    }
}

fn catalog_without_applications(reading: &ManagerLists) -> Catalog {
    // Discovery may also list UI modules, so it is used only if the managers list no applications.
    let in_discovery = reading.locations.keys().filter(|_| reading.applications.is_empty());
    let registered = reading.applications.values().flatten().chain(in_discovery);
    Catalog {
        applications: BTreeMap::new(),
        registered: registered.filter(|id| !id.is_reserved()).cloned().collect(),
        locations: reading.foreign_locations().map(|(id, url)| (id.clone(), url.clone())).collect(),
    }
}

/// Why the managers cannot take over an existing tenant, if they cannot. An operator may set up a
/// tenant's filters in advance. Any other tenant of that name is somebody else's, and Keycloak's users
/// must not get into it.
fn takeover_conflict(state: &State, record: &TenantRecord) -> Option<&'static str> {
    let is_plain_filter = |id: &ModuleId| {
        let is_auth = state.registry.get(id).is_some_and(|module| state.is_auth(module));
        state.components.contains_key(id) && (!is_auth || id.product() == KEYCLOAK_PRODUCT)
    };
    (record.eureka.is_none() && !record.enabled.iter().all(is_plain_filter)).then_some(
        "the gateway has a tenant of that name with modules, services or auth of its own",
    )
}

/// The tenant's new entitlements. An install is dropped once the managers show that the tenant has its
/// module, or once it has timed out.
fn entitlements_of(
    state: &State,
    listed: &ListedTenant,
    old: Option<&Entitlements>,
) -> Entitlements {
    let mut installing = old.map(|old| old.installing.clone()).unwrap_or_default();
    installing.retain(|module, install| {
        let mut known =
            listed.applications.iter().filter_map(|id| state.eureka.catalog.applications.get(id));
        install.until_ms > state.services.clock.now_ms()
            && !listed.applications.contains(&install.application)
            && !known.any(|application| application.modules.contains(module))
    });
    Entitlements { is_deleted: false, applications: listed.applications.clone(), installing }
}

fn new_tenant(name: &str, listed: &ListedTenant) -> TenantRecord {
    let descriptor =
        TenantDescriptor { id: name.into(), name: None, description: listed.description.clone() };
    TenantRecord { descriptor, ..TenantRecord::default() }
}

fn with_keycloak(state: &State, mut record: TenantRecord) -> TenantRecord {
    record.enabled.extend(
        state.registry.newest_first(KEYCLOAK_PRODUCT).next().map(|filter| filter.id.clone()),
    );
    record
}

/// The change for a tenant that the managers no longer have. It loses its modules. If the operator has
/// configured anything for it, it stays until they delete it, so that a mistake at the managers loses
/// nothing here.
fn removal(state: &State, record: &TenantRecord) -> Option<Change> {
    let old = record.eureka.as_ref().filter(|it| !it.is_deleted)?;
    let (descriptor, mut own) = (record.descriptor.clone(), record.clone());
    own.filters.retain(|_, settings| *settings != FilterRecord::default());
    let untouched = with_keycloak(
        state,
        TenantRecord { descriptor, eureka: Some(old.clone()), ..TenantRecord::default() },
    );
    Some(match own == untouched && state.consortium_of(&record.descriptor.id).is_none() {
        true => Change::DeleteTenant(record.descriptor.id.clone()),
        false => Change::PutTenant(TenantRecord {
            eureka: Some(Entitlements { is_deleted: true, ..Entitlements::default() }),
            ..record.clone()
        }),
    })
}
