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
mod user;

use std::{io, sync::Arc, time::Duration};

use async_trait::async_trait;
use oribi_gateway::{LocalModule, LocalRequest};
use oribi_http::Reply;
use oribi_sandbox::Eviction;
use tokio::sync::oneshot;

use crate::{call::Call, error::Error, hasher::Hasher, permissions::DefinitionsCache};

pub use cookie::SameSite;
pub use descriptor::descriptor;

pub struct Settings {
    /// The wrong password that deactivates a user. With 0, none does.
    pub login_attempts: u32,
    /// After this long with no wrong password, the count starts again.
    pub login_attempts_time: Duration,
    pub cookie_same_site: SameSite,
}

pub struct Directory {
    shared: Arc<Shared>,
    /// Its work runs here, and not on the worker that took the request.
    tasks: tokio::runtime::Handle,
}

struct Shared {
    settings: Settings,
    hasher: Hasher,
    definitions: DefinitionsCache,
}

impl Directory {
    pub fn start(settings: Settings) -> io::Result<Self> {
        let shared =
            Shared { settings, hasher: Hasher::start()?, definitions: DefinitionsCache::default() };
        Ok(Self { shared: Arc::new(shared), tasks: tokio::runtime::Handle::current() })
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
        let is_write = route.required.is_some() && !request.method.is_safe();
        let changed = is_write.then(|| (request.snapshot.clone(), request.tenant.to_string()));
        let work = (route.handler)(Call { shared: self.shared.clone(), request });
        let (sender, answer) = oneshot::channel();
        // As a task of its own, a transaction runs to its end even if the client leaves.
        self.tasks.spawn(async move {
            // Auth learns of a write from its answer, which it then never sees.
            if let (Err(Ok(_)), Some((snapshot, tenant))) = (sender.send(work.await), changed) {
                snapshot.evict_everywhere(Eviction::Users(tenant));
            }
        });
        answer
            .await
            .unwrap_or_else(|error| Err(Error::Failed(error.to_string())))
            .unwrap_or_else(Reply::from)
    }
}
