//! Leases, for work that only one node may do at a time. They are PostgreSQL's advisory locks. A node
//! holds all of its leases through one connection, so the server frees them when that node dies.

use std::{sync::Arc, time::Duration};

use sqlx::PgConnection;
use tokio::{
    sync::{Mutex, MutexGuard},
    time::timeout,
};

use crate::{Engine, Store, StoreError, postgres::Postgres};

const PING: &str = "SELECT $1 <> ''";
/// Makes the server end the session when the heartbeats stop. TCP keepalive is not enough, since the
/// kernel of a frozen node still answers it.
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
    /// The index of the host that the connection leads to.
    host: usize,
    /// How many connections have been opened. A lease is lost with the connection on which it was
    /// taken.
    generation: u64,
}

/// A lease, which is released on drop. It excludes other nodes, but not other holders on this node.
/// With SQLite there are no other nodes, so it holds nothing.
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

    /// Locks the connection. If another host has become the primary, this closes the connection first,
    /// since its locks do not hold there.
    async fn lock_connection(&self) -> MutexGuard<'_, LeaseConnection> {
        let mut shared = self.shared.lock().await;
        if shared.host != self.postgres.host() {
            (shared.connection, shared.host) = (None, self.postgres.host());
        }
        shared
    }
}

impl LeaseConnection {
    /// Runs a query. A failure or a cancellation closes the connection, since it is then unknown which
    /// locks it holds.
    async fn query(&mut self, query: &'static str, name: &str) -> Result<bool, StoreError> {
        let mut connection = self.connection.take().ok_or(StoreError::LeaseLost)?;
        let answer = sqlx::query_scalar(query).bind(name).fetch_one(&mut connection);
        let answer = timeout(QUERY_TIMEOUT, answer).await.map_err(|_| StoreError::Timeout)??;
        self.connection = Some(connection);
        Ok(answer)
    }
}

impl Store {
    /// Takes a lease. Returns `None` while another node has it.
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
