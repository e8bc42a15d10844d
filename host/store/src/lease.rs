//! Work that only one node may do. A node holds its leases through one connection, so PostgreSQL
//! frees them all when that node dies.

use std::{sync::Arc, time::Duration};

use sqlx::PgConnection;
use tokio::{
    sync::{Mutex, MutexGuard},
    time::timeout,
};

use crate::{Engine, Store, StoreError, postgres::Postgres};

const PING: &str = "SELECT $1 <> ''";
/// A frozen node's kernel still answers for it, so the server must miss the heartbeat itself.
const SET_IDLE_TIMEOUT: &str = "SELECT count(set_config(name, $1, false)) = 1 FROM pg_settings WHERE name = 'idle_session_timeout'";
const HEARTBEAT: Duration = Duration::from_secs(3);
const QUERY_TIMEOUT: Duration = Duration::from_secs(3);

pub(crate) struct Leases {
    postgres: Arc<Postgres>,
    shared: Mutex<LeaseConnection>,
}

#[derive(Default)]
struct LeaseConnection {
    connection: Option<PgConnection>,
    /// The host that the connection leads to.
    host: usize,
    /// Counts connections. A lease is lost with the one that it was taken on.
    generation: u64,
}

/// It excludes other nodes, and not other holders on this one.
pub struct Lease(Option<Held>);

struct Held {
    leases: Arc<Leases>,
    name: String,
    generation: u64,
}

impl std::fmt::Debug for Leases {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("Leases")
    }
}

impl Leases {
    pub fn start(postgres: Arc<Postgres>) -> Arc<Self> {
        let leases = Arc::new(Self { postgres, shared: Mutex::default() });
        let weak = Arc::downgrade(&leases);
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(HEARTBEAT).await;
                let Some(leases) = weak.upgrade() else { break };
                // A failure closes the connection, which each holder sees at its next check.
                let _ = leases.lock_connection().await.query(PING, "heartbeat").await;
            }
        });
        leases
    }

    /// Closes the connection first if another host has become the primary, where its locks do not hold.
    async fn lock_connection(&self) -> MutexGuard<'_, LeaseConnection> {
        let mut shared = self.shared.lock().await;
        if shared.host != self.postgres.host() {
            (shared.connection, shared.host) = (None, self.postgres.host());
        }
        shared
    }
}

impl LeaseConnection {
    /// Any failure, or cancellation, closes the connection: nobody knows what it holds then.
    async fn query(&mut self, query: &'static str, name: &str) -> Result<bool, StoreError> {
        let mut connection = self.connection.take().ok_or(StoreError::LeaseLost)?;
        let answer = sqlx::query_scalar(query).bind(name).fetch_one(&mut connection);
        let answer = timeout(QUERY_TIMEOUT, answer).await.map_err(|_| StoreError::Timeout)??;
        self.connection = Some(connection);
        Ok(answer)
    }
}

impl Store {
    /// `None` while another node has it.
    pub async fn try_lease(&self, name: &str) -> Result<Option<Lease>, StoreError> {
        const TAKE: &str = "SELECT pg_try_advisory_lock(hashtextextended($1, 1))";
        let Engine::Postgres { leases, .. } = &self.engine else { return Ok(Some(Lease(None))) };
        let name = &leases.postgres.scoped_name(name);
        let mut shared = leases.lock_connection().await;
        let is_taken = match shared.query(TAKE, name).await {
            Ok(is_taken) => is_taken,
            Err(_) => {
                shared.connection = Some(leases.postgres.open(shared.host).await?);
                shared.generation += 1;
                shared.query(SET_IDLE_TIMEOUT, "15s").await?;
                shared.query(TAKE, name).await?
            }
        };
        Ok(is_taken.then(|| {
            Lease(Some(Held {
                leases: leases.clone(),
                name: name.into(),
                generation: shared.generation,
            }))
        }))
    }
}

impl Held {
    async fn query(&self, query: &'static str) -> Result<(), StoreError> {
        let mut shared = self.leases.lock_connection().await;
        let is_held =
            shared.generation == self.generation && shared.query(query, &self.name).await?;
        is_held.then_some(()).ok_or(StoreError::LeaseLost)
    }
}

impl Lease {
    /// Fails if another node may have it by now.
    pub async fn check(&self) -> Result<(), StoreError> {
        match &self.0 {
            Some(held) => held.query(PING).await,
            None => Ok(()),
        }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if let (Some(held), Ok(runtime)) = (self.0.take(), tokio::runtime::Handle::try_current()) {
            runtime.spawn(async move {
                held.query("SELECT pg_advisory_unlock(hashtextextended($1, 1))").await
            });
        }
    }
}
