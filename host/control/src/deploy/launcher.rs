//! Keeps track of what this node has launched, and of the ports that it uses.

use std::{
    collections::{BTreeMap, HashMap},
    time::Duration,
};

use http::Request;
use oribi_catalog::LaunchDescriptor;
use oribi_gateway::upstream::{Endpoint, UpstreamError};
use oribi_http::Payload;
use parking_lot::Mutex;

use super::{DeploySettings, docker::Container, process::Process};
use crate::error::{Result, invalid};

const DEFAULT_WAIT_ITERATIONS: u32 = 60;
const WAIT_STEP: Duration = Duration::from_millis(200);
const PROBE_TIMEOUT: Duration = Duration::from_secs(10);

enum Running {
    Process(Box<Process>),
    Container(Container),
}

impl Running {
    async fn stop(self) {
        match self {
            Self::Process(process) => process.stop().await,
            Self::Container(container) => container.stop().await,
        }
    }
}

/// A port that is taken, and what runs on it once that has started.
struct Slot {
    port: u16,
    running: Option<Running>,
}

pub struct Launcher {
    pub settings: DeploySettings,
    /// What this node has launched or is launching, by instance id.
    slots: Mutex<HashMap<String, Slot>>,
}

/// Any HTTP answer to `GET /` shows that an instance is up.
pub async fn probe(endpoint: &Endpoint) -> Result<(), UpstreamError> {
    let mut request = Request::new(Payload::default());
    *request.uri_mut() = endpoint.target("/", None).unwrap_or_default();
    oribi_gateway::upstream::send(endpoint, request, PROBE_TIMEOUT).await.map(drop)
}

impl Launcher {
    pub fn new(settings: DeploySettings) -> Self {
        Self { settings, slots: Mutex::default() }
    }

    /// Launches a module on a free port, and returns once it answers.
    pub async fn start(
        &self,
        id: &str,
        module: &str,
        descriptor: &LaunchDescriptor,
        env: BTreeMap<String, String>,
    ) -> Result<Endpoint> {
        let port = self.reserve_port(id)?;
        let started = self.start_on(port, id, module, descriptor, env).await;
        if started.is_err() {
            self.stop(id).await;
        }
        started
    }

    fn reserve_port(&self, id: &str) -> Result<u16> {
        let mut slots = self.slots.lock();
        if slots.contains_key(id) {
            return Err(invalid(format!("already deployed: {id}")));
        }
        // If another program held the port, it would receive the tenants' requests for this module.
        let is_free = |port: &u16| {
            !slots.values().any(|slot| slot.port == *port)
                && std::net::TcpListener::bind(("0.0.0.0", *port)).is_ok()
        };
        let port =
            self.settings.ports.clone().find(is_free).ok_or_else(|| invalid("all ports in use"))?;
        slots.insert(id.into(), Slot { port, running: None });
        Ok(port)
    }

    async fn start_on(
        &self,
        port: u16,
        id: &str,
        module: &str,
        descriptor: &LaunchDescriptor,
        env: BTreeMap<String, String>,
    ) -> Result<Endpoint> {
        let settings = &self.settings;
        let (running, host) = match &descriptor.docker_image {
            Some(image) => {
                let host = settings.container_host.as_ref().unwrap_or(&settings.host);
                (
                    Running::Container(
                        Container::start(settings, image, descriptor, &env, host, port).await?,
                    ),
                    host,
                )
            }
            None => (
                Running::Process(Process::start(module, descriptor, env, port)?.into()),
                &settings.host,
            ),
        };
        self.slots.lock().insert(id.into(), Slot { port, running: Some(running) });

        let endpoint: Endpoint = format!("http://{host}:{port}").parse().map_err(invalid)?;
        let attempts = settings
            .wait_iterations
            .or(descriptor.wait_iterations)
            .unwrap_or(DEFAULT_WAIT_ITERATIONS);
        let mut attempt = 0;
        while let Err(error) = probe(&endpoint).await {
            attempt += 1;
            if let Some(cause) = self.failure_of(id) {
                return Err(invalid(format!("Service {module} {cause}")));
            }
            if attempt > attempts {
                return Err(invalid(format!(
                    "Deployment failed for service {module}. Could not connect to {host}:{port}: {error}"
                )));
            }
            tokio::time::sleep(WAIT_STEP * attempt).await;
        }
        Ok(endpoint)
    }

    fn failure_of(&self, id: &str) -> Option<String> {
        match self.slots.lock().get_mut(id).and_then(|slot| slot.running.as_mut()) {
            Some(Running::Process(process)) => process.failure(),
            Some(Running::Container(_)) => None,
            None => Some("was stopped".into()),
        }
    }

    pub async fn stop(&self, id: &str) {
        let running = self.slots.lock().get_mut(id).and_then(|slot| slot.running.take());
        if let Some(running) = running {
            running.stop().await;
        }
        self.slots.lock().remove(id);
    }

    pub async fn stop_all(&self) {
        let ids: Vec<_> = self.slots.lock().keys().cloned().collect();
        futures_util::future::join_all(ids.iter().map(|id| self.stop(id))).await;
    }
}
