//! Reads a gateway's SQLite store, either as raw files or unsealed with its key.

use std::{fs, path::Path};

use oribi_store::{OpenMode, Scope, Store, StoreKeys, Table};

use super::Gateway;

/// Opens the store in a gateway's folder for `work`. The gateway may be running.
pub fn with_store<T>(folder: &Path, work: impl AsyncFnOnce(&Store) -> T) -> T {
    let keys = StoreKeys::only(fs::read_to_string(folder.join("data/store.key")).unwrap().trim());
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(async {
        let store =
            Store::open(&folder.join("data/oribi.db"), &keys, OpenMode::ForUse).await.unwrap();
        let outcome = work(&store).await;
        store.close().await;
        outcome
    })
}

impl Gateway {
    /// The raw contents of the store's files, as someone without the key would read them.
    pub fn store_files(&self) -> String {
        let read = |name| fs::read(self.path(name)).unwrap_or_default();
        String::from_utf8_lossy(&["data/oribi.db", "data/oribi.db-wal"].map(read).concat()).into()
    }

    /// All keys and values that a filter has stored, unsealed.
    pub fn stored_by(&self, tenant: &str, product: &str) -> String {
        let scope = Scope { tenant: tenant.into(), product: product.into(), quota_bytes: 0 };
        let entries = with_store(&self.path(""), async |store| {
            store.entries(&scope, "", None, 1000, 0).await.unwrap()
        });
        entries
            .iter()
            .map(|(key, value)| format!("{key} {}\n", String::from_utf8_lossy(value)))
            .collect()
    }

    /// All of a tenant's password records, unsealed.
    pub fn stored_passwords(&self, tenant: &str) -> String {
        let table = Table { tenant, kind: oribi_store::SEALED_KIND };
        let page = with_store(&self.path(""), async |store| {
            store.read_records().await.unwrap().page(table, "").await.unwrap()
        });
        page.into_iter().map(|(_, body)| body).collect()
    }
}
