//! Connects to a store, and brings its schema up to date.

use std::{net::IpAddr, path::Path, time::Duration};

use sqlx::{
    Connection, PgConnection, PgPool,
    pool::PoolOptions,
    postgres::{PgConnectOptions, PgSslMode},
    sqlite::{SqliteConnectOptions, SqliteJournalMode, SqliteSynchronous},
};

use crate::{
    Engine, Store, StoreError,
    lease::Leases,
    session::{Session, in_time, sql},
};

/// Each pair takes the schema one version further. Released ones never change.
const MIGRATIONS: [[&str; 2]; 1] =
    [[include_str!("../migrations/sqlite/1.sql"), include_str!("../migrations/postgres/1.sql")]];
pub(crate) const VERSION: usize = MIGRATIONS.len();

const SQLITE_READERS: u32 = 4;
const POSTGRES_READERS: u32 = 8;
const POSTGRES_WRITERS: u32 = 6;
/// How soon a database that is down makes a request fail.
const CONNECT_TIME: Duration = Duration::from_secs(3);
/// The locks of a node that has frozen, or vanished without a word, end within these times.
const SESSION_SETTINGS: [(&str, &str); 5] = [
    ("idle_in_transaction_session_timeout", "60s"),
    ("tcp_keepalives_idle", "10"),
    ("tcp_keepalives_interval", "5"),
    ("tcp_keepalives_count", "3"),
    ("client_min_messages", "warning"),
];

/// Reads a `postgres://` URL. Unless it says otherwise, a server on another machine must show a
/// certificate for its name.
pub fn postgres_options(url: &str) -> Result<PgConnectOptions, StoreError> {
    // The parser's own errors may quote the password.
    let options = Some(url)
        .filter(|url| url.starts_with("postgres"))
        .and_then(|url| url.parse::<PgConnectOptions>().ok());
    let options = options
        .ok_or(StoreError::BadUrl("it must look like postgres://user:password@host/name"))?;
    let host = options.get_host();
    let is_local = options.get_socket().is_some()
        || host == "localhost"
        || host
            .trim_matches(['[', ']'])
            .parse::<IpAddr>()
            .is_ok_and(|address| address.is_loopback());
    let is_chosen = url.contains("sslmode=")
        || url.contains("ssl-mode=")
        || std::env::var_os("PGSSLMODE").is_some();
    let has_roots = url.contains("sslrootcert=");
    let options = if !is_chosen && (has_roots || !is_local) {
        options.ssl_mode(PgSslMode::VerifyFull)
    } else {
        options
    };
    Ok(options.application_name("oribi").options(SESSION_SETTINGS))
}

impl Store {
    /// Makes the file if there is none.
    pub async fn open(file: &Path) -> Result<Self, StoreError> {
        let options = SqliteConnectOptions::new()
            .filename(file)
            .create_if_missing(true)
            .journal_mode(SqliteJournalMode::Wal)
            .synchronous(SqliteSynchronous::Full);
        let writers = lasting_pool(1).connect_with(options.clone()).await?;
        let readers = lasting_pool(SQLITE_READERS).connect_lazy_with(options.read_only(true));
        Self(Engine::Sqlite { writers, readers }).migrated().await
    }

    pub async fn in_memory() -> Result<Self, StoreError> {
        let writers = lasting_pool(1).connect("sqlite::memory:").await?;
        Self(Engine::Sqlite { readers: writers.clone(), writers }).migrated().await
    }

    pub async fn connect(url: &str) -> Result<Self, StoreError> {
        let options = postgres_options(url)?;
        // A pool would retry until its time is up, and then not say why.
        in_time(PgConnection::connect_with(&options)).await?.close().await?;
        let pool = |size| postgres_pool(size, options.clone());
        let (writers, readers) = (pool(POSTGRES_WRITERS), pool(POSTGRES_READERS));
        Self(Engine::Postgres {
            writers,
            readers,
            leases: Leases::start(options),
            topics: Default::default(),
        })
        .migrated()
        .await
    }

    /// Nodes that start together take turns, so the later ones find the work done.
    async fn migrated(self) -> Result<Self, StoreError> {
        let mut session = self.write("migration").await?;
        let version = version(&mut session).await?;
        let due = usize::try_from(version).ok().and_then(|version| MIGRATIONS.get(version..));
        for [sqlite, postgres] in due.ok_or(StoreError::TooNew(version))? {
            session.run_script(if self.is_shared() { postgres } else { sqlite }).await?;
        }
        session.commit().await.map(|()| self)
    }
}

async fn version(session: &mut Session) -> Result<i64, StoreError> {
    let query = if session.is_postgres() {
        session
            .run_script("CREATE TABLE IF NOT EXISTS oribi_schema (version BIGINT NOT NULL)")
            .await?;
        "SELECT coalesce(max(version), 0) FROM oribi_schema"
    } else {
        "PRAGMA user_version"
    };
    let row: Option<(i64,)> = sql!(session, optional query)?;
    Ok(row.unwrap_or_default().0)
}

pub(crate) fn postgres_pool(size: u32, options: PgConnectOptions) -> PgPool {
    let pool =
        PoolOptions::<sqlx::Postgres>::new().max_connections(size).acquire_timeout(CONNECT_TIME);
    // sqlx's own check has no time limit, so a server that vanished would keep its places.
    let pool = pool.after_release(|connection, _| {
        Box::pin(async {
            let answer = tokio::time::timeout(CONNECT_TIME, connection.ping()).await;
            answer.unwrap_or(Err(sqlx::Error::PoolTimedOut)).map(|()| true)
        })
    });
    pool.connect_lazy_with(options)
}

fn lasting_pool(size: u32) -> PoolOptions<sqlx::Sqlite> {
    PoolOptions::new()
        .max_connections(size)
        .test_before_acquire(false)
        .idle_timeout(None)
        .max_lifetime(None)
}
