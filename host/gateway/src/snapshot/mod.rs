//! All that a request needs to know. The control plane publishes a new snapshot for each change,
//! and a request keeps the one that it started with.

mod accounts;
mod addresses;
mod admission;
mod binding;
mod local;
mod module_addresses;
mod plan;
mod router;
mod settings;
mod tenant;

use std::{sync::Arc, time::Instant};

use arc_swap::ArcSwap;
use foldhash::HashMap;
use http::HeaderValue;
use oribi_catalog::{Consortium, Hook, Manifest, ModuleId, ModuleSet, SUPERTENANT};
use oribi_http::target::lenient_reading;
use oribi_sandbox::{Eviction, Services};

use self::addresses::AddressIndex;
pub(crate) use self::{
    accounts::Account,
    admission::{AuthPermit, OverLimit, PriorityClass},
    plan::{Backend, ModuleStep, Plan, Step},
    router::Router,
};
pub use self::{
    admission::TenantLimits,
    binding::{Binding, OnFailure},
    local::{LocalAuth, LocalModule, LocalRequest},
    module_addresses::ModuleAddresses,
    router::RouterCache,
    settings::Settings,
    tenant::{InFlight, Tenant, TenantOptions, TenantRuntime},
};
use crate::upstream::{self, Endpoint};

/// The snapshot that new requests get.
pub type Current = Arc<ArcSwap<Snapshot>>;

/// The running instances, by module id. Those of a service's group have the key `ID/GROUP`.
pub type Instances = HashMap<String, Vec<Arc<Endpoint>>>;

#[derive(Clone)]
pub struct Snapshot {
    pub settings: Arc<Settings>,
    pub tenants: HashMap<Arc<str>, Arc<Tenant>>,
    pub instances: Arc<Instances>,
    /// Whether any tenant's filters declare `tenantPaths`. If none do, paths are not searched for
    /// a tenant's name.
    has_tenant_paths: bool,
    /// Whether any tenant has a service. If none has, every request is Okapi's.
    pub(crate) has_services: bool,
    pub(crate) addresses: Arc<AddressIndex>,
    /// The consortium of each tenant that is a member of one.
    pub consortia: Arc<HashMap<Arc<str>, Arc<Consortium>>>,
    /// How many snapshots this node published before this one.
    pub number: u64,
    pub module_addresses: Arc<ModuleAddresses>,
    /// The routes of Eureka's managers, if the operator has asked for them.
    pub(crate) managers: Option<Arc<Router>>,
    /// The modules besides the admin API that are part of the binary.
    pub natives: Arc<[(ModuleId, Arc<dyn LocalModule>)]>,
    pub services: Arc<Services>,
}

impl Snapshot {
    /// A snapshot with no tenants and no instances.
    pub fn empty(
        settings: Settings,
        natives: Arc<[(ModuleId, Arc<dyn LocalModule>)]>,
        services: Arc<Services>,
    ) -> Self {
        Self {
            settings: Arc::new(settings),
            tenants: HashMap::default(),
            instances: Arc::default(),
            has_tenant_paths: false,
            has_services: false,
            addresses: Arc::default(),
            consortia: Arc::default(),
            module_addresses: Arc::default(),
            managers: None,
            number: 0,
            natives,
            services,
        }
    }

    /// Brings what is derived from all tenants up to date, after `tenants` has changed.
    pub fn index_tenants(&mut self) {
        let tenants = self.tenants.values().map(Arc::as_ref);
        self.has_tenant_paths = tenants.clone().any(Tenant::has_tenant_paths);
        self.has_services = tenants.clone().any(|tenant| tenant.routes().has_services());
        self.addresses = AddressIndex::of(tenants).into();
    }

    /// Serves the routes of Eureka's managers, which are given as modules, in no tenant.
    pub fn expose_managers(&mut self, managers: &ModuleSet) {
        let layout = plan::FilterLayout { is_eureka: true, ..Default::default() };
        self.managers = Some(RouterCache::new([]).router_for(managers, layout));
    }

    /// The URL at which a module should call the gateway.
    pub(crate) fn url_for(&self, module: &ModuleId) -> &HeaderValue {
        self.module_addresses.url_of(module).unwrap_or(&self.settings.url)
    }

    /// Whether a request can have a tenant by its address alone.
    pub(crate) fn has_tenant_addresses(&self) -> bool {
        self.settings.default_tenant.is_some() || self.addresses.has_hosts()
    }

    pub(crate) fn tenant(&self, id: &str) -> Option<&Tenant> {
        self.tenants.get(id).map(Arc::as_ref)
    }

    /// The tenant that a path names, according to the `tenantPaths` of that tenant's own filters. The
    /// last such segment wins, so that a tenant whose id equals a pattern's fixed segment cannot
    /// capture others' requests.
    pub(crate) fn tenant_in_path(&self, path: &str) -> Option<&Tenant> {
        if !self.has_tenant_paths {
            return None;
        }
        let reading = lenient_reading(path);
        let path = reading.as_deref().unwrap_or(path);
        let segments = path.split('/').take(Manifest::MAX_TENANT_SEGMENT + 1);
        let named = segments.filter_map(|segment| self.tenant(segment));
        named.filter(|tenant| tenant.is_named_by(path)).last()
    }

    pub(crate) fn instances_of(&self, module: &ModuleId) -> &[Arc<Endpoint>] {
        self.instances.get(module.as_str()).map_or(&[], Vec::as_slice)
    }

    pub(crate) fn instances_in_group(&self, module: &ModuleId, group: &str) -> &[Arc<Endpoint>] {
        self.instances.get(&upstream::key_of_group(module, group)).map_or(&[], Vec::as_slice)
    }

    /// The best of the module's instances for one request.
    pub fn instance_of(&self, module: &ModuleId) -> Option<&Arc<Endpoint>> {
        upstream::choose(self.instances_of(module), &[])
    }

    /// The first module of a plan that needs an instance and has none.
    pub(crate) fn missing_instance<'a>(&self, plan: &'a Plan) -> Option<&'a ModuleId> {
        let over_http = plan.modules.iter().filter(|step| step.needs_instance());
        over_http.map(ModuleStep::module).find(|module| self.instances_of(module).is_empty())
    }

    /// Counts a timer's call against its tenant, if that is within its limits.
    pub fn admit_timer(&self, tenant: &str) -> Option<InFlight> {
        let now = Instant::now();
        let mut in_flight = self.tenant(tenant)?.admit(&self.settings, now).ok()?;
        in_flight.claim(PriorityClass::Timers, now).ok().map(|()| in_flight)
    }

    pub(crate) fn native(&self, module: &ModuleId) -> Option<&dyn LocalModule> {
        self.natives.iter().find(|(id, _)| id == module).map(|(_, native)| &**native)
    }

    /// Whether the tenant's users may administer the gateway.
    pub fn is_admin_tenant(&self, tenant: &str) -> bool {
        tenant == SUPERTENANT || self.settings.admin_tenants.iter().any(|listed| listed == tenant)
    }

    /// Whether the admin API asks for no credential.
    pub fn is_admin_open(&self) -> bool {
        self.settings.admin_token.is_none()
            && self.tenant(SUPERTENANT).is_some_and(|tenant| !tenant.has_auth())
    }

    /// Whether a request that names `target` with a token of `home` asks for a tenant switch.
    pub fn are_related(&self, home: &str, target: &str) -> bool {
        match self.consortia.get(target) {
            Some(consortium) => consortium.has(home),
            None => self.allows_cross_tenant(home, target),
        }
    }

    /// Whether mod-authtoken's `allow.cross.tenant.requests` applies between the two tenants.
    pub(crate) fn allows_cross_tenant(&self, home: &str, target: &str) -> bool {
        let is_undeclared = |id: &str| {
            !self.is_admin_tenant(id)
                && !self.consortia.contains_key(id)
                && self.tenant(id).is_some_and(|tenant| tenant.has_wasm_auth() && !tenant.is_eureka)
        };
        self.settings.allow_cross_tenant_requests && is_undeclared(home) && is_undeclared(target)
    }

    /// Empties caches whose source has changed, on this node only.
    pub fn evict(&self, eviction: &Eviction) {
        match eviction {
            Eviction::Keys { tenant, product, key, is_prefix } => {
                let bindings = self.tenant(tenant).into_iter().flat_map(|tenant| &tenant.bindings);
                for binding in bindings.filter(|binding| binding.id.product() == product) {
                    binding.evict(key, *is_prefix);
                }
            }
            Eviction::Accounts(tenant) => {
                self.tenant(tenant).inspect(|tenant| tenant.runtime.accounts.forget());
            }
            Eviction::Users(tenant) | Eviction::UsersButNotSets(tenant) => {
                let Some(tenant) = self.tenant(tenant) else { return };
                tenant.runtime.accounts.forget();
                let keeps_sets = matches!(eviction, Eviction::UsersButNotSets(_));
                for binding in tenant.filters(Hook::Authorize) {
                    // The prefix is that of `filters/auth/src/lookup.rs`.
                    let is_ours = binding.id.product() == oribi_catalog::AUTH_PRODUCT;
                    binding.evict(if keeps_sets && is_ours { "user/" } else { "" }, true);
                }
            }
            Eviction::Everything => {
                for tenant in self.tenants.values() {
                    tenant.runtime.accounts.forget();
                    tenant.bindings.iter().for_each(|binding| binding.evict("", true));
                }
            }
        }
    }

    /// Empties those caches on every node of the cluster.
    pub fn evict_everywhere(&self, eviction: Eviction) {
        self.evict(&eviction);
        self.services.peers.broadcast(|| eviction);
    }
}
