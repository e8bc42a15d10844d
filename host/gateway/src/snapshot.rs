//! All that a request needs to know. The control plane makes a new snapshot for each change.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
    time::Duration,
};

use arc_swap::ArcSwap;
use http::HeaderValue;
use oribi_catalog::{Hook, ModuleId, RouteTable, SUPERTENANT};

use crate::{Binding, upstream::Endpoint};

/// The snapshot that new requests get.
pub type Current = Arc<ArcSwap<Snapshot>>;

/// The running instances, by module id.
pub type Instances = HashMap<String, Vec<Arc<Endpoint>>>;

/// What is fixed for the life of the process.
pub struct Settings {
    /// Sent as `X-Okapi-Url`.
    pub url: HeaderValue,
    pub listens_on_loopback: bool,
    pub admin_token: Option<String>,
    pub open_admin: bool,
    pub admin_tenants: Vec<String>,
    pub trace_headers: bool,
    pub max_line_bytes: usize,
    pub max_header_bytes: usize,
    /// For admin requests, and routing types that hold a body in memory.
    pub max_buffered_bytes: usize,
    pub upstream_timeout: Duration,
    pub system_call_timeout: Duration,
}

#[derive(Clone)]
pub struct Snapshot {
    pub settings: Arc<Settings>,
    pub tenants: HashMap<Arc<str>, Arc<Tenant>>,
    pub instances: Arc<Instances>,
}

impl Snapshot {
    /// One of the module's instances, at random.
    pub fn instance_of(&self, module: &ModuleId) -> Option<&Arc<Endpoint>> {
        fastrand::choice(self.instances.get(module.as_str())?)
    }

    /// Whether the admin API asks for no credential.
    pub fn is_admin_open(&self) -> bool {
        self.settings.admin_token.is_none()
            && self.tenants.get(SUPERTENANT).is_some_and(|tenant| !tenant.has_auth())
    }
}

pub struct Tenant {
    pub id: Arc<str>,
    pub routes: Arc<RouteTable>,
    /// For each hook, its Wasm filters in running order.
    by_hook: [Vec<Arc<Binding>>; Hook::ALL.len()],
    /// The products whose HTTP `pre` and `post` filters may refuse a request.
    vetoing_products: HashSet<String>,
}

impl Tenant {
    pub fn new(
        id: Arc<str>,
        routes: Arc<RouteTable>,
        filters: &[Arc<Binding>],
        vetoing_products: HashSet<String>,
    ) -> Self {
        let by_hook = Hook::ALL.map(|hook| {
            let mut bindings: Vec<_> =
                filters.iter().filter(|binding| binding.runs_in(hook)).cloned().collect();
            bindings.sort_by(|a, b| (a.level(hook), &a.id).cmp(&(b.level(hook), &b.id)));
            bindings
        });
        Self { id, routes, by_hook, vetoing_products }
    }

    pub fn filters(&self, hook: Hook) -> &[Arc<Binding>] {
        &self.by_hook[hook as usize]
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
        self.vetoing_products.contains(module.product())
    }
}
