//! The gateway's durable state: in SQLite for one node, or in PostgreSQL for several. A write has
//! reached the disk when it returns.

mod copy;
mod data_key;
mod documents;
mod filter_state;
mod first_sealing;
mod lease;
mod named_locks;
mod notifications;
mod open;
mod postgres;
mod records;
mod seal;
mod session;

use std::sync::Arc;

use sqlx::SqlitePool;

use crate::seal::Sealer;

pub use copy::Merge;
pub use data_key::StoreKeys;
pub use documents::{Document, DocumentsLock, Write};
pub use filter_state::{Entry, Scope, Update};
pub use lease::Lease;
pub use named_locks::NamedLocks;
pub use notifications::{Notification, NotificationListener};
pub use open::OpenMode;
pub use postgres::connect_to_read;
pub use records::{Records, SEALED_KIND, Table};

/// The longest key. PostgreSQL cannot index much longer ones.
const MAX_KEY_BYTES: usize = 1024;

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("the store failed: {0}")]
    Database(#[from] sqlx::Error),
    #[error("the store cannot be reached")]
    Down,
    #[error("the store did not answer in time")]
    Timeout,
    #[error("the database is read-only, as a standby is")]
    ReadOnly,
    #[error("no host of the database takes writes. {0}")]
    NoPrimary(String),
    #[error(
        "a pooler before the database shares one session among its clients. Set PgBouncer's pool_mode to session"
    )]
    SharedSessions,
    #[error("the database has no schema that the search_path names. Create one")]
    NoSchema,
    #[error("the store has schema {0}, from a newer release; this one knows up to {known}", known = open::VERSION)]
    TooNew(i64),
    #[error("the database's URL is not usable: {0}")]
    BadUrl(&'static str),
    #[error("it is empty: no gateway has used it")]
    Blank,
    #[error("it is sealed, and no key was given")]
    NoKey,
    #[error("it is sealed with another key")]
    WrongKey,
    #[error("a sealed value in the store is damaged: {0}")]
    Damaged(String),
    #[error("a value could not be sealed")]
    CannotSeal,
    #[error("the store's file cannot be made: {0}")]
    File(#[from] std::io::Error),
    #[error("an id may have {MAX_KEY_BYTES} bytes, and no NUL")]
    BadKey,
    #[error("the store's quota of {0} bytes is used up")]
    Quota(u64),
    #[error("the store was changed meanwhile. Try again")]
    Stale,
    #[error("the connection to the store was lost, and with it this node's turn")]
    LeaseLost,
    #[error("the work on the store was cut short")]
    Interrupted(#[from] tokio::task::JoinError),
}

/// A handle to the store, which is cheap to clone.
#[derive(Debug, Clone)]
pub struct Store {
    engine: Engine,
    sealer: Arc<Sealer>,
    /// Work first waits here for this node's other work under the same lock name, so that a burst of it
    /// takes only one connection.
    local_locks: Arc<NamedLocks>,
}

#[derive(Debug, Clone)]
enum Engine {
    /// There is one connection for writing, so that writes queue fairly. Readers never wait behind it.
    Sqlite {
        writers: SqlitePool,
        readers: SqlitePool,
    },
    Postgres {
        postgres: Arc<postgres::Postgres>,
        leases: Arc<lease::Leases>,
    },
}

impl Store {
    /// Whether other nodes may be using it.
    pub fn is_shared(&self) -> bool {
        matches!(self.engine, Engine::Postgres { .. })
    }

    /// Closes an SQLite store after moving its write-ahead log into the main file.
    pub async fn close_as_one_file(self) -> Result<(), StoreError> {
        if let Engine::Sqlite { writers, .. } = &self.engine {
            sqlx::raw_sql("PRAGMA wal_checkpoint(TRUNCATE)").execute(writers).await?;
        }
        self.close().await;
        Ok(())
    }

    /// Closes SQLite's connections. PostgreSQL's are left to end with the process, since closing them
    /// would hang while the server is down.
    pub async fn close(&self) {
        if let Engine::Sqlite { writers, readers } = &self.engine {
            readers.close().await;
            writers.close().await;
        }
    }
}

/// Both engines refuse the same keys, so that any store can move to the other.
fn check_key(key: &str) -> Result<&str, StoreError> {
    (key.len() <= MAX_KEY_BYTES && !key.contains('\0')).then_some(key).ok_or(StoreError::BadKey)
}

#[cfg(test)]
mod tests;
