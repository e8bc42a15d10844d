//! Queues this node's cache evictions, so that the other nodes of a cluster can apply them too.

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;

/// When this many evictions are queued, they are replaced by one that clears every cache.
const MAX_WAITING: usize = 1000;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Eviction {
    /// One key of a filter's cache, or with `is_prefix`, every key that starts with it.
    Keys {
        tenant: String,
        product: String,
        key: String,
        is_prefix: bool,
    },
    /// The host's cache of this tenant's user accounts.
    Accounts(String),
    /// The tenant's cached accounts, and the caches of its `authorize` filters.
    Users(String),
    /// Like `Users`, but `oribi-auth` keeps the members of permission sets that it has cached.
    UsersButNotSets(String),
    Everything,
}

/// The evictions that wait to be sent to other nodes. The default is for a single node, and queues
/// nothing.
#[derive(Default)]
pub struct Peers(Option<(Mutex<Vec<Eviction>>, Notify)>);

impl Peers {
    pub fn for_cluster() -> Self {
        Self(Some(Default::default()))
    }

    pub fn broadcast(&self, eviction: impl FnOnce() -> Eviction) {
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
