//! All that a request needs to know. The control plane makes a new snapshot for each change.

use std::{collections::HashMap, num::NonZeroU32, sync::Arc, time::Duration};

use arc_swap::ArcSwap;
use http::HeaderValue;
use oribi_catalog::{Chain, Consortium, Manifest, ModuleId, OKAPI_PRODUCT, ProxyType, SUPERTENANT};
use oribi_http::target::lenient_reading;
use oribi_sandbox::Services;
use parking_lot::Mutex;

use crate::{
    LocalModule, Tenant,
    explanation::Explanation,
    upstream::{self, Endpoint},
};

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
    /// mod-authtoken's rule for tenants that are in no declared consortium.
    pub allow_cross_tenant_requests: bool,
    pub trace_headers: bool,
    pub max_connections: usize,
    pub max_requests: u32,
    pub tenant_concurrency: NonZeroU32,
    pub tenant_rate: NonZeroU32,
    pub max_call_depth: usize,
    pub max_line_bytes: usize,
    pub max_header_bytes: usize,
    /// For admin requests, and routing types that hold a body in memory.
    pub max_buffered_bytes: usize,
    pub head_timeout: Duration,
    pub body_timeout: Duration,
    pub drain_delay: Duration,
    pub drain_timeout: Duration,
    pub upstream_timeout: Duration,
    pub system_call_timeout: Duration,
}

#[derive(Clone)]
pub struct Snapshot {
    pub settings: Arc<Settings>,
    pub tenants: HashMap<Arc<str>, Arc<Tenant>>,
    pub instances: Arc<Instances>,
    /// Whether any tenant's filters declare some. Most gateways then skip the search.
    pub has_tenant_paths: bool,
    /// By member.
    pub consortia: Arc<HashMap<Arc<str>, Arc<Consortium>>>,
    /// The modules besides the admin API that are part of the binary.
    pub natives: Arc<[(ModuleId, Arc<dyn LocalModule>)]>,
    pub services: Arc<Services>,
    /// Present in a copy that serves one request for `/_/explain`, with no effect.
    pub rehearsal: Option<Arc<Mutex<Explanation>>>,
}

impl Snapshot {
    pub(crate) fn instances_of(&self, module: &ModuleId) -> &[Arc<Endpoint>] {
        self.instances.get(module.as_str()).map_or(&[], Vec::as_slice)
    }

    /// The best of the module's instances for one request.
    pub fn instance_of(&self, module: &ModuleId) -> Option<&Arc<Endpoint>> {
        upstream::choose(self.instances_of(module), &[])
    }

    /// The tenant that a path names, by a pattern of one of that tenant's own filters. The last such
    /// segment wins, so that a tenant named like a pattern's fixed part takes nothing from others.
    pub(crate) fn tenant_in_path(&self, path: &str) -> Option<&Arc<Tenant>> {
        if !self.has_tenant_paths {
            return None;
        }
        let reading = lenient_reading(path);
        let path = reading.as_deref().unwrap_or(path);
        let named = path
            .split('/')
            .take(Manifest::MAX_TENANT_SEGMENT + 1)
            .filter_map(|segment| self.tenants.get(segment));
        named.filter(|tenant| tenant.is_named_by(path)).last()
    }

    pub(crate) fn native(&self, module: &ModuleId) -> Option<&dyn LocalModule> {
        self.natives.iter().find(|(id, _)| id == module).map(|(_, native)| &**native)
    }

    /// Whether the module is the admin API or a native one.
    pub(crate) fn is_local(&self, module: &ModuleId) -> bool {
        module.product() == OKAPI_PRODUCT || self.native(module).is_some()
    }

    /// The first module of a chain that needs an instance and has none.
    pub(crate) fn first_unserved<'a>(
        &self,
        tenant: &Tenant,
        chain: &'a Chain,
    ) -> Option<&'a ModuleId> {
        let called =
            chain.iter().filter(|link| link.route.entry.proxy_type() != ProxyType::Redirect);
        called.map(|link| &link.route.module).find(|module| {
            self.instances_of(module).is_empty()
                && !self.is_local(module)
                && tenant.server(module).is_none()
        })
    }

    /// Whether the admin API asks for no credential.
    pub fn is_admin_open(&self) -> bool {
        self.settings.admin_token.is_none()
            && self.tenants.get(SUPERTENANT).is_some_and(|tenant| !tenant.has_auth())
    }
}
