//! Who changed what through the admin API, and when. The store keeps the latest entries, so that
//! every node shows them. The complete record is the audit lines on each node's stderr.

use std::{mem, time::Duration};

use oribi_store::{Store, StoreError, Table};
use parking_lot::Mutex;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;
use tokio::sync::Notify;

const MAX_ENTRIES: usize = 1000;
/// Entries are written together after this pause, so that a change need not wait for a second commit.
const WRITE_DELAY: Duration = Duration::from_millis(500);
/// Old entries are removed whenever this many new ones have been written.
const TRIM_EVERY: usize = 100;
/// The entries are stored under the tenant `/`, an id that no real tenant can have.
const TABLE: Table = Table { tenant: "/", kind: "change" };

#[skip_serializing_none]
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(rename = "Change")]
pub struct Entry {
    /// When the request arrived, in RFC 3339 and UTC.
    pub time: String,
    /// Who made the request. It is absent if the admin API was open.
    pub user: Option<String>,
    /// The tenant of that user.
    pub tenant: String,
    pub peer: String,
    pub request_id: String,
    pub method: String,
    pub path: String,
    /// What the route does, in words.
    pub action: String,
    /// What the request created, or the steps of its install.
    pub details: Vec<String>,
    pub status: u16,
}

#[derive(Default)]
pub struct ChangeLog {
    pending: Mutex<Vec<Entry>>,
    has_pending: Notify,
    /// How many more entries may be written before old ones are removed. The lock also allows only one
    /// writer at a time.
    until_trim: tokio::sync::Mutex<usize>,
}

impl ChangeLog {
    pub fn add(&self, entry: Entry) {
        self.enqueue(vec![entry]);
        self.has_pending.notify_one();
    }

    fn enqueue(&self, entries: Vec<Entry>) {
        let mut pending = self.pending.lock();
        pending.extend(entries);
        let surplus = pending.len().saturating_sub(MAX_ENTRIES);
        pending.drain(..surplus);
    }

    /// Writes new entries to the store in batches. It never returns.
    pub async fn write_regularly(&self, store: &Store) {
        loop {
            self.has_pending.notified().await;
            tokio::time::sleep(WRITE_DELAY).await;
            // What cannot be written now waits for the next change or read.
            let _store_is_down = self.flush(store).await;
        }
    }

    pub async fn flush(&self, store: &Store) -> Result<(), StoreError> {
        let mut until_trim = self.until_trim.lock().await;
        let entries = mem::take(&mut *self.pending.lock());
        if entries.is_empty() {
            return Ok(());
        }
        let must_trim = entries.len() > *until_trim;
        *until_trim = if must_trim { TRIM_EVERY } else { *until_trim - entries.len() };
        // The entries are queued again if the write fails, or if this future is dropped because the
        // gateway stops.
        let entries = scopeguard::guard(entries, |entries| self.enqueue(entries));
        write(store, &entries, must_trim).await?;
        scopeguard::ScopeGuard::into_inner(entries);
        Ok(())
    }

    /// Returns the latest entries, newest first.
    pub async fn read(&self, store: &Store) -> Result<Vec<Entry>, StoreError> {
        self.flush(store).await?;
        let stored = all(&mut store.read_records().await?).await?;
        let entries = stored.iter().rev().filter_map(|(_, body)| serde_json::from_str(body).ok());
        Ok(entries.take(MAX_ENTRIES).collect())
    }
}

async fn write(store: &Store, entries: &[Entry], must_trim: bool) -> Result<(), StoreError> {
    let mut records = store.write_records().await?;
    for entry in entries {
        let key = format!("{} {}", entry.time, &oribi_sandbox::digest(entry.request_id.as_bytes()));
        records.put(TABLE, &key, None, &serde_json::json!(entry).to_string()).await?;
    }
    if must_trim {
        for (key, _) in all(&mut records).await?.iter().rev().skip(MAX_ENTRIES) {
            records.delete(TABLE, key).await?;
        }
    }
    records.commit().await
}

/// The keys and bodies of all stored entries, oldest first.
async fn all(records: &mut oribi_store::Records) -> Result<Vec<(String, String)>, StoreError> {
    let mut all = Vec::<(String, String)>::new();
    loop {
        let page = records.page(TABLE, all.last().map_or("", |(key, _)| key)).await?;
        if page.is_empty() {
            return Ok(all);
        }
        all.extend(page);
    }
}
