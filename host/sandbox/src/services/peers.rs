//! What this node has dropped from its caches, for the other nodes to drop too.

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;

/// Beyond this, the others are told to drop everything instead.
const MAX_WAITING: usize = 1000;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Eviction {
    /// One key of a filter's cache, or all that start so.
    Keys {
        tenant: String,
        product: String,
        key: String,
        is_prefix: bool,
    },
    /// What the host knows of a tenant's accounts.
    Accounts(String),
    /// That, and what the tenant's authorizers know.
    Users(String),
    /// The same, except for the members of sets that `oribi-auth` has cached.
    UsersButNotSets(String),
    Everything,
}

/// The default is for a node that has none.
#[derive(Default)]
pub struct Peers(Option<(Mutex<Vec<Eviction>>, Notify)>);

impl Peers {
    pub fn of_a_cluster() -> Self {
        Self(Some(Default::default()))
    }

    pub fn tell(&self, eviction: impl FnOnce() -> Eviction) {
        let Some((waiting, has_evictions)) = &self.0 else { return };
        let (eviction, mut waiting) = (eviction(), waiting.lock());
        if waiting.len() >= MAX_WAITING {
            *waiting = vec![Eviction::Everything];
        } else if !waiting.contains(&eviction) {
            waiting.push(eviction);
        }
        has_evictions.notify_one();
    }

    pub fn take_evictions(&self) -> Vec<Eviction> {
        self.0.as_ref().map(|(waiting, _)| std::mem::take(&mut *waiting.lock())).unwrap_or_default()
    }

    pub async fn wait_for_evictions(&self) {
        match &self.0 {
            Some((_, has_evictions)) => has_evictions.notified().await,
            None => std::future::pending().await,
        }
    }
}
