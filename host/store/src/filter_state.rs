//! The entries that filters store. They can expire, and each tenant and product has its own keys and
//! quota.

use std::sync::Arc;

use crate::{
    Store, StoreError, check_key,
    session::{Session, sql},
};

/// Each entry counts this many extra bytes against the quota, so that empty entries are not free.
const ENTRY_OVERHEAD: usize = 64;
const MAX_PAGE_BYTES: i64 = 4 << 20;

/// Selects a page of the entries that follow a given tenant, product and key.
pub(crate) const PAGE_QUERY: &str =
    "SELECT tenant, product, key, value, expires_ms FROM filter_state
    WHERE (tenant, product, key) > ($1, $2, $3) ORDER BY tenant, product, key LIMIT $4";

/// The location to which an entry's sealed value is bound.
pub(crate) fn location<'a>(tenant: &'a str, product: &'a str, key: &'a str) -> [&'a str; 4] {
    ["filter_state", tenant, product, key]
}

/// The entries of one filter product in one tenant, and their quota.
#[derive(Debug, Clone)]
pub struct Scope {
    pub tenant: Arc<str>,
    pub product: Arc<str>,
    pub quota_bytes: u64,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Entry {
    pub value: Vec<u8>,
    /// When the entry expires, in milliseconds since 1970. `i64::MAX` means never.
    pub expires_ms: i64,
}

#[derive(Debug)]
pub enum Update {
    Keep,
    Set(Entry),
    Delete,
}

/// The lock that every write to a scope holds, so that the scope's total size stays right and no two
/// writers deadlock.
pub(crate) fn lock_name(tenant: &str, product: &str) -> String {
    format!("filter/{tenant}/{product}")
}

impl Store {
    pub async fn entry(
        &self,
        scope: &Scope,
        key: &str,
        now_ms: i64,
    ) -> Result<Option<Entry>, StoreError> {
        read(&mut self.read().await?, scope, key, now_ms).await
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
        let query = "SELECT key, (SELECT value FROM filter_state WHERE tenant = $1 AND product = $2 AND key = sized.key)
            FROM (
                SELECT key, sum(size) OVER (ORDER BY key) - size AS earlier FROM (
                    SELECT key, size FROM filter_state
                    WHERE tenant = $1 AND product = $2 AND expires_ms > $3 AND key >= $4 AND key <= $5
                    ORDER BY key LIMIT $6) AS page) AS sized
            WHERE earlier < $7 ORDER BY key";
        // No key holds a NUL, so `next` is the lowest possible key above `after`. Keys have a limited
        // length, so none with the prefix sorts above `last`.
        let next = after.map(check_key).transpose()?.map(|after| format!("{after}\u{1}"));
        let first = next.filter(|next| **next > *prefix).unwrap_or_else(|| prefix.into());
        let last =
            check_key(prefix)?.to_owned() + &char::MAX.to_string().repeat(crate::MAX_KEY_BYTES / 4);
        let (tenant, product, limit) = (&*scope.tenant, &*scope.product, i64::from(limit));
        let mut session = self.read_queued(&format!("list/{tenant}/{product}")).await?;
        let rows: Vec<(String, Vec<u8>)> = sql!(session, all query, tenant, product, now_ms, &first, &last, limit, MAX_PAGE_BYTES)?;
        let open = |(key, sealed): (String, _)| {
            let value = self.sealer.open(&location(tenant, product, &key), sealed)?;
            Ok((key, value))
        };
        rows.into_iter().map(open).collect()
    }

    /// Reads an entry and applies what `decide` makes of it, atomically. Returns the old entry.
    pub async fn update_entry(
        &self,
        scope: &Scope,
        key: String,
        now_ms: i64,
        decide: impl FnOnce(Option<&Entry>) -> Update + Send + 'static,
    ) -> Result<Option<Entry>, StoreError> {
        let (store, scope) = (self.clone(), scope.clone());
        // In a task of its own, so that a cancelled request cannot abandon a transaction.
        let update = async move {
            let Scope { tenant, product, .. } = &scope;
            let mut session = store.write(&lock_name(tenant, product)).await?;
            let old = read(&mut session, &scope, &key, now_ms).await?;
            match decide(old.as_ref()) {
                Update::Keep => {}
                Update::Delete => replace(&mut session, tenant, product, &key, None).await?,
                Update::Set(entry) => {
                    replace(&mut session, tenant, product, &key, Some(&entry)).await?;
                    check_quota(&mut session, &scope, now_ms).await?;
                }
            }
            session.commit().await.map(|()| old)
        };
        tokio::spawn(update).await?
    }

    pub async fn remove_expired(&self, now_ms: i64) -> Result<(), StoreError> {
        let query = "SELECT DISTINCT tenant, product FROM filter_state WHERE expires_ms <= $1";
        let scopes: Vec<(String, String)> = sql!(self.read().await?, all query, now_ms)?;
        for (tenant, product) in scopes {
            let mut session = self.write(&lock_name(&tenant, &product)).await?;
            remove_expired(&mut session, &tenant, &product, now_ms).await?;
            session.commit().await?;
        }
        Ok(())
    }
}

async fn read(
    session: &mut Session,
    scope: &Scope,
    key: &str,
    now_ms: i64,
) -> Result<Option<Entry>, StoreError> {
    let query = "SELECT value, expires_ms FROM filter_state
        WHERE tenant = $1 AND product = $2 AND key = $3 AND expires_ms > $4";
    check_key(key)?;
    let row = sql!(session, optional query, &*scope.tenant, &*scope.product, key, now_ms)?;
    let Some((sealed, expires_ms)) = row else { return Ok(None) };
    let value = session.sealer.open(&location(&scope.tenant, &scope.product, key), sealed)?;
    Ok(Some(Entry { value, expires_ms }))
}

pub(crate) async fn replace(
    session: &mut Session,
    tenant: &str,
    product: &str,
    key: &str,
    entry: Option<&Entry>,
) -> Result<(), StoreError> {
    let query = "DELETE FROM filter_state WHERE tenant = $1 AND product = $2 AND key = $3";
    check_key(key)?;
    sql!(session, count query, tenant, product, key)?;
    let Some(Entry { value, expires_ms }) = entry else { return Ok(()) };
    let size = (key.len() + value.len() + ENTRY_OVERHEAD) as i64;
    let value = session.sealer.seal(&location(tenant, product, key), value)?;
    let query = "INSERT INTO filter_state VALUES ($1, $2, $3, $4, $5, $6, 2)";
    sql!(session, count query, tenant, product, key, value, size, expires_ms).map(drop)
}

async fn check_quota(session: &mut Session, scope: &Scope, now_ms: i64) -> Result<(), StoreError> {
    if is_over_quota(session, scope).await? {
        remove_expired(session, &scope.tenant, &scope.product, now_ms).await?;
        if is_over_quota(session, scope).await? {
            return Err(StoreError::Quota(scope.quota_bytes));
        }
    }
    Ok(())
}

async fn is_over_quota(session: &mut Session, scope: &Scope) -> Result<bool, StoreError> {
    let query = "SELECT size FROM filter_usage WHERE tenant = $1 AND product = $2";
    let row: Option<(i64,)> = sql!(session, optional query, &*scope.tenant, &*scope.product)?;
    Ok(row.is_some_and(|(size,)| size.unsigned_abs() > scope.quota_bytes))
}

async fn remove_expired(
    session: &mut Session,
    tenant: &str,
    product: &str,
    now_ms: i64,
) -> Result<(), StoreError> {
    let query = "DELETE FROM filter_state WHERE tenant = $1 AND product = $2 AND expires_ms <= $3";
    sql!(session, count query, tenant, product, now_ms).map(drop)
}

pub(crate) async fn purge(
    session: &mut Session,
    tenant: &str,
    product: Option<&str>,
) -> Result<(), StoreError> {
    let query =
        "SELECT product FROM filter_usage WHERE tenant = $1 AND product = coalesce($2, product)";
    let products: Vec<(String,)> = sql!(session, all query, tenant, product)?;
    for (product,) in products {
        session.lock(&lock_name(tenant, &product)).await?;
        remove_expired(session, tenant, &product, i64::MAX).await?;
    }
    Ok(())
}
