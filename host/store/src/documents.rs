//! The control plane's records: JSON documents by kind and key, and components by digest.
//!
//! Each commit has a revision, and a deleted document stays as a row with no body, so one query brings
//! a node up to date.

use std::sync::Arc;

use crate::{
    Entry, Store, StoreError, check_key, filter_state,
    notifications::CHANGES,
    records,
    session::{Session, sql},
};

pub(crate) const LOCK_NAME: &str = "documents";
/// Selects a page of the documents that follow a given kind and key.
pub(crate) const PAGE_QUERY: &str = "SELECT kind, key, body FROM documents
    WHERE (kind, key) > ($1, $2) AND body IS NOT NULL ORDER BY kind, key LIMIT $3";

/// The location to which a document's sealed body is bound.
pub(crate) fn location<'a>(kind: &'a str, key: &'a str) -> [&'a str; 3] {
    ["documents", kind, key]
}

/// One change in a commit.
#[derive(Debug, Clone)]
pub enum Write {
    Put {
        kind: &'static str,
        key: String,
        body: String,
    },
    Delete {
        kind: &'static str,
        key: String,
    },
    PutComponent {
        digest: String,
        bytes: Arc<[u8]>,
    },
    DeleteComponent {
        digest: String,
    },
    /// Sets or removes an entry on a filter's behalf, whatever its quota.
    FilterEntry {
        tenant: String,
        product: &'static str,
        key: String,
        entry: Option<Entry>,
    },
    /// Removes what one filter product, or all of them, kept for a tenant.
    PurgeFilterState {
        tenant: String,
        product: Option<String>,
    },
    /// Removes all that the directory kept for a tenant.
    PurgeRecords {
        tenant: String,
    },
}

#[derive(Debug, PartialEq, Eq)]
pub struct Document {
    pub kind: String,
    pub key: String,
    /// Absent if it has been deleted.
    pub body: Option<String>,
    pub revision: i64,
}

/// The lock for changing documents, with its transaction. It has one holder at a time across all nodes.
pub struct DocumentsLock(Session);

impl Store {
    pub async fn lock_documents(&self) -> Result<DocumentsLock, StoreError> {
        self.write(LOCK_NAME).await.map(DocumentsLock)
    }

    /// Commits at whatever revision the store has. Use it only for writes that depend on no earlier
    /// read.
    pub async fn commit(&self, writes: &[Write]) -> Result<(), StoreError> {
        let mut lock = self.lock_documents().await?;
        let known = revision(&mut lock.0).await?;
        lock.commit(known, writes).await.map(drop)
    }

    pub async fn revision(&self) -> Result<i64, StoreError> {
        revision(&mut self.read().await?).await
    }

    /// The documents that commits after `revision` wrote or deleted, as they are now.
    pub async fn changes_since(&self, revision: i64) -> Result<Vec<Document>, StoreError> {
        let query = "SELECT kind, key, body, revision FROM documents WHERE revision > $1";
        let rows: Vec<_> = sql!(self.read().await?, all query, revision)?;
        let open = |(kind, key, body, revision): (String, String, Option<String>, i64)| {
            let body = body.map(|body| self.sealer.open_text(&location(&kind, &key), body));
            Ok(Document { body: body.transpose()?, kind, key, revision })
        };
        rows.into_iter().map(open).collect()
    }

    pub async fn component(&self, digest: &str) -> Result<Option<Vec<u8>>, StoreError> {
        let row = sql!(self.read().await?, optional "SELECT bytes FROM components WHERE digest = $1", digest)?;
        Ok(row.map(|(bytes,)| bytes))
    }
}

impl DocumentsLock {
    /// Applies all of `writes`, or none, if the store is still at `known`. Returns its revision.
    pub async fn commit(self, known: i64, writes: &[Write]) -> Result<i64, StoreError> {
        let mut session = self.0;
        if revision(&mut session).await? != known {
            return Err(StoreError::Stale);
        }
        for write in writes {
            apply(&mut session, write, known + 1).await?;
        }
        let reached = revision(&mut session).await?;
        session.notify(CHANGES, "").await?;
        session.commit().await.map(|()| reached)
    }
}

pub(crate) async fn revision(session: &mut Session) -> Result<i64, StoreError> {
    let row: Option<(i64,)> =
        sql!(session, optional "SELECT coalesce(max(revision), 0) FROM documents")?;
    Ok(row.unwrap_or_default().0)
}

pub(crate) async fn put(
    session: &mut Session,
    kind: &str,
    key: &str,
    body: Option<&str>,
    revision: i64,
) -> Result<(), StoreError> {
    let query = "INSERT INTO documents VALUES ($1, $2, $3, $4, 2)
        ON CONFLICT (kind, key) DO UPDATE SET body = excluded.body, revision = excluded.revision";
    check_key(key)?;
    let body = body.map(|body| session.sealer.seal_text(&location(kind, key), body)).transpose()?;
    sql!(session, count query, kind, key, body, revision).map(drop)
}

pub(crate) async fn put_component(
    session: &mut Session,
    digest: &str,
    bytes: &[u8],
) -> Result<(), StoreError> {
    let query = "INSERT INTO components VALUES ($1, $2) ON CONFLICT (digest) DO UPDATE SET bytes = excluded.bytes";
    sql!(session, count query, digest, bytes).map(drop)
}

async fn apply(session: &mut Session, write: &Write, revision: i64) -> Result<(), StoreError> {
    match write {
        Write::Put { kind, key, body } => put(session, kind, key, Some(body), revision).await,
        Write::Delete { kind, key } => put(session, kind, key, None, revision).await,
        Write::PutComponent { digest, bytes } => put_component(session, digest, bytes).await,
        Write::DeleteComponent { digest } => {
            sql!(session, count "DELETE FROM components WHERE digest = $1", digest).map(drop)
        }
        Write::FilterEntry { tenant, product, key, entry } => {
            session.lock(&filter_state::lock_name(tenant, product)).await?;
            filter_state::replace(session, tenant, product, key, entry.as_ref()).await
        }
        Write::PurgeFilterState { tenant, product } => {
            filter_state::purge(session, tenant, product.as_deref()).await
        }
        Write::PurgeRecords { tenant } => {
            session.lock(records::LOCK_NAME).await?;
            sql!(session, count "DELETE FROM records WHERE tenant = $1", tenant).map(drop)
        }
    }
}
