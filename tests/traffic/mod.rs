//! The data path in production: HTTP semantics, protocols, limits, telemetry and shutdown.

mod answers;
mod collectors;
mod http_semantics;
mod instances;
mod limits;
mod observability;
mod protocols;
mod sandbox;
mod shutdown;

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::SeqCst},
};

use crate::support::*;

/// A backend that keeps requests for `/held` waiting until it is released.
struct BlockingBackend {
    backend: Backend,
    is_released: Arc<AtomicBool>,
}

impl BlockingBackend {
    fn new() -> Self {
        let is_released = Arc::new(AtomicBool::new(false));
        let flag = is_released.clone();
        let backend = Backend::new(move |request| {
            eventually(|| {
                (request.path() != "/held" || flag.load(SeqCst)).then(|| respond(200, &[], "ok"))
            })
        });
        Self { backend, is_released }
    }

    /// Returns once the request has reached the backend.
    fn hold(&self, gateway: &Gateway, tenant: &str) -> Connection {
        let mut connection = gateway.connect();
        connection.write(gateway.request("GET", "/held").tenant(tenant).bytes());
        eventually(|| self.backend.take().into_iter().find(|request| request.path() == "/held"));
        connection
    }

    fn release(&self) {
        self.is_released.store(true, SeqCst);
    }
}

/// The address that a start-up line such as `probes on http://…` gives.
fn address_of(gateway: &Gateway, purpose: &str) -> std::net::SocketAddr {
    let stderr = gateway.stderr();
    let line = stderr.lines().find(|line| line.contains(&format!("{purpose} on "))).unwrap();
    line.rsplit('/').next().unwrap().parse().unwrap()
}

fn metrics(gateway: &Gateway) -> String {
    gateway.request("GET", "/_/metrics").send().is(200, "").text()
}

#[track_caller]
fn metric(gateway: &Gateway, series: &str) -> f64 {
    let text = metrics(gateway);
    let value = text
        .lines()
        .find_map(|line| line.strip_prefix("oribi_")?.strip_prefix(series)?.trim().parse().ok());
    value.unwrap_or_else(|| panic!("no {series} in {text}"))
}
