//! Work that only one node may do. A node holds its leases through one connection, so PostgreSQL
//! frees them all when that node dies.

use std::{sync::Arc, time::Duration};

use sqlx::PgConnection;
use tokio::{
    sync::{Mutex, MutexGuard},
    time::timeout,
};

use crate::{Engine, Store, StoreError, postgres::Postgres};

const ALIVE: &str = "SELECT $1 <> ''";
/// A frozen node's kernel still answers for it, so the server must miss the heartbeat itself.
const END_WHEN_SILENT: &str = "SELECT count(set_config(name, $1, false)) = 1 FROM pg_settings WHERE name = 'idle_session_timeout'";
const HEARTBEAT: Duration = Duration::from_secs(3);
const ANSWER_TIME: Duration = Duration::from_secs(3);

pub(crate) struct Leases {
    postgres: Arc<Postgres>,
    line: Mutex<Line>,
}

#[derive(Default)]
struct Line {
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
        let leases = Arc::new(Self { postgres, line: Mutex::default() });
        let weak = Arc::downgrade(&leases);
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(HEARTBEAT).await;
                let Some(leases) = weak.upgrade() else { break };
                let _the_holders_will_find_out = leases.line().await.ask(ALIVE, "heartbeat").await;
            }
        });
        leases
    }

    /// Closes the connection first if another host has become the primary, where its locks do not hold.
    async fn line(&self) -> MutexGuard<'_, Line> {
        let mut line = self.line.lock().await;
        if line.host != self.postgres.host() {
            (line.connection, line.host) = (None, self.postgres.host());
        }
        line
    }
}

impl Line {
    /// Any failure, or cancellation, closes the connection: nobody knows what it holds then.
    async fn ask(&mut self, query: &'static str, name: &str) -> Result<bool, StoreError> {
        let mut connection = self.connection.take().ok_or(StoreError::LeaseLost)?;
        let answer = sqlx::query_scalar(query).bind(name).fetch_one(&mut connection);
        let answer = timeout(ANSWER_TIME, answer).await.map_err(|_| StoreError::Timeout)??;
        self.connection = Some(connection);
        Ok(answer)
    }
}

impl Store {
    /// `None` while another node has it.
    pub async fn try_lease(&self, name: &str) -> Result<Option<Lease>, StoreError> {
        const TAKE: &str = "SELECT pg_try_advisory_lock(hashtextextended($1, 1))";
        let Engine::Postgres { leases, .. } = &self.engine else { return Ok(Some(Lease(None))) };
        let name = &leases.postgres.own_name(name);
        let mut line = leases.line().await;
        let is_taken = match line.ask(TAKE, name).await {
            Ok(is_taken) => is_taken,
            Err(_) => {
                line.connection = Some(leases.postgres.open(line.host).await?);
                line.generation += 1;
                line.ask(END_WHEN_SILENT, "15s").await?;
                line.ask(TAKE, name).await?
            }
        };
        Ok(is_taken.then(|| {
            Lease(Some(Held {
                leases: leases.clone(),
                name: name.into(),
                generation: line.generation,
            }))
        }))
    }
}

impl Held {
    async fn ask(&self, query: &'static str) -> Result<(), StoreError> {
        let mut line = self.leases.line().await;
        let is_held = line.generation == self.generation && line.ask(query, &self.name).await?;
        is_held.then_some(()).ok_or(StoreError::LeaseLost)
    }
}

impl Lease {
    /// Fails if another node may have it by now.
    pub async fn check(&self) -> Result<(), StoreError> {
        match &self.0 {
            Some(held) => held.ask(ALIVE).await,
            None => Ok(()),
        }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if let (Some(held), Ok(runtime)) = (self.0.take(), tokio::runtime::Handle::try_current()) {
            runtime.spawn(async move {
                held.ask("SELECT pg_advisory_unlock(hashtextextended($1, 1))").await
            });
        }
    }
}
