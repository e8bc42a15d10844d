//! A connection to either engine. The same SQL serves both.

use std::{sync::Arc, time::Duration};

use sqlx::{PgConnection, Postgres, Sqlite, SqliteConnection, Transaction, pool::PoolConnection};
use tokio::sync::OwnedMutexGuard;

use crate::{Engine, Store, StoreError, seal::Sealer};

const QUEUE_TIME: Duration = Duration::from_secs(10);
const STATEMENT_TIME: Duration = Duration::from_secs(30);

pub(crate) struct Session {
    link: Link,
    pub sealer: Arc<Sealer>,
    /// Absent for SQLite.
    pub postgres: Option<Arc<crate::postgres::Postgres>>,
    /// Its place in this node's queue for its topic, if it has one.
    _place: Option<OwnedMutexGuard<()>>,
}

enum Link {
    Sqlite(PoolConnection<Sqlite>),
    SqliteTransaction(Transaction<'static, Sqlite>),
    Postgres(PoolConnection<Postgres>),
    PostgresTransaction(Transaction<'static, Postgres>),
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
    fn session(&self, link: Link) -> Session {
        let postgres = match &self.engine {
            Engine::Sqlite { .. } => None,
            Engine::Postgres { postgres, .. } => Some(postgres.clone()),
        };
        Session { link, sealer: self.sealer.clone(), postgres, _place: None }
    }

    async fn wait_in_queue(&self, topic: &str) -> Result<OwnedMutexGuard<()>, StoreError> {
        let place = tokio::time::timeout(QUEUE_TIME, self.topics.of(topic).lock_owned());
        place.await.map_err(|_| StoreError::Timeout)
    }

    pub(crate) async fn read(&self) -> Result<Session, StoreError> {
        Ok(self.session(match &self.engine {
            Engine::Sqlite { readers, .. } => Link::Sqlite(readers.acquire().await?),
            Engine::Postgres { postgres, .. } => Link::Postgres(postgres.readers.acquire().await?),
        }))
    }

    /// For a read that may take long. It waits for this node's others of the same `topic`.
    pub(crate) async fn read_in_turn(&self, topic: &str) -> Result<Session, StoreError> {
        let _place = Some(self.wait_in_queue(topic).await?);
        Ok(Session { _place, ..self.read().await? })
    }

    /// A transaction that sees the store as it is at its first read.
    pub(crate) async fn read_one_moment(&self) -> Result<Session, StoreError> {
        Ok(self.session(match &self.engine {
            Engine::Sqlite { readers, .. } => Link::SqliteTransaction(readers.begin().await?),
            Engine::Postgres { postgres, .. } => {
                let begin =
                    postgres.readers.begin_with("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY");
                Link::PostgresTransaction(begin.await?)
            }
        }))
    }

    /// A transaction that has waited for every other of the same `topic`, on any node.
    pub(crate) async fn write(&self, topic: &str) -> Result<Session, StoreError> {
        let _place = Some(self.wait_in_queue(topic).await?);
        let link = match &self.engine {
            Engine::Sqlite { writers, .. } => {
                Link::SqliteTransaction(writers.begin_with("BEGIN IMMEDIATE").await?)
            }
            Engine::Postgres { postgres, .. } => {
                Link::PostgresTransaction(in_time(postgres.writers.begin()).await?)
            }
        };
        let mut session = Session { _place, ..self.session(link) };
        session.lock(topic).await?;
        Ok(session)
    }
}

impl Session {
    pub fn connection(&mut self) -> Connection<'_> {
        match &mut self.link {
            Link::Sqlite(connection) => Connection::Sqlite(connection),
            Link::SqliteTransaction(transaction) => Connection::Sqlite(transaction),
            Link::Postgres(connection) => Connection::Postgres(connection),
            Link::PostgresTransaction(transaction) => Connection::Postgres(transaction),
        }
    }

    pub fn is_postgres(&self) -> bool {
        self.postgres.is_some()
    }

    /// Holds until the transaction ends. SQLite's one writer holds every topic already.
    pub async fn lock(&mut self, topic: &str) -> Result<(), StoreError> {
        if let Some(postgres) = &self.postgres {
            let name = postgres.own_name(topic);
            sql!(self, count "SELECT pg_advisory_xact_lock(hashtextextended($1, 0))", name)?;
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
        match self.link {
            Link::SqliteTransaction(transaction) => Ok(transaction.commit().await?),
            Link::PostgresTransaction(transaction) => in_time(transaction.commit()).await,
            Link::Sqlite(_) | Link::Postgres(_) => Ok(()),
        }
    }
}
