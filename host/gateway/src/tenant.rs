//! One tenant in a snapshot: its routes, and its filters in running order.

use std::{collections::HashSet, sync::Arc};

use oribi_catalog::{Hook, ModuleId, Pattern, Phase, Route, RouteTable};

use crate::{Accounts, Binding, TenantLimits, admission::Admission, meter::Meter};

pub struct Tenant {
    pub id: Arc<str>,
    pub routes: Arc<RouteTable>,
    pub bindings: Vec<Arc<Binding>>,
    pub options: TenantOptions,
    pub running: Arc<Running>,
    /// For each hook, its Wasm filters in running order.
    by_hook: [Vec<Arc<Binding>>; Hook::ALL.len()],
    tenant_paths: Vec<Pattern>,
    public_paths: Vec<Pattern>,
}

pub struct TenantOptions {
    pub name: Option<String>,
    pub limits: TenantLimits,
    /// The products whose HTTP `pre` and `post` filters may refuse a request.
    pub vetoing: HashSet<String>,
    /// The products whose HTTP `pre` filters run before routing, and may propose another tenant.
    pub switching: HashSet<String>,
}

/// What a tenant keeps from one snapshot to the next.
#[derive(Default)]
pub struct Running {
    pub accounts: Accounts,
    pub admission: Admission,
    pub meter: Meter,
}

impl Tenant {
    pub fn new(
        id: Arc<str>,
        routes: Arc<RouteTable>,
        filters: Vec<Arc<Binding>>,
        options: TenantOptions,
        running: Arc<Running>,
    ) -> Self {
        let by_hook = Hook::ALL.map(|hook| {
            let mut bindings: Vec<_> =
                filters.iter().filter(|binding| binding.runs_in(hook)).cloned().collect();
            bindings.sort_by(|a, b| (a.level(hook), &a.id).cmp(&(b.level(hook), &b.id)));
            bindings
        });
        let tenant_paths =
            filters.iter().flat_map(|binding| binding.tenant_paths.clone()).collect();
        let public_paths =
            filters.iter().flat_map(|binding| binding.public_paths.clone()).collect();
        Self {
            id,
            routes,
            bindings: filters,
            options,
            running,
            by_hook,
            tenant_paths,
            public_paths,
        }
    }

    pub fn filters(&self, hook: Hook) -> &[Arc<Binding>] {
        &self.by_hook[hook as usize]
    }

    pub fn has_tenant_paths(&self) -> bool {
        !self.tenant_paths.is_empty()
    }

    pub(crate) fn is_named_by(&self, path: &str) -> bool {
        self.tenant_paths.iter().any(|pattern| pattern.capture("tenant", path) == Some(&self.id))
    }

    pub(crate) fn is_public(&self, path: &str) -> bool {
        self.public_paths.iter().any(|pattern| pattern.matches(path))
    }

    pub(crate) fn has_wasm_auth(&self) -> bool {
        !self.filters(Hook::Authenticate).is_empty() || !self.filters(Hook::Authorize).is_empty()
    }

    /// A tenant without is open to all.
    pub fn has_auth(&self) -> bool {
        self.has_wasm_auth() || !self.routes.auth_filters().is_empty()
    }

    /// The Wasm filter that is this module, if it is one.
    pub(crate) fn server(&self, module: &ModuleId) -> Option<&Arc<Binding>> {
        self.filters(Hook::Serve).iter().find(|binding| binding.id == *module)
    }

    pub(crate) fn may_veto(&self, module: &ModuleId) -> bool {
        self.options.vetoing.contains(module.product())
    }

    pub(crate) fn may_switch(&self) -> bool {
        !self.filters(Hook::Switch).is_empty() || !self.options.switching.is_empty()
    }

    pub(crate) fn is_switching(&self, route: &Route) -> bool {
        route.entry.phase == Some(Phase::Pre)
            && !route.is_handler()
            && self.options.switching.contains(route.module.product())
    }

    /// The HTTP filters that may propose another tenant for a request, in level order.
    pub(crate) fn switching_routes(&self, method: &str, path: &str) -> Vec<&Arc<Route>> {
        let mut routes: Vec<_> =
            self.routes.filters(method, path).filter(|route| self.is_switching(route)).collect();
        routes.sort_by_key(|route| route.entry.level());
        routes
    }
}
