//! What filters keep: expiring entries, apart for each tenant and product, under a quota.

use std::sync::Arc;

use sqlx::{SqliteConnection, SqliteExecutor};

use crate::{Store, StoreError};

/// Counted against the quota for each entry, so that empty ones are not free.
const ENTRY_OVERHEAD: usize = 64;
const MAX_PAGE_BYTES: i64 = 4 << 20;

#[derive(Debug, Clone)]
pub struct Scope {
    pub tenant: Arc<str>,
    pub product: Arc<str>,
    pub quota_bytes: u64,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Entry {
    pub value: Vec<u8>,
    /// In milliseconds since 1970; `i64::MAX` for never.
    pub expires_ms: i64,
}

#[derive(Debug)]
pub enum Update {
    Keep,
    Set(Entry),
    Delete,
}

impl Store {
    pub async fn entry(
        &self,
        scope: &Scope,
        key: &str,
        now_ms: i64,
    ) -> Result<Option<Entry>, StoreError> {
        read(&self.readers, scope, key, now_ms).await
    }

    /// A page of entries in key order, cut short once it holds `MAX_PAGE_BYTES`.
    pub async fn entries(
        &self,
        scope: &Scope,
        prefix: &str,
        after: Option<&str>,
        limit: u32,
        now_ms: i64,
    ) -> Result<Vec<(String, Vec<u8>)>, StoreError> {
        // No UTF-8 text holds the byte FF, so it ends the range of any prefix.
        let query = sqlx::query_as(
            "WITH page AS (
                 SELECT rowid AS id, key, size FROM filter_state
                 WHERE tenant = ?1 AND product = ?2 AND expires_ms > ?3
                   AND key >= max(?4, coalesce(?5, '')) AND key IS NOT ?5 AND key < ?4 || x'FF'
                 ORDER BY key LIMIT ?6)
             SELECT key, (SELECT value FROM filter_state WHERE rowid = id)
             FROM (SELECT id, key, sum(size) OVER (ORDER BY key) - size AS before FROM page)
             WHERE before < ?7 ORDER BY key",
        );
        let query =
            query.bind(&*scope.tenant).bind(&*scope.product).bind(now_ms).bind(prefix).bind(after);
        Ok(query.bind(limit).bind(MAX_PAGE_BYTES).fetch_all(&self.readers).await?)
    }

    /// Reads an entry and applies what `decide` makes of it, atomically. Returns the old entry.
    pub async fn update_entry(
        &self,
        scope: &Scope,
        key: String,
        now_ms: i64,
        decide: impl FnOnce(Option<&Entry>) -> Update + Send + 'static,
    ) -> Result<Option<Entry>, StoreError> {
        let (mut connection, scope) = (self.writer.acquire().await?, scope.clone());
        // In a task of its own, so that a cancelled request cannot abandon a transaction.
        let update = async move {
            let mut transaction = sqlx::Connection::begin(&mut *connection).await?;
            let old = read(&mut *transaction, &scope, &key, now_ms).await?;
            match decide(old.as_ref()) {
                Update::Keep => {}
                Update::Delete => delete(&mut transaction, &scope, &key).await?,
                Update::Set(entry) => {
                    replace(&mut transaction, &scope, &key, &entry, now_ms).await?
                }
            }
            transaction.commit().await?;
            Ok(old)
        };
        tokio::spawn(update).await?
    }

    pub async fn remove_expired(&self, now_ms: i64) -> Result<(), StoreError> {
        remove_expired(&self.writer, now_ms).await
    }
}

async fn read(
    database: impl SqliteExecutor<'_>,
    scope: &Scope,
    key: &str,
    now_ms: i64,
) -> Result<Option<Entry>, StoreError> {
    let query = sqlx::query_as(
        "SELECT value, expires_ms FROM filter_state
         WHERE tenant = ? AND product = ? AND key = ? AND expires_ms > ?",
    );
    let row = query
        .bind(&*scope.tenant)
        .bind(&*scope.product)
        .bind(key)
        .bind(now_ms)
        .fetch_optional(database)
        .await?;
    Ok(row.map(|(value, expires_ms)| Entry { value, expires_ms }))
}

async fn delete(
    database: &mut SqliteConnection,
    scope: &Scope,
    key: &str,
) -> Result<(), StoreError> {
    let query =
        sqlx::query("DELETE FROM filter_state WHERE tenant = ? AND product = ? AND key = ?");
    query.bind(&*scope.tenant).bind(&*scope.product).bind(key).execute(database).await?;
    Ok(())
}

async fn replace(
    database: &mut SqliteConnection,
    scope: &Scope,
    key: &str,
    entry: &Entry,
    now_ms: i64,
) -> Result<(), StoreError> {
    delete(database, scope, key).await?;
    sqlx::query("INSERT INTO filter_state VALUES (?, ?, ?, ?, ?, ?)")
        .bind(&*scope.tenant)
        .bind(&*scope.product)
        .bind(key)
        .bind(&entry.value)
        .bind((key.len() + entry.value.len() + ENTRY_OVERHEAD) as i64)
        .bind(entry.expires_ms)
        .execute(&mut *database)
        .await?;
    if usage(database, scope).await? > scope.quota_bytes {
        remove_expired(&mut *database, now_ms).await?;
        if usage(database, scope).await? > scope.quota_bytes {
            return Err(StoreError::Quota(scope.quota_bytes));
        }
    }
    Ok(())
}

async fn usage(database: &mut SqliteConnection, scope: &Scope) -> Result<u64, StoreError> {
    let query =
        sqlx::query_scalar("SELECT size FROM filter_usage WHERE tenant = ? AND product = ?");
    Ok(query.bind(&*scope.tenant).bind(&*scope.product).fetch_one(database).await?)
}

async fn remove_expired(database: impl SqliteExecutor<'_>, now_ms: i64) -> Result<(), StoreError> {
    sqlx::query("DELETE FROM filter_state WHERE expires_ms <= ?")
        .bind(now_ms)
        .execute(database)
        .await?;
    Ok(())
}
