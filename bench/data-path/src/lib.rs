//! Oribi's request path with no control plane. It builds in a fraction of the time that the whole
//! gateway takes, so a change to the path can be measured soon after it is made.

use std::{collections::BTreeMap, num::NonZeroU32, path::PathBuf, sync::Arc, time::Duration};

use arc_swap::ArcSwap;
use async_trait::async_trait;
use http::{HeaderValue, StatusCode};
use oribi_catalog::{Module, ModuleDescriptor, ModuleSet, Service, TenantAddresses};
use oribi_gateway::{
    Binding, ControlPlane, Instances, ListenerKind, LocalModule, LocalRequest, OnFailure,
    RouterCache, Settings, Snapshot, Tenant, TenantOptions, upstream,
};
use oribi_http::Reply;
use oribi_sandbox::{
    Filter, Keys, Limits, ManifestSource, Peers, Program, Runtime, Services, Sink, SystemClock,
};
use oribi_store::Store;
use serde::Deserialize;
use serde_json::Value;
use tokio::net::TcpListener;

pub type Error = Box<dyn std::error::Error + Send + Sync>;

/// A whole gateway. Every tenant has all the modules and services, and one backend serves the modules.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Setup {
    pub signing_key: String,
    pub backend: String,
    pub modules: Vec<ModuleDescriptor>,
    /// The services, each of which has its own URLs.
    #[serde(default)]
    pub services: Vec<Service>,
    pub tenants: Vec<String>,
    /// The hosts of some of the tenants, by their ids.
    #[serde(default)]
    pub addresses: BTreeMap<String, TenantAddresses>,
    pub filters: Vec<FilterSetup>,
    pub workers: std::num::NonZeroUsize,
    /// The folder in which compiled filters are kept between runs.
    pub compiled: Option<PathBuf>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct FilterSetup {
    pub component: PathBuf,
    pub config: Value,
    pub tenants: Vec<String>,
}

/// Serves for as long as the process lives.
pub async fn serve(setup: Setup, listener: TcpListener, sink: Arc<dyn Sink>) -> Result<(), Error> {
    let (url, workers) = (format!("http://{}", listener.local_addr()?), setup.workers);
    let current = Arc::new(ArcSwap::from_pointee(snapshot_of(setup, url, sink).await?));
    let listeners = vec![(listener, ListenerKind::Main(None))];
    let (_, module_ports) = tokio::sync::mpsc::unbounded_channel();
    let control = ControlPlane {
        current,
        admin: Arc::new(NoAdminApi),
        installs: Arc::new(NoAdminApi),
        module_ports,
    };
    Ok(oribi_gateway::serve(listeners, workers, control, Default::default()).await?)
}

async fn snapshot_of(setup: Setup, url: String, sink: Arc<dyn Sink>) -> Result<Snapshot, Error> {
    let settings = default_settings(url.parse()?);
    let services = Arc::new(Services {
        url,
        trusted_proxies: Vec::new(),
        store: Store::in_memory().await?,
        keys: Keys::from_secret(&setup.signing_key),
        secrets: Arc::new(oribi_sandbox::NoSecrets),
        peers: Peers::default(),
        clock: Arc::new(SystemClock),
        sink,
    });
    let runtime = Runtime::new(setup.compiled.as_deref())?;
    let mut filters = Vec::new();
    for filter in &setup.filters {
        let (bytes, source) =
            (std::fs::read(&filter.component)?, ManifestSource::Component { fallback: None });
        filters.push((Program::load(&runtime, bytes.into(), source).await?, filter));
    }
    let as_module =
        |descriptor: &ModuleDescriptor| (descriptor.id.clone(), Module::new(descriptor.clone()));
    let mut http_modules: ModuleSet = setup.modules.iter().map(as_module).collect();

    let mut snapshot = Snapshot::empty(settings, Arc::new([]), services.clone());
    let backend = Arc::new(setup.backend.parse()?);
    let instances = http_modules.keys().map(|id| (id.to_string(), vec![Arc::clone(&backend)]));
    let mut instances: Instances = instances.collect();
    for service in setup.services {
        instances.extend(upstream::instances_of(&service)?);
        let module = Module::of_service(service)?;
        http_modules.insert(module.id.clone(), module);
    }
    snapshot.instances = Arc::new(instances);
    let mut routers = RouterCache::new([]);
    for id in &setup.tenants {
        let (mut modules, mut bindings) = (http_modules.clone(), Vec::new());
        for (program, filter) in filters.iter().filter(|(_, filter)| filter.tenants.contains(id)) {
            modules.extend([as_module(&program.manifest.descriptor)]);
            bindings.push(Arc::new(bind(program, id, &filter.config, &services)));
        }
        let addresses = setup.addresses.get(id).cloned().unwrap_or_default();
        let options = TenantOptions { addresses, ..TenantOptions::default() };
        let tenant = Tenant::new(
            id.as_str().into(),
            &modules,
            bindings,
            options,
            Arc::default(),
            &mut routers,
        );
        snapshot.tenants.insert(tenant.id.clone(), tenant.into());
    }
    snapshot.index_tenants();
    Ok(snapshot)
}

/// The filter gets the grants that it declares, and the default limits.
fn bind(program: &Arc<Program>, tenant: &str, config: &Value, services: &Arc<Services>) -> Binding {
    let (grants, limits) = (program.needed_grants(), Limits::default());
    let settings = oribi_sandbox::Settings { config: config.clone(), grants, limits };
    let manifest = &program.manifest;
    Binding {
        id: program.id().clone(),
        hooks: program.hooks.clone(),
        level: manifest.level.clone(),
        on_failure: OnFailure::Closed,
        tenant_paths: manifest.tenant_paths.clone(),
        public_paths: manifest.public_paths.clone(),
        credential_headers: Vec::new(),
        filter: Ok(Filter::new(program.clone(), tenant, settings, services.clone()).into()),
        shadow: None,
    }
}

/// Every limit is checked as in `oribi serve`, and none is low enough for a benchmark to reach it.
fn default_settings(url: HeaderValue) -> Settings {
    let minute = Duration::from_secs(60);
    Settings {
        url,
        listens_on_loopback: true,
        has_admin_listener: false,
        default_tenant: None,
        trusted_proxies: Vec::new(),
        cors_origins: None,
        admin_token: None,
        open_admin: false,
        admin_tenants: Vec::new(),
        allow_cross_tenant_requests: false,
        follows_eureka: false,
        trace_headers: false,
        max_connections: 10_000,
        max_requests: 10_000,
        tenant_concurrency: NonZeroU32::MAX,
        tenant_rate: NonZeroU32::MAX,
        max_call_depth: 32,
        max_line_bytes: 32 << 10,
        max_header_bytes: 64 << 10,
        max_buffered_bytes: 64 << 20,
        head_timeout: minute,
        body_timeout: minute,
        drain_delay: Duration::ZERO,
        drain_timeout: minute,
        upstream_timeout: minute,
        system_call_timeout: minute,
    }
}

/// No tenant has the admin API's routes, so no request comes here.
struct NoAdminApi;

#[async_trait]
impl LocalModule for NoAdminApi {
    async fn handle(&self, _: LocalRequest) -> Reply {
        Reply::empty(StatusCode::NOT_FOUND)
    }
}
