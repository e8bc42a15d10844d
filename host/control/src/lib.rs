//! The control plane: the admin API, installs, timers, discovery and deployment. Every change is
//! committed to the store, and then published to the gateway as a new snapshot.

mod addresses;
mod api;
mod change_log;
mod cluster;
mod deploy;
mod error;
pub mod eureka;
mod fetch;
mod filters;
mod import;
mod install;
mod proxy;
mod pull;
mod secrets;
mod signatures;
mod state;
mod ticks;
mod timers;

use std::{path::PathBuf, sync::Arc, time::Duration};

use oribi_catalog::ModuleDescriptor;
use oribi_gateway::{Current, LocalModule};
use oribi_sandbox::{Clock, Filter, Keys, Peers, Runtime, Services, Sink, SystemClock};
use oribi_store::{NamedLocks, Store};
use tokio::sync::{Mutex, Notify};

use crate::{
    change_log::ChangeLog,
    cluster::Cluster,
    deploy::Launcher,
    eureka::{EurekaSettings, KeycloakSettings, Managers, Poller},
    filters::Folder,
    state::{Backends, Publisher, SigningKey, State},
};

pub use addresses::{AddressSettings, BadTemplate, ModuleListen, RESTORE_MERGE, UrlTemplate};
pub use deploy::{DeploySettings, DockerRegistry};
pub use error::StartError;
pub use fetch::FetchError;
pub use import::{AUTHTOKEN_PRODUCT, ImportedInstance, ImportedTenant, Installation, RefreshToken};
pub use proxy::{FilterSource, PROXY_NAME, ProxyFilter, ProxyFilterSettings};
pub use secrets::{SecretError, SecretStore, Vault};
pub use signatures::{BadKey, BadSignatures, Signature, Signatures, TrustedKeys, Untrusted};
pub use state::records::TenantDescriptor;
pub use timers::TimerSettings;

/// How often filters are swept. One that goes unused from one sweep to the next loses its instances.
const SWEEP_INTERVAL: Duration = Duration::from_secs(30);
/// An instance that is not a worker's last is dropped if it goes unused for this long.
const SPARE_INTERVAL: Duration = Duration::from_secs(2);
/// How long a node that is stopping waits for the store to take its last entries of the change log.
const LAST_WRITE_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Settings {
    pub gateway: oribi_gateway::Settings,
    /// The key that signs tokens. Without one, a key is generated and kept in the store.
    pub signing_key: Option<String>,
    pub former_signing_key: Option<String>,
    pub filters_folder: PathBuf,
    /// Lets new bytes replace a filter's version, also for tenants that run it.
    pub dev: bool,
    pub trusted_keys: TrustedKeys,
    pub max_component_bytes: usize,
    pub compile_timeout: Duration,
    pub timers: TimerSettings,
    pub deploy: DeploySettings,
    pub addresses: AddressSettings,
    pub secrets: Arc<SecretStore>,
    pub keycloak: Option<KeycloakSettings>,
    /// Eureka's managers are polled only if `keycloak` is set too.
    pub eureka: Option<EurekaSettings>,
}

/// A module that is part of the binary, and that tenants enable like any other.
pub type Native = (ModuleDescriptor, Arc<dyn LocalModule>);

/// The control plane of one node.
pub struct Control {
    state: Mutex<State>,
    current: Current,
    services: Arc<Services>,
    cluster: Cluster,
    change_log: ChangeLog,
    runtime: Arc<Runtime>,
    trusted_keys: Arc<TrustedKeys>,
    max_component_bytes: usize,
    compile_timeout: Duration,
    /// New filters are compiled one at a time, so that they take at most one core from requests.
    compiler: Mutex<()>,
    /// Notified when this node has compiled a filter that another node registered.
    filter_loaded: Notify,
    /// A lock for each tenant, which keeps this node's installs for it in sequence.
    installs: NamedLocks,
    launcher: Launcher,
    folder: Folder,
    dev: bool,
    has_module_ports: bool,
    eureka: Option<Poller>,
    /// Admin work runs here, and not on the worker that took the request.
    tasks: tokio::runtime::Handle,
}

impl Control {
    /// Reads the store and publishes the first snapshot.
    pub async fn open(
        settings: Settings,
        store: Store,
        runtime: Arc<Runtime>,
        sink: Arc<dyn Sink>,
        natives: Vec<Native>,
    ) -> Result<Arc<Self>, StartError> {
        if store.is_shared() && settings.deploy.is_allowed {
            let cause = "--allow-deploy does not go with --database: what one node launches is not the cluster's";
            return Err(StartError::Other(cause.into()));
        }
        // Without a configured key, a random one is used until the stored key has been read.
        let (secret, signing_key) = match settings.signing_key {
            Some(secret) => (secret, SigningKey::Given),
            None => (
                Keys::generate_secret().map_err(|error| StartError::Other(error.message))?,
                SigningKey::Missing,
            ),
        };
        let services = Arc::new(Services {
            url: String::from_utf8_lossy(settings.gateway.url.as_bytes()).into(),
            trusted_proxies: settings.gateway.trusted_proxies.clone(),
            peers: if store.is_shared() { Peers::for_cluster() } else { Peers::default() },
            store,
            keys: Keys::rotated(&secret, settings.former_signing_key.as_deref()),
            secrets: settings.secrets.clone(),
            clock: Arc::new(SystemClock),
            sink,
        });
        let trusted_keys = Arc::new(settings.trusted_keys);
        let exposed = settings.eureka.as_ref().filter(|it| it.serves_manager_routes);
        let managers = exposed
            .map(eureka::as_modules)
            .transpose()
            .map_err(|error| StartError::Other(error.to_string()))?;
        let has_module_ports = settings.addresses.listen.is_some();
        let backends = Backends::new(settings.addresses, managers.unwrap_or_default());
        let publisher = Publisher::new(
            settings.gateway,
            settings.timers,
            settings.keycloak.clone(),
            services.clone(),
            &natives,
        );
        let state = State::load(
            runtime.clone(),
            trusted_keys.clone(),
            publisher,
            backends,
            natives,
            signing_key,
        )
        .await?;
        let poller =
            |(eureka, keycloak)| Poller::new(Managers::new(eureka, keycloak, settings.secrets));
        let control = Arc::new(Self {
            services,
            cluster: Cluster::new(),
            change_log: ChangeLog::default(),
            max_component_bytes: settings.max_component_bytes,
            compile_timeout: settings.compile_timeout,
            compiler: Mutex::default(),
            current: state.current(),
            state: Mutex::new(state),
            runtime,
            trusted_keys,
            filter_loaded: Notify::new(),
            installs: NamedLocks::default(),
            launcher: Launcher::new(settings.deploy),
            folder: Folder::new(settings.filters_folder),
            dev: settings.dev,
            has_module_ports,
            eureka: settings.eureka.zip(settings.keycloak).map(poller),
            tasks: tokio::runtime::Handle::current(),
        });
        control.state.lock().await.control = Arc::downgrade(&control);
        control
            .close_abandoned_jobs()
            .await
            .map_err(|error| StartError::Other(error.to_string()))?;
        control.assign_ports(&[]).await.map_err(|error| StartError::Other(error.to_string()))?;
        control.wait_for_first_poll().await;
        Ok(control)
    }

    pub fn current(&self) -> Current {
        self.current.clone()
    }

    pub fn admin(self: &Arc<Self>) -> Arc<dyn LocalModule> {
        Arc::new(api::Api(self.clone()))
    }

    /// The handler of the install listener, which Eureka's manager calls to install a module for a
    /// tenant.
    pub fn installs(self: &Arc<Self>) -> Arc<dyn LocalModule> {
        Arc::new(eureka::Installs(self.clone()))
    }

    /// Runs the background tasks. It never returns.
    pub async fn run(self: Arc<Self>) {
        tokio::join!(
            self.sync_with_cluster(),
            self.change_log.write_regularly(&self.services.store),
            self.poll_managers_regularly(),
            self.keep_ports_open(),
            self.watch_jobs(),
            self.watch_folder(),
            self.relaunch_stored(),
            self.announce_modules_enabled_at_start(),
            self.warn_of_outdated_configs(),
            self.sweep_regularly(),
            self.drop_spare_instances_regularly()
        );
    }

    /// Stops the filters that tick and the modules that this node launched, and closes the store.
    pub async fn shut_down(&self) {
        let stopping = self.state.lock().await.stop_ticks();
        stopping.await;
        self.launcher.stop_all().await;
        self.send_evictions().await;
        let last_changes = self.change_log.flush(&self.services.store);
        let _store_is_down = tokio::time::timeout(LAST_WRITE_TIMEOUT, last_changes).await;
        self.services.store.close().await;
    }

    fn for_each_filter(&self, action: fn(&Filter)) {
        for binding in self.current.load().tenants.values().flat_map(|tenant| &tenant.bindings) {
            binding.filter.iter().for_each(|filter| action(filter));
            binding.shadow.iter().for_each(|shadow| action(shadow.filter()));
        }
    }

    async fn drop_spare_instances_regularly(&self) {
        loop {
            tokio::time::sleep(SPARE_INTERVAL).await;
            self.for_each_filter(Filter::drop_spare_instances);
        }
    }

    async fn sweep_regularly(&self) {
        loop {
            tokio::time::sleep(SWEEP_INTERVAL).await;
            self.for_each_filter(Filter::sweep);
            if let Err(error) =
                self.services.store.remove_expired(SystemClock.now_ms() as i64).await
            {
                tracing::warn!("cannot remove expired filter state: {error}");
            }
        }
    }
}
