//! A connection to either engine. The same SQL serves both.

use std::time::Duration;

use sqlx::{PgConnection, Postgres, Sqlite, SqliteConnection, Transaction, pool::PoolConnection};
use tokio::sync::OwnedMutexGuard;

use crate::{Engine, Store, StoreError};

const QUEUE_TIME: Duration = Duration::from_secs(10);
const STATEMENT_TIME: Duration = Duration::from_secs(30);

pub(crate) enum Session {
    Sqlite(PoolConnection<Sqlite>),
    SqliteTransaction(Transaction<'static, Sqlite>),
    Postgres(PoolConnection<Postgres>),
    /// A writer's has its place in this node's queue for its topic.
    PostgresTransaction {
        transaction: Transaction<'static, Postgres>,
        _place: Option<OwnedMutexGuard<()>>,
    },
}

pub(crate) enum Connection<'a> {
    Sqlite(&'a mut SqliteConnection),
    Postgres(&'a mut PgConnection),
}

pub(crate) async fn in_time<T>(
    work: impl Future<Output = sqlx::Result<T>>,
) -> Result<T, StoreError> {
    Ok(tokio::time::timeout(STATEMENT_TIME, work).await.map_err(|_| StoreError::Timeout)??)
}

/// Runs a statement with its arguments, and gives `all` rows, an `optional` one, or a `count` of
/// those changed. Rows are tuples.
macro_rules! sql {
    (@all $connection:ident $sql:expr, $($argument:expr),*) => {
        sqlx::query_as($sql)$(.bind($argument))*.fetch_all($connection)
    };
    (@optional $connection:ident $sql:expr, $($argument:expr),*) => {
        sqlx::query_as($sql)$(.bind($argument))*.fetch_optional($connection)
    };
    (@count $connection:ident $sql:expr, $($argument:expr),*) => {
        async { Ok(sqlx::query($sql)$(.bind($argument))*.execute($connection).await?.rows_affected()) }
    };
    ($session:expr, $wanted:ident $sql:expr $(, $argument:expr)* $(,)?) => {
        match $session.connection() {
            $crate::session::Connection::Sqlite(connection) => {
                $crate::session::in_time(sql!(@$wanted connection $sql, $($argument),*)).await
            }
            $crate::session::Connection::Postgres(connection) => {
                $crate::session::in_time(sql!(@$wanted connection $sql, $($argument),*)).await
            }
        }
    };
}
pub(crate) use sql;

impl Store {
    pub(crate) async fn read(&self) -> Result<Session, StoreError> {
        Ok(match &self.0 {
            Engine::Sqlite { readers, .. } => Session::Sqlite(readers.acquire().await?),
            Engine::Postgres { readers, .. } => Session::Postgres(readers.acquire().await?),
        })
    }

    /// A transaction that sees the store as it is at its first read.
    pub(crate) async fn read_one_moment(&self) -> Result<Session, StoreError> {
        Ok(match &self.0 {
            Engine::Sqlite { readers, .. } => Session::SqliteTransaction(readers.begin().await?),
            Engine::Postgres { readers, .. } => {
                let begin = readers.begin_with("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY");
                Session::PostgresTransaction { transaction: begin.await?, _place: None }
            }
        })
    }

    /// A transaction that has waited for every other of the same `topic`, on any node.
    pub(crate) async fn write(&self, topic: &str) -> Result<Session, StoreError> {
        let mut session = match &self.0 {
            Engine::Sqlite { writers, .. } => {
                Session::SqliteTransaction(writers.begin_with("BEGIN IMMEDIATE").await?)
            }
            Engine::Postgres { writers, topics, .. } => {
                // Waiting here, a burst on one topic cannot take every connection.
                let place = tokio::time::timeout(QUEUE_TIME, topics.of(topic).lock_owned())
                    .await
                    .map_err(|_| StoreError::Timeout)?;
                Session::PostgresTransaction {
                    transaction: in_time(writers.begin()).await?,
                    _place: Some(place),
                }
            }
        };
        session.lock(topic).await?;
        Ok(session)
    }
}

impl Session {
    pub fn connection(&mut self) -> Connection<'_> {
        match self {
            Self::Sqlite(connection) => Connection::Sqlite(connection),
            Self::SqliteTransaction(transaction) => Connection::Sqlite(transaction),
            Self::Postgres(connection) => Connection::Postgres(connection),
            Self::PostgresTransaction { transaction, .. } => Connection::Postgres(transaction),
        }
    }

    pub fn is_postgres(&self) -> bool {
        matches!(self, Self::Postgres(_) | Self::PostgresTransaction { .. })
    }

    /// Holds until the transaction ends. SQLite's one writer holds every topic already.
    pub async fn lock(&mut self, topic: &str) -> Result<(), StoreError> {
        if self.is_postgres() {
            sql!(self, count "SELECT pg_advisory_xact_lock(hashtextextended($1, 0))", topic)?;
        }
        Ok(())
    }

    /// Several statements, with no arguments.
    pub async fn run_script(&mut self, script: &'static str) -> Result<(), StoreError> {
        use sqlx::Executor;
        match self.connection() {
            Connection::Sqlite(connection) => _ = connection.execute(script).await?,
            Connection::Postgres(connection) => _ = connection.execute(script).await?,
        }
        Ok(())
    }

    pub async fn commit(self) -> Result<(), StoreError> {
        match self {
            Self::SqliteTransaction(transaction) => Ok(transaction.commit().await?),
            Self::PostgresTransaction { transaction, _place } => {
                in_time(transaction.commit()).await
            }
            Self::Sqlite(_) | Self::Postgres(_) => Ok(()),
        }
    }
}
