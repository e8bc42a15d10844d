//! The control plane's records: JSON documents by kind and key, and components by digest.

use std::sync::Arc;

use crate::{Store, StoreError};

#[derive(Debug)]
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

impl Store {
    /// Applies all of `writes`, or none.
    pub async fn commit(&self, writes: &[Write]) -> Result<(), StoreError> {
        let mut transaction = self.writer.begin().await?;
        for write in writes {
            let query = match write {
                Write::Put { kind, key, body } => {
                    sqlx::query("INSERT OR REPLACE INTO documents VALUES (?, ?, ?)")
                        .bind(kind)
                        .bind(key)
                        .bind(body)
                }
                Write::Delete { kind, key } => {
                    sqlx::query("DELETE FROM documents WHERE kind = ? AND key = ?")
                        .bind(kind)
                        .bind(key)
                }
                Write::PutComponent { digest, bytes } => {
                    sqlx::query("INSERT OR REPLACE INTO components VALUES (?, ?)")
                        .bind(digest)
                        .bind(&**bytes)
                }
                Write::DeleteComponent { digest } => {
                    sqlx::query("DELETE FROM components WHERE digest = ?").bind(digest)
                }
                Write::PurgeFilterState { tenant, product } => sqlx::query(
                    "DELETE FROM filter_state WHERE tenant = ? AND product = coalesce(?, product)",
                )
                .bind(tenant)
                .bind(product),
                Write::PurgeRecords { tenant } => {
                    sqlx::query("DELETE FROM records WHERE tenant = ?").bind(tenant)
                }
            };
            query.execute(&mut *transaction).await?;
        }
        Ok(transaction.commit().await?)
    }

    /// Keys and bodies, in key order.
    pub async fn documents(&self, kind: &str) -> Result<Vec<(String, String)>, StoreError> {
        let query = sqlx::query_as("SELECT key, body FROM documents WHERE kind = ? ORDER BY key");
        Ok(query.bind(kind).fetch_all(&self.readers).await?)
    }

    pub async fn component(&self, digest: &str) -> Result<Option<Vec<u8>>, StoreError> {
        let query = sqlx::query_scalar("SELECT bytes FROM components WHERE digest = ?");
        Ok(query.bind(digest).fetch_optional(&self.readers).await?)
    }
}
