//! A node's connections to PostgreSQL. They follow the server that takes writes, whether a failover
//! moves it to another host of the URL, or puts another server behind the same address.

mod connection;
mod url;

use std::{
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

pub use connection::connect_to_read;
use connection::{CONNECT_TIMEOUT, find_primary, is_writable};
use sqlx::{
    Connection, PgConnection, PgPool, Row,
    postgres::{PgConnectOptions, PgPoolOptions},
};
use tokio::{sync::watch, time::timeout};

use crate::{StoreError, session::with_timeout};

/// How long each host gets when a node starts. A database that sleeps while idle must wake first.
const FIRST_CONNECT_TIMEOUT: Duration = Duration::from_secs(30);
const CHECK_INTERVAL: Duration = Duration::from_secs(1);

pub(crate) struct Postgres {
    pub writers: PgPool,
    /// Readers have connections of their own, so that they never wait behind writers.
    pub readers: PgPool,
    hosts: Vec<PgConnectOptions>,
    primary: Arc<Primary>,
    /// The suffix for the names of locks and channels. PostgreSQL shares those across a database, so it
    /// keeps installations in different schemas apart.
    schema_suffix: String,
}

/// What is known of the server that takes writes.
struct Primary {
    found: watch::Sender<PrimaryHost>,
    /// Whether a connection has turned out to be read-only since that server was found.
    has_seen_read_only: AtomicBool,
}

#[derive(Clone, Copy)]
struct PrimaryHost {
    /// The server's index among the hosts.
    host: usize,
    /// A connection from before this time may lead to another server, or be read-only.
    at: Instant,
}

impl std::fmt::Debug for Postgres {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("Postgres")
    }
}

impl Postgres {
    pub async fn connect(url: &str) -> Result<Arc<Self>, StoreError> {
        let hosts = url::parse(url)?;
        // The first connection is made without a pool, which would retry until its timeout and hide the
        // cause.
        let (host, mut connection) = find_primary(&hosts, 0, FIRST_CONNECT_TIMEOUT).await?;
        let options = &hosts[host];
        connection::check_pooling(&mut connection, options, FIRST_CONNECT_TIMEOUT).await?;
        let schema_suffix = schema_suffix(&mut connection).await?;
        connection.close().await?;

        let found = watch::Sender::new(PrimaryHost { host, at: Instant::now() });
        let primary = Arc::new(Primary { found, has_seen_read_only: false.into() });
        let (writers, readers) = (
            pool(PoolRole::Writing, options, &primary),
            pool(PoolRole::Reading, options, &primary),
        );
        let postgres = Arc::new(Self { writers, readers, hosts, primary, schema_suffix });
        tokio::spawn(follow_primary(Arc::downgrade(&postgres)));
        Ok(postgres)
    }

    /// The name of a lock or a channel, made unique to this installation's schema.
    pub fn scoped_name(&self, name: &str) -> String {
        format!("{name}{}", self.schema_suffix)
    }

    /// The index of the host in use. Locks and listeners on any other host are no longer valid.
    pub fn host(&self) -> usize {
        self.primary.found.borrow().host
    }

    /// Opens a connection of the caller's own, which takes writes.
    pub async fn open(&self, host: usize) -> Result<PgConnection, StoreError> {
        connection::open(&self.hosts[host], CONNECT_TIMEOUT).await
    }

    /// A pool of one connection, for sqlx's listener, which takes its connection only from a pool.
    pub fn pool_of_one(&self, host: usize) -> PgPool {
        pool(PoolRole::Listening, &self.hosts[host], &self.primary)
    }

    async fn check_primary(&self) {
        let check = async { is_writable(&mut *self.readers.acquire().await?).await };
        match timeout(CONNECT_TIMEOUT, check).await {
            Ok(Ok(true)) if !self.primary.has_seen_read_only.load(Relaxed) => return,
            Ok(Ok(_)) => self.primary.has_seen_read_only.store(true, Relaxed),
            _ => {}
        }
        let Ok((host, connection)) = find_primary(&self.hosts, self.host(), CONNECT_TIMEOUT).await
        else {
            return;
        };
        // The check also fails on a server that is only busy, and then the connections stay.
        if self.primary.has_seen_read_only.swap(false, Relaxed) || host != self.host() {
            let options = &self.hosts[host];
            self.writers.set_connect_options(options.clone());
            self.readers.set_connect_options(options.clone());
            self.primary.found.send_replace(PrimaryHost { host, at: Instant::now() });
            tracing::info!(
                "the database at {}:{} takes writes",
                options.get_host(),
                options.get_port()
            );
        }
        // The server may be gone by now, so a failure to close is ignored.
        let _ = timeout(CONNECT_TIMEOUT, connection.close()).await;
    }
}

async fn follow_primary(postgres: Weak<Postgres>) {
    loop {
        tokio::time::sleep(CHECK_INTERVAL).await;
        let Some(postgres) = postgres.upgrade() else { return };
        postgres.check_primary().await;
    }
}

/// The schema `public` has no suffix, so that its nodes agree with those of releases that knew no
/// schemas. For any other the suffix is a digest, since a channel's name has at most 63 bytes.
async fn schema_suffix(connection: &mut PgConnection) -> Result<String, StoreError> {
    let query = "SELECT CASE current_schema() WHEN 'public' THEN ''
        ELSE '_' || left(encode(sha256(convert_to(current_schema(), 'UTF8')), 'hex'), 32) END";
    let row = with_timeout(sqlx::raw_sql(query).fetch_one(connection)).await?;
    row.try_get::<Option<String>, _>(0)?.ok_or(StoreError::NoSchema)
}

#[derive(Clone, Copy, PartialEq)]
enum PoolRole {
    Writing,
    Reading,
    Listening,
}

fn pool(role: PoolRole, options: &PgConnectOptions, primary: &Arc<Primary>) -> PgPool {
    let size = match role {
        PoolRole::Writing => 6,
        PoolRole::Reading => 8,
        PoolRole::Listening => 1,
    };
    let (primary, found) = (primary.clone(), primary.found.subscribe());
    PgPoolOptions::new()
        .max_connections(size)
        .acquire_timeout(CONNECT_TIMEOUT)
        .after_connect(move |connection, _| {
            let primary = primary.clone();
            Box::pin(async move {
                let is_writable = connection::prepare(connection).await?;
                primary.has_seen_read_only.fetch_or(!is_writable, Relaxed);
                Ok(())
            })
        })
        // sqlx would ping first, and wait in vain for a server that has vanished.
        .test_before_acquire(false)
        .before_acquire(move |connection, metadata| {
            let is_current = metadata.age <= found.borrow().at.elapsed();
            Box::pin(async move { Ok(is_current && connection.ping().await.is_ok()) })
        })
        // sqlx's own check has no time limit, so connections to a server that has vanished would keep
        // their slots in the pool.
        .after_release(move |connection, _| {
            let is_reusable = async move {
                match role {
                    // A session that began read-only stays so, and would fail the next write too.
                    PoolRole::Writing => is_writable(connection).await,
                    PoolRole::Reading | PoolRole::Listening => {
                        connection.ping().await.map(|()| true)
                    }
                }
            };
            Box::pin(async {
                timeout(CONNECT_TIMEOUT, is_reusable)
                    .await
                    .unwrap_or(Err(sqlx::Error::PoolTimedOut))
            })
        })
        .connect_lazy_with(options.clone())
}
