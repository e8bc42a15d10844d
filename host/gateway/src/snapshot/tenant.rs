//! One tenant in a snapshot: its routes, and its filters in running order.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Instant,
};

use http::{HeaderMap, HeaderName, HeaderValue};
use oribi_catalog::{Hook, Module, ModuleId, ModuleSet, Pattern, RouteTable, TenantAddresses};
use oribi_sandbox::RouteInfo;

use super::{
    Binding, Settings, TenantLimits,
    accounts::AccountCache,
    admission::{Admission, Limits, OverLimit, PriorityClass, Ticket},
    plan::FilterLayout,
    router::{Router, RouterCache},
};
use crate::telemetry::{details::RequestDetails, metrics::RequestMetrics, recent::RecentRequests};

pub struct Tenant {
    pub id: Arc<str>,
    pub name: Option<String>,
    pub bindings: Vec<Arc<Binding>>,
    pub runtime: Arc<TenantRuntime>,
    /// Whether this is a Eureka tenant, whose modules Eureka's managers choose.
    pub is_eureka: bool,
    pub(crate) router: Arc<Router>,
    /// The routes as they will be once the installs in progress have ended.
    pub(crate) installing: Option<Arc<Router>>,
    /// The modules whose own installs have begun.
    installs_begun: BTreeSet<ModuleId>,
    /// The id as a header's value. It is absent if the id holds a character that no header may.
    pub(crate) id_header: Option<HeaderValue>,
    /// The headers that its filters have declared as their credentials.
    pub(crate) credential_headers: Vec<HeaderName>,
    pub(super) addresses: TenantAddresses,
    limits: TenantLimits,
    withheld: BTreeMap<String, BTreeSet<String>>,
    /// For each hook, its Wasm filters in running order.
    by_hook: [Box<[Arc<Binding>]>; Hook::ALL.len()],
    tenant_paths: Vec<Pattern>,
    public_paths: Vec<Pattern>,
}

#[derive(Default)]
pub struct TenantOptions {
    pub name: Option<String>,
    pub addresses: TenantAddresses,
    pub limits: TenantLimits,
    /// The products that clients cannot reach yet, each with the filters that it waits for.
    pub withheld: BTreeMap<String, BTreeSet<String>>,
    /// The products whose HTTP `pre` and `post` filters may refuse a request.
    pub vetoing: BTreeSet<String>,
    /// The products whose HTTP `pre` filters run before routing, and may propose another tenant.
    pub switching: BTreeSet<String>,
    pub is_eureka: bool,
    /// All of its modules as they will be once the installs in progress have ended.
    pub installing: Option<ModuleSet>,
    /// Those of them whose own installs have begun.
    pub installs_begun: BTreeSet<ModuleId>,
}

/// What a tenant keeps from one snapshot to the next.
#[derive(Default)]
pub struct TenantRuntime {
    pub accounts: AccountCache,
    pub admission: Admission,
    pub metrics: RequestMetrics,
    pub recent: RecentRequests,
}

/// Counts a request among its tenant's requests in flight, until it is dropped.
pub struct InFlight {
    runtime: Arc<TenantRuntime>,
    limits: Limits,
    ticket: Ticket,
}

impl InFlight {
    pub(crate) fn is_in(&self, tenant: &Tenant) -> bool {
        Arc::ptr_eq(&self.runtime, &tenant.runtime)
    }

    /// Fails if the tenant was at a limit, and no priority class has admitted the request since.
    pub(crate) fn check(&self) -> Result<(), OverLimit> {
        self.ticket.over_limit.map_or(Ok(()), Err)
    }

    pub(crate) fn claim(&mut self, class: PriorityClass, now: Instant) -> Result<(), OverLimit> {
        self.runtime.admission.claim(&mut self.ticket, class, self.limits, now)
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        self.runtime.admission.leave(&self.ticket);
    }
}

impl Tenant {
    pub fn new(
        id: Arc<str>,
        modules: &ModuleSet,
        bindings: Vec<Arc<Binding>>,
        options: TenantOptions,
        runtime: Arc<TenantRuntime>,
        routers: &mut RouterCache,
    ) -> Self {
        let by_hook = Hook::ALL.map(|hook| {
            let mut running: Box<[_]> =
                bindings.iter().filter(|binding| binding.runs_in(hook)).cloned().collect();
            running.sort_by(|a, b| (a.level(hook), &a.id).cmp(&(b.level(hook), &b.id)));
            running
        });
        let filters = |hook: Hook| by_hook[hook as usize].iter();
        let levels = |hook| filters(hook).map(|binding| binding.level(hook).into()).collect();
        let layout = FilterLayout {
            pre_levels: levels(Hook::Pre),
            post_levels: levels(Hook::Post),
            servers: filters(Hook::Serve).map(|binding| binding.id.clone()).collect(),
            vetoing: options.vetoing,
            switching: options.switching,
            is_eureka: options.is_eureka,
        };
        Self {
            id_header: HeaderValue::from_str(&id).ok(),
            id,
            name: options.name,
            addresses: options.addresses,
            limits: options.limits,
            withheld: options.withheld,
            credential_headers: bindings
                .iter()
                .flat_map(|it| it.credential_headers.clone())
                .collect(),
            is_eureka: options.is_eureka,
            installing: options.installing.map(|all| routers.router_for(&all, layout.clone())),
            installs_begun: options.installs_begun,
            router: routers.router_for(modules, layout),
            tenant_paths: bindings.iter().flat_map(|it| it.tenant_paths.clone()).collect(),
            public_paths: bindings.iter().flat_map(|it| it.public_paths.clone()).collect(),
            bindings,
            runtime,
            by_hook,
        }
    }

    pub fn routes(&self) -> &RouteTable {
        self.router.table()
    }

    /// One of its modules, or one that is being installed for it.
    pub fn module(&self, id: &ModuleId) -> Option<&Arc<Module>> {
        self.router.modules().get(id).or_else(|| self.installing.as_ref()?.modules().get(id))
    }

    /// Whether a module has been told to set itself up for this tenant.
    pub(crate) fn is_known_to(&self, module: &ModuleId) -> bool {
        self.router.modules().contains_key(module) || self.installs_begun.contains(module)
    }

    pub fn filters(&self, hook: Hook) -> &[Arc<Binding>] {
        &self.by_hook[hook as usize]
    }

    pub(super) fn has_tenant_paths(&self) -> bool {
        !self.tenant_paths.is_empty()
    }

    /// Whether the path names this tenant, by one of its filters' `tenantPaths`.
    pub(crate) fn is_named_by(&self, path: &str) -> bool {
        self.tenant_paths.iter().any(|pattern| pattern.capture("tenant", path) == Some(&self.id))
    }

    /// Whether the path is among its filters' `publicPaths`.
    pub(crate) fn is_public(&self, path: &str) -> bool {
        self.public_paths.iter().any(|pattern| pattern.matches(path))
    }

    pub(crate) fn has_wasm_auth(&self) -> bool {
        !self.filters(Hook::Authenticate).is_empty() || !self.filters(Hook::Authorize).is_empty()
    }

    /// Whether it has any auth filter. A tenant that has none is open to all.
    pub fn has_auth(&self) -> bool {
        self.has_wasm_auth() || !self.routes().auth_filters().is_empty()
    }

    /// Whether it has a filter that may propose another tenant for a request.
    pub(crate) fn has_switch_filters(&self) -> bool {
        !self.filters(Hook::Switch).is_empty() || self.router.has_switch_filters()
    }

    /// The auth filters and guards that must be enabled before clients may reach the module.
    pub(crate) fn awaited_by(&self, module: &ModuleId) -> Option<&BTreeSet<String>> {
        (!self.withheld.is_empty()).then(|| self.withheld.get(module.product()))?
    }

    /// A request's details for display, without its filters' credentials or any config secret that they
    /// put into it.
    pub(crate) fn details_of(
        &self,
        query: Option<&str>,
        mut headers: HeaderMap,
        route: Option<&RouteInfo>,
    ) -> RequestDetails {
        oribi_http::credentials::mark(&mut headers, &self.credential_headers);
        let filters = || self.bindings.iter().flat_map(|binding| &binding.filter);
        RequestDetails::new(query, &headers, route, &|text| {
            filters().any(|it| it.has_secret_in(text))
        })
    }

    /// Counts a request as in flight. Even after a success it may be over a limit, which
    /// [`InFlight::check`] reports.
    pub(crate) fn admit(&self, defaults: &Settings, now: Instant) -> Result<InFlight, OverLimit> {
        let limits = self.limits.with_defaults(defaults);
        let ticket = self.runtime.admission.enter(limits, now)?;
        Ok(InFlight { runtime: self.runtime.clone(), limits, ticket })
    }
}
