//! A connection to either engine. The same SQL serves both.

use std::{sync::Arc, time::Duration};

use sqlx::{PgConnection, Postgres, Sqlite, SqliteConnection, Transaction, pool::PoolConnection};
use tokio::sync::OwnedMutexGuard;

use crate::{Engine, Store, StoreError, seal::Sealer};

const LOCK_TIMEOUT: Duration = Duration::from_secs(10);
const STATEMENT_TIMEOUT: Duration = Duration::from_secs(30);

/// A pooled connection or a transaction.
pub(crate) struct Session {
    handle: Handle,
    pub sealer: Arc<Sealer>,
    /// Absent for SQLite.
    pub postgres: Option<Arc<crate::postgres::Postgres>>,
    /// This node's lock for the session's lock name, if it took one.
    _local_lock: Option<OwnedMutexGuard<()>>,
}

enum Handle {
    Sqlite(PoolConnection<Sqlite>),
    SqliteTransaction(Transaction<'static, Sqlite>),
    Postgres(PoolConnection<Postgres>),
    PostgresTransaction(Transaction<'static, Postgres>),
}

pub(crate) enum Connection<'a> {
    Sqlite(&'a mut SqliteConnection),
    Postgres(&'a mut PgConnection),
}

pub(crate) async fn with_timeout<T>(
    work: impl Future<Output = sqlx::Result<T>>,
) -> Result<T, StoreError> {
    Ok(tokio::time::timeout(STATEMENT_TIMEOUT, work).await.map_err(|_| StoreError::Timeout)??)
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
                $crate::session::with_timeout(sql!(@$wanted connection $sql, $($argument),*)).await
            }
            $crate::session::Connection::Postgres(connection) => {
                $crate::session::with_timeout(sql!(@$wanted connection $sql, $($argument),*)).await
            }
        }
    };
}
pub(crate) use sql;

impl Store {
    fn session(&self, handle: Handle) -> Session {
        let postgres = match &self.engine {
            Engine::Sqlite { .. } => None,
            Engine::Postgres { postgres, .. } => Some(postgres.clone()),
        };
        Session { handle, sealer: self.sealer.clone(), postgres, _local_lock: None }
    }

    async fn lock_locally(&self, lock_name: &str) -> Result<OwnedMutexGuard<()>, StoreError> {
        let guard = tokio::time::timeout(LOCK_TIMEOUT, self.local_locks.of(lock_name).lock_owned());
        guard.await.map_err(|_| StoreError::Timeout)
    }

    pub(crate) async fn read(&self) -> Result<Session, StoreError> {
        Ok(self.session(match &self.engine {
            Engine::Sqlite { readers, .. } => Handle::Sqlite(readers.acquire().await?),
            Engine::Postgres { postgres, .. } => {
                Handle::Postgres(postgres.readers.acquire().await?)
            }
        }))
    }

    /// A connection for a read that may take long. It first waits for this node's other reads with the
    /// same `lock_name`.
    pub(crate) async fn read_queued(&self, lock_name: &str) -> Result<Session, StoreError> {
        let _local_lock = Some(self.lock_locally(lock_name).await?);
        Ok(Session { _local_lock, ..self.read().await? })
    }

    /// A transaction that sees the store as it is at its first read.
    pub(crate) async fn read_snapshot(&self) -> Result<Session, StoreError> {
        Ok(self.session(match &self.engine {
            Engine::Sqlite { readers, .. } => Handle::SqliteTransaction(readers.begin().await?),
            Engine::Postgres { postgres, .. } => {
                let begin =
                    postgres.readers.begin_with("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY");
                Handle::PostgresTransaction(begin.await?)
            }
        }))
    }

    /// A transaction that holds the named lock. It first waits for any other holder, on any node.
    pub(crate) async fn write(&self, lock_name: &str) -> Result<Session, StoreError> {
        let _local_lock = Some(self.lock_locally(lock_name).await?);
        let handle = match &self.engine {
            Engine::Sqlite { writers, .. } => {
                Handle::SqliteTransaction(writers.begin_with("BEGIN IMMEDIATE").await?)
            }
            Engine::Postgres { postgres, .. } => {
                Handle::PostgresTransaction(with_timeout(postgres.writers.begin()).await?)
            }
        };
        let mut session = Session { _local_lock, ..self.session(handle) };
        session.lock(lock_name).await?;
        Ok(session)
    }
}

impl Session {
    pub fn connection(&mut self) -> Connection<'_> {
        match &mut self.handle {
            Handle::Sqlite(connection) => Connection::Sqlite(connection),
            Handle::SqliteTransaction(transaction) => Connection::Sqlite(transaction),
            Handle::Postgres(connection) => Connection::Postgres(connection),
            Handle::PostgresTransaction(transaction) => Connection::Postgres(transaction),
        }
    }

    pub fn is_postgres(&self) -> bool {
        self.postgres.is_some()
    }

    /// Takes a lock until the transaction ends. SQLite needs none, since it has only one writer.
    pub async fn lock(&mut self, lock_name: &str) -> Result<(), StoreError> {
        if let Some(postgres) = &self.postgres {
            let name = postgres.scoped_name(lock_name);
            sql!(self, count "SELECT pg_advisory_xact_lock(hashtextextended($1, 0))", name)?;
        }
        Ok(())
    }

    /// Runs several statements, which take no arguments.
    pub async fn run_script(&mut self, script: &'static str) -> Result<(), StoreError> {
        use sqlx::Executor;
        match self.connection() {
            Connection::Sqlite(connection) => _ = connection.execute(script).await?,
            Connection::Postgres(connection) => _ = connection.execute(script).await?,
        }
        Ok(())
    }

    pub async fn commit(self) -> Result<(), StoreError> {
        match self.handle {
            Handle::SqliteTransaction(transaction) => Ok(transaction.commit().await?),
            Handle::PostgresTransaction(transaction) => with_timeout(transaction.commit()).await,
            Handle::Sqlite(_) | Handle::Postgres(_) => Ok(()),
        }
    }
}
