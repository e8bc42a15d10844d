//! The control plane's state: an in-memory copy of the store, from which snapshots are published.

mod access;
mod backends;
mod change;
mod component;
pub mod eureka;
mod fingerprints;
mod load;
mod lock;
mod publish;
pub mod records;
mod services;
mod sync;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, Weak},
};

use indexmap::IndexMap;
use oribi_catalog::{Consortium, EnvEntry, Module, ModuleId, ModuleSet, Registry};
use oribi_gateway::{Binding, Current, upstream::Endpoint};
use oribi_sandbox::{Runtime, Services};
use oribi_store::DocumentsLock;

pub use backends::Backends;
pub use change::{Change, MODULE_PORTS};
pub use component::Component;
pub use lock::StateGuard;
pub use publish::Publisher;

use self::{
    eureka::Eureka,
    fingerprints::Fingerprints,
    records::{Deployment, Job, TenantRecord},
};
use crate::{
    Control, TrustedKeys,
    addresses::ModulePorts,
    error::{Result, not_found},
};

pub struct State {
    pub services: Arc<Services>,
    runtime: Arc<Runtime>,
    trusted_keys: Arc<TrustedKeys>,
    /// This is empty during startup, when filters are compiled at once and not in the background.
    pub control: Weak<Control>,
    /// The revision of the store that this state reflects.
    pub revision: i64,
    /// The store's write lock. In a cluster, it keeps other nodes from committing while a [`StateGuard`]
    /// is held.
    write_lock: Option<DocumentsLock>,
    /// Whether the current [`StateGuard`] could not reach the store. A commit then fails without waiting
    /// for it again.
    is_store_unreachable: bool,
    fingerprints: Fingerprints,
    signing_key: SigningKey,
    /// HTTP modules, services, Wasm filters and the built-in module.
    pub registry: Registry,
    pub components: BTreeMap<ModuleId, Component>,
    /// The instances of each service. Every service has an entry.
    pub service_instances: BTreeMap<ModuleId, oribi_gateway::Instances>,
    pub tenants: BTreeMap<String, TenantState>,
    pub consortia: BTreeMap<String, Arc<Consortium>>,
    /// The instances in discovery, by instance id.
    pub instances: IndexMap<String, Instance>,
    pub env: BTreeMap<String, EnvEntry>,
    /// Install jobs by tenant and job id, oldest first.
    pub jobs: BTreeMap<String, IndexMap<String, Job>>,
    pub node_name: Option<String>,
    /// The modules that tenants gained at startup, whose permissions have not been posted yet.
    pub unannounced: BTreeSet<(String, ModuleId)>,
    pub eureka: Eureka,
    module_ports: ModulePorts,
    pub backends: Backends,
    publisher: Publisher,
}

/// Where the key that signs tokens comes from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SigningKey {
    /// The key comes from a setting, which takes precedence over one in the store.
    Given,
    Stored,
    Missing,
}

pub struct TenantState {
    pub record: TenantRecord,
    /// The modules that the record enables. Those to which Eureka has entitled the tenant are not
    /// included.
    pub modules: ModuleSet,
    /// The tenant's Wasm filters, by product.
    pub bindings: BTreeMap<String, Arc<Binding>>,
}

#[derive(Clone)]
pub struct Instance {
    pub record: Deployment,
    /// This is `None` for an instance without a URL, and for a stored launch that has not been repeated
    /// since startup.
    pub endpoint: Option<Arc<Endpoint>>,
    /// This is false for an instance launched through `/_/deployment`, which is forgotten when the
    /// gateway stops.
    pub is_stored: bool,
}

impl TenantState {
    pub fn version_of(&self, product: &str) -> Option<&Arc<Module>> {
        self.modules.values().find(|module| module.id.product() == product)
    }
}

impl State {
    pub fn current(&self) -> Current {
        self.publisher.current.clone()
    }

    pub fn tenant(&self, id: &str) -> Result<&TenantState> {
        self.tenants.get(id).ok_or_else(|| not_found(id))
    }

    /// A tenant's own modules, and those to which Eureka has entitled it.
    pub fn all_modules_of(&self, tenant: &str) -> Result<ModuleSet> {
        let tenant = self.tenant(tenant)?;
        let mut all =
            tenant.record.eureka.as_ref().map(|it| self.eureka.entitled(it)).unwrap_or_default();
        all.extend(tenant.modules.clone());
        Ok(all)
    }

    pub fn module(&self, id: &str) -> Result<&Arc<Module>> {
        id.parse().ok().and_then(|id| self.registry.get(&id)).ok_or_else(|| not_found(id))
    }

    pub fn consortium_of(&self, tenant: &str) -> Option<&Arc<Consortium>> {
        self.consortia.values().find(|consortium| consortium.has(tenant))
    }

    /// The tenants that run a module, live or as a shadow.
    pub fn users_of<'a>(&'a self, id: &'a ModuleId) -> impl Iterator<Item = &'a str> {
        let uses = |record: &TenantRecord| {
            record.enabled.contains(id)
                || record
                    .filters
                    .get(id.product())
                    .is_some_and(|filter| filter.shadow.as_ref() == Some(id))
        };
        self.tenants
            .iter()
            .filter(move |(_, tenant)| uses(&tenant.record))
            .map(|(id, _)| id.as_str())
    }
}
