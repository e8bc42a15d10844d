//! Copies a whole store into another, of either engine. Both backups and restores use this.

use crate::{
    Entry, Records, Store, StoreError, Table, documents, filter_state,
    notifications::CHANGES,
    records,
    session::{Session, sql},
};

/// Pages are small, since one value may have 1 MiB.
const PAGE_ROWS: i64 = 100;

/// A document whose old content is merged into the new one when a store is replaced.
pub struct Merge {
    pub kind: &'static str,
    pub key: &'static str,
    /// Takes the old body and any new one. Returns the body to store, or `None` to keep the new one.
    pub merge: fn(&str, Option<&str>) -> Option<String>,
}

impl Merge {
    async fn body_in(&self, session: &mut Session) -> Result<Option<String>, StoreError> {
        let query = "SELECT body FROM documents WHERE kind = $1 AND key = $2 AND body IS NOT NULL";
        let mut rows: Vec<(String,)> = sql!(session, all query, self.kind, self.key)?;
        rows.pop()
            .map(|(body,)| {
                session.sealer.open_text(&documents::location(self.kind, self.key), body)
            })
            .transpose()
    }
}

impl Store {
    /// The kind of the document that marks when the store was last replaced. Caches from before are
    /// invalid.
    pub const REPLACED: &str = "replaced";

    /// Makes this store hold what `source` held at one moment, and nothing else but `kept`, in one
    /// transaction. Both may be in use, and each keeps its own key.
    pub async fn replace_with(&self, source: &Self, kept: Option<Merge>) -> Result<(), StoreError> {
        let mut from = source.read_snapshot().await?;
        let mut to = self.write(documents::LOCK_NAME).await?;
        to.lock(records::LOCK_NAME).await?;
        if to.is_postgres() {
            to.run_script("LOCK TABLE filter_state IN EXCLUSIVE MODE").await?;
        }
        let mut merged = None;
        if let Some(kept) = &kept
            // An unreadable old document is skipped, since such damage is one reason for a restore.
            && let Ok(Some(old)) = kept.body_in(&mut to).await
        {
            merged = (kept.merge)(&old, kept.body_in(&mut from).await?.as_deref());
        }
        // Marking the old documents as deleted lets running nodes follow, as after any commit.
        let revision = documents::revision(&mut to).await? + 1;
        sql!(to, count "UPDATE documents SET body = NULL, revision = $1 WHERE body IS NOT NULL", revision)?;
        to.run_script("DELETE FROM components; DELETE FROM filter_state; DELETE FROM records")
            .await?;
        copy_documents(&mut from, &mut to, revision).await?;
        if let (Some(Merge { kind, key, .. }), Some(body)) = (kept, merged) {
            documents::put(&mut to, kind, key, Some(&body), revision).await?;
        }
        copy_components(&mut from, &mut to).await?;
        copy_filter_state(&mut from, &mut to).await?;
        let mut to = copy_records(&mut from, Records(to)).await?;
        documents::put(&mut to, Self::REPLACED, "", None, revision).await?;
        to.notify(CHANGES, "").await?;
        to.commit().await
    }

    /// Whether no gateway has ever started on it.
    pub async fn is_blank(&self) -> Result<bool, StoreError> {
        Ok(self.revision().await? == 0)
    }
}

async fn copy_documents(
    from: &mut Session,
    to: &mut Session,
    revision: i64,
) -> Result<(), StoreError> {
    let mut last = (String::new(), String::new());
    loop {
        let rows: Vec<(String, String, String)> =
            sql!(from, all documents::PAGE_QUERY, &last.0, &last.1, PAGE_ROWS)?;
        if rows.is_empty() {
            return Ok(());
        }
        for (kind, key, body) in rows {
            let body = from.sealer.open_text(&documents::location(&kind, &key), body)?;
            documents::put(to, &kind, &key, Some(&body), revision).await?;
            last = (kind, key);
        }
    }
}

async fn copy_components(from: &mut Session, to: &mut Session) -> Result<(), StoreError> {
    let query = "SELECT digest, bytes FROM components WHERE digest > $1 ORDER BY digest LIMIT 1";
    let mut last = String::new();
    loop {
        let row: Option<(String, Vec<u8>)> = sql!(from, optional query, &last)?;
        let Some((digest, bytes)) = row else { return Ok(()) };
        documents::put_component(to, &digest, &bytes).await?;
        last = digest;
    }
}

async fn copy_filter_state(from: &mut Session, to: &mut Session) -> Result<(), StoreError> {
    let mut last = <[String; 3]>::default();
    loop {
        let rows: Vec<(String, String, String, Vec<u8>, i64)> =
            sql!(from, all filter_state::PAGE_QUERY, &last[0], &last[1], &last[2], PAGE_ROWS)?;
        if rows.is_empty() {
            return Ok(());
        }
        for (tenant, product, key, value, expires_ms) in rows {
            let value =
                from.sealer.open(&filter_state::location(&tenant, &product, &key), value)?;
            filter_state::replace(to, &tenant, &product, &key, Some(&Entry { value, expires_ms }))
                .await?;
            last = [tenant, product, key];
        }
    }
}

async fn copy_records(from: &mut Session, mut to: Records) -> Result<Session, StoreError> {
    let query = "SELECT tenant, kind, key, alias, body FROM records
        WHERE (tenant, kind, key) > ($1, $2, $3) ORDER BY tenant, kind, key LIMIT $4";
    let mut last = <[String; 3]>::default();
    loop {
        let rows: Vec<(String, String, String, Option<String>, String)> =
            sql!(from, all query, &last[0], &last[1], &last[2], PAGE_ROWS)?;
        if rows.is_empty() {
            return Ok(to.0);
        }
        for (tenant, kind, key, alias, body) in rows {
            let table = Table { tenant: &tenant, kind: &kind };
            let body = records::open_body(from, table, &key, body)?;
            to.put(table, &key, alias.as_deref(), &body).await?;
            last = [tenant, kind, key];
        }
    }
}
