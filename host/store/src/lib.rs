//! The gateway's durable state, in SQLite. A write has reached the disk when it returns.

mod documents;
mod filter_state;
mod records;

use std::path::Path;

use sqlx::{
    SqlitePool,
    sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions, SqliteSynchronous},
};

pub use documents::Write;
pub use filter_state::{Entry, Scope, Update};
pub use records::{Records, Table};

/// Each takes the schema one version further. Released ones never change.
const MIGRATIONS: [&str; 1] = [include_str!("../migrations/1.sql")];
const READERS: u32 = 4;

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("the store failed: {0}")]
    Database(#[from] sqlx::Error),
    #[error("the store has schema {0}, from a newer release; this one knows up to {known}", known = MIGRATIONS.len())]
    TooNew(u32),
    #[error("the store's quota of {0} bytes is used up")]
    Quota(u64),
    #[error("the store is shutting down")]
    Interrupted(#[from] tokio::task::JoinError),
}

/// Cheap to clone.
#[derive(Debug, Clone)]
pub struct Store {
    /// One connection, so writers queue fairly and never meet a busy database.
    writer: SqlitePool,
    readers: SqlitePool,
}

impl Store {
    pub async fn open(file: &Path) -> Result<Self, StoreError> {
        let options = SqliteConnectOptions::new()
            .filename(file)
            .create_if_missing(true)
            .journal_mode(SqliteJournalMode::Wal)
            .synchronous(SqliteSynchronous::Full);
        let writer = connect_and_migrate(options.clone()).await?;
        Ok(Self { writer, readers: pool(READERS).connect_lazy_with(options.read_only(true)) })
    }

    pub async fn in_memory() -> Result<Self, StoreError> {
        let writer = connect_and_migrate("sqlite::memory:".parse()?).await?;
        Ok(Self { readers: writer.clone(), writer })
    }

    pub async fn close(&self) {
        self.readers.close().await;
        self.writer.close().await;
    }
}

fn pool(size: u32) -> SqlitePoolOptions {
    SqlitePoolOptions::new()
        .max_connections(size)
        .test_before_acquire(false)
        .idle_timeout(None)
        .max_lifetime(None)
}

async fn connect_and_migrate(options: SqliteConnectOptions) -> Result<SqlitePool, StoreError> {
    let writer = pool(1).connect_with(options).await?;
    let version: u32 = sqlx::query_scalar("PRAGMA user_version").fetch_one(&writer).await?;
    for migration in MIGRATIONS.get(version as usize..).ok_or(StoreError::TooNew(version))? {
        let mut transaction = writer.begin().await?;
        sqlx::raw_sql(*migration).execute(&mut *transaction).await?;
        transaction.commit().await?;
    }
    Ok(writer)
}

#[cfg(test)]
mod tests;
