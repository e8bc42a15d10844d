//! Keeps this node in sync with the rest of its cluster. PostgreSQL does all of the coordination.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use oribi_sandbox::Eviction;
use oribi_store::{Lease, Notification, Store};
use serde::{Deserialize, Serialize};
use tokio::{
    sync::{Mutex, Notify},
    time::{sleep, timeout},
};
use uuid::Uuid;

use crate::{Control, StartError};

/// How often the store is polled. Polling finds a change whose notice was lost, or that another process
/// made in SQLite.
const POLL_INTERVAL: Duration = Duration::from_millis(500);
const RETRY_DELAY: Duration = Duration::from_millis(200);

pub(crate) struct Cluster {
    node: String,
    is_store_down: AtomicBool,
    has_changed: Notify,
    /// Set after a reconnect, since the database may have failed over to a server that lacks the latest
    /// commits.
    has_reconnected: AtomicBool,
}

#[derive(Serialize, Deserialize)]
struct Message {
    node: String,
    eviction: Eviction,
}

impl Cluster {
    pub fn new() -> Self {
        Self {
            node: Uuid::new_v4().to_string(),
            is_store_down: false.into(),
            has_changed: Notify::new(),
            has_reconnected: false.into(),
        }
    }

    pub fn is_store_down(&self) -> bool {
        self.is_store_down.load(Relaxed)
    }

    fn message(&self, eviction: Eviction) -> String {
        let text =
            |eviction| serde_json::json!(Message { node: self.node.clone(), eviction }).to_string();
        Some(text(eviction))
            .filter(|text| text.len() <= Store::MAX_MESSAGE_BYTES)
            .unwrap_or_else(|| text(Eviction::Everything))
    }
}

impl Control {
    pub(crate) async fn sync_with_cluster(&self) {
        tokio::join!(self.poll_for_changes(), self.receive_notices(), self.broadcast_evictions());
    }

    async fn poll_for_changes(&self) {
        let (mut known, mut needs_full_comparison) = (0, false);
        loop {
            let _time_to_poll = timeout(POLL_INTERVAL, self.cluster.has_changed.notified()).await;
            let outcome = async {
                let revision = self.services.store.revision().await?;
                needs_full_comparison |=
                    self.cluster.has_reconnected.swap(false, Relaxed) || revision < known;
                if needs_full_comparison || revision != known {
                    let mut state = self.state.lock().await;
                    if needs_full_comparison {
                        state.compare_with_store().await?
                    } else {
                        state.catch_up().await?
                    }
                    (known, needs_full_comparison) = (state.revision, false);
                }
                Ok::<_, StartError>(())
            };
            let outcome = outcome.await;
            match (self.cluster.is_store_down.swap(outcome.is_err(), Relaxed), outcome) {
                (false, Err(error)) => tracing::error!("serving on what is known, since {error}"),
                (true, Ok(())) => tracing::info!("the store is back"),
                _ => {}
            }
        }
    }

    async fn receive_notices(&self) {
        let mut has_listened = false;
        loop {
            let mut notices = match self.services.store.listen().await {
                Ok(Some(notices)) => notices,
                Ok(None) => return,
                Err(_) => {
                    sleep(RETRY_DELAY).await;
                    continue;
                }
            };
            self.cluster
                .has_reconnected
                .fetch_or(std::mem::replace(&mut has_listened, true), Relaxed);
            // Evictions are not stored, so this node may have missed some while it was not listening.
            self.current.load().evict(&Eviction::Everything);
            self.cluster.has_changed.notify_one();
            while let Some(notice) = notices.next().await {
                match notice {
                    Notification::Changed => self.cluster.has_changed.notify_one(),
                    Notification::Message(text) => match serde_json::from_str(&text) {
                        Ok(Message { node, .. }) if node == self.cluster.node => {}
                        Ok(Message { eviction, .. }) => self.current.load().evict(&eviction),
                        // The message may come from a newer release, during a rolling upgrade.
                        Err(_) => self.current.load().evict(&Eviction::Everything),
                    },
                }
            }
        }
    }

    async fn broadcast_evictions(&self) {
        loop {
            self.services.peers.wait_for_evictions().await;
            if !self.send_evictions().await {
                sleep(RETRY_DELAY).await;
            }
        }
    }

    /// Broadcasts the pending cache evictions, and returns whether all were sent.
    pub(crate) async fn send_evictions(&self) -> bool {
        for eviction in self.services.peers.take_evictions() {
            if self.services.store.broadcast(&self.cluster.message(eviction)).await.is_err() {
                self.services.peers.broadcast(|| Eviction::Everything);
                return false;
            }
        }
        true
    }
}

/// Elects one node for a task. The first node that asks is the leader until it dies or loses the store.
pub(crate) struct LeaderElection {
    name: &'static str,
    store: Store,
    lease: Mutex<Option<Lease>>,
}

impl LeaderElection {
    pub fn new(name: &'static str, store: Store) -> Self {
        Self { name, store, lease: Mutex::default() }
    }

    pub async fn is_leader(&self) -> bool {
        let mut lease = self.lease.lock().await;
        if let Some(held) = &*lease
            && held.check().await.is_ok()
        {
            return true;
        }
        *lease = self.store.try_lease(self.name).await.ok().flatten();
        lease.is_some()
    }
}
