//! `oribi-directory`: users, login and permissions, for tenants that run no mod-users, mod-login
//! or mod-permissions. It speaks their wire formats, and keeps its data in the gateway's store.

mod api;
mod call;
mod cql;
mod db;
mod descriptor;
mod error;
mod hasher;
mod listing;
mod permissions;
mod scheduler;
mod user;
mod username;

use std::{io, sync::Arc, time::Duration};

use async_trait::async_trait;
use oribi_gateway::{LocalModule, LocalRequest, Snapshot};
use oribi_http::Reply;
use oribi_sandbox::{CallerKind, Eviction};
use tokio::sync::oneshot;

use crate::{
    call::Call,
    error::Error,
    hasher::Hasher,
    permissions::DefinitionsCache,
    scheduler::{Queue, Scheduler},
};

pub use cookie::SameSite;
pub use descriptor::descriptor;

pub struct Settings {
    /// How many wrong passwords in a row deactivate a user. With 0, there is no limit.
    pub login_attempts: u32,
    /// After this long with no wrong password, the count starts again.
    pub login_attempts_time: Duration,
    pub cookie_same_site: SameSite,
}

pub struct Directory {
    shared: Arc<Shared>,
    scheduler: Scheduler,
}

struct Shared {
    settings: Settings,
    hasher: Hasher,
    definitions: DefinitionsCache,
}

impl Directory {
    pub fn start(settings: Settings) -> io::Result<Self> {
        let hasher = Hasher::start()?;
        let scheduler = Scheduler::new(hasher.threads);
        let shared = Shared { settings, hasher, definitions: DefinitionsCache::default() };
        Ok(Self { shared: Arc::new(shared), scheduler })
    }
}

/// Upgrades the records of earlier releases. Until that is done, they work as they did before.
pub async fn upgrade_records(snapshot: &Snapshot) {
    for tenant in snapshot.tenants.keys() {
        if let Err(error) = username::fold_stored_names(&snapshot.services.store, tenant).await {
            tracing::warn!("cannot bring the users of tenant {tenant} up to date: {error}");
        }
    }
}

fn queue_for(request: &LocalRequest, route: &api::Route) -> Queue {
    let caller = request.auth.caller.as_ref().map(|caller| caller.kind);
    let checks_a_password = route.required.is_none()
        && (route.pattern.contains("/login") || route.pattern == "/authn/update");
    match caller {
        _ if route.pattern.starts_with("/_/") => Queue::Internal,
        // A write or a login may wait for auth's own look-ups, and so cannot share their queue.
        Some(CallerKind::Service) if request.method.is_safe() => Queue::Internal,
        _ if checks_a_password => Queue::Passwords,
        Some(CallerKind::Anonymous) | None if route.required.is_none() => Queue::Anonymous,
        _ => Queue::SignedIn,
    }
}

#[async_trait]
impl LocalModule for Directory {
    async fn handle(&self, request: LocalRequest) -> Reply {
        let is_requested = |route: &&api::Route| {
            route.pattern == request.pattern && request.method == route.method
        };
        let Some(route) = api::routes().find(is_requested) else {
            return Error::NotFound("No such route".into()).into();
        };
        let (tenant, queue) = (request.tenant.clone(), queue_for(&request, route));
        let is_write = route.required.is_some() && !request.method.is_safe();
        let changed = is_write.then(|| (request.snapshot.clone(), tenant.to_string()));
        let handled = (route.handler)(Call { shared: self.shared.clone(), request });
        // The auth filter learns of a write from its response, which it never sees if the client has
        // disconnected. In that case the filter's cached users are evicted here.
        let (is_awaited, _waiting) = oneshot::channel::<()>();
        let work = async move {
            let outcome = handled.await;
            if let Some((snapshot, tenant)) = changed.filter(|_| is_awaited.is_closed()) {
                snapshot.evict_everywhere(Eviction::Users(tenant));
            }
            outcome
        };
        self.scheduler.run(tenant, queue, work).await.flatten().unwrap_or_else(Reply::from)
    }
}
