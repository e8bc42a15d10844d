//! The control plane: the admin API, installs, timers, discovery and deployment. Every change is
//! committed to the store, and then published to the gateway as a new snapshot.

mod api;
mod deploy;
mod error;
mod filters;
mod install;
mod pull;
mod state;
mod timers;

use std::{path::PathBuf, sync::Arc, time::Duration};

use oribi_catalog::ModuleDescriptor;
use oribi_gateway::{Current, LocalModule};
use oribi_sandbox::{Clock, Keys, Runtime, Services, Sink, SystemClock};
use oribi_store::Store;
use tokio::sync::{Mutex, MutexGuard};

pub use deploy::{DeploySettings, DockerRegistry};
pub use error::StartError;
pub use timers::TimerSettings;

use crate::{deploy::Launcher, filters::Folder, install::TenantLocks, state::State};

/// Filter instances that go unused from one sweep to the next are dropped.
const SWEEP_INTERVAL: Duration = Duration::from_secs(30);

pub struct Settings {
    pub gateway: oribi_gateway::Settings,
    /// Without one, a key is generated and kept in the store.
    pub signing_key: Option<String>,
    pub former_signing_keys: Vec<String>,
    pub filters_folder: PathBuf,
    /// Lets new bytes replace a filter's version, also for tenants that run it.
    pub dev: bool,
    pub timers: TimerSettings,
    pub deploy: DeploySettings,
}

/// A module that is part of the binary, and that tenants enable like any other.
pub type Native = (ModuleDescriptor, Arc<dyn LocalModule>);

pub struct Control {
    state: Mutex<State>,
    current: Current,
    runtime: Arc<Runtime>,
    installs: TenantLocks,
    launcher: Launcher,
    folder: Folder,
    dev: bool,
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
        let secret = match settings.signing_key {
            Some(secret) => secret,
            None => state::stored_signing_key(&store).await?,
        };
        let services = Arc::new(Services {
            url: String::from_utf8_lossy(settings.gateway.url.as_bytes()).into(),
            store,
            keys: Keys::rotated(&secret, &settings.former_signing_keys),
            clock: Arc::new(SystemClock),
            sink,
        });
        let state =
            State::load(services, &runtime, settings.gateway, settings.timers, natives).await?;
        Ok(Arc::new(Self {
            current: state.current(),
            state: Mutex::new(state),
            runtime,
            installs: TenantLocks::default(),
            launcher: Launcher::new(settings.deploy),
            folder: Folder::new(settings.filters_folder),
            dev: settings.dev,
            tasks: tokio::runtime::Handle::current(),
        }))
    }

    pub fn current(&self) -> Current {
        self.current.clone()
    }

    pub fn admin(self: &Arc<Self>) -> Arc<dyn LocalModule> {
        Arc::new(api::Api(self.clone()))
    }

    /// The work that no request asks for. It never ends.
    pub async fn run(self: Arc<Self>) {
        tokio::join!(
            self.watch_folder(),
            self.relaunch_stored(),
            self.announce_moved_modules(),
            self.sweep_regularly()
        );
    }

    /// Stops the modules that this node launched, and closes the store.
    pub async fn shut_down(&self) {
        self.launcher.stop_all().await;
        let store = self.state().await.services.store.clone();
        store.close().await;
    }

    /// Held from a check to its commit, so that nothing comes between them.
    async fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().await
    }

    async fn sweep_regularly(&self) {
        loop {
            tokio::time::sleep(SWEEP_INTERVAL).await;
            let state = self.state().await;
            let (bindings, store) = (state.bindings(), state.services.store.clone());
            drop(state);
            for binding in bindings {
                binding.filter.iter().for_each(|filter| filter.drop_idle_instances());
                binding.shadow.iter().for_each(|shadow| shadow.filter().drop_idle_instances());
            }
            if let Err(error) = store.remove_expired(SystemClock.now_ms() as i64).await {
                tracing::warn!("cannot remove expired filter state: {error}");
            }
        }
    }
}
