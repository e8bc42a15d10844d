//! The `store` import: a persistent key-value store for each filter in each tenant.

use std::{collections::BTreeMap, sync::atomic::Ordering::Relaxed};

use oribi_catalog::Grant;
use oribi_store::{Entry, Scope, Store, StoreError, Update};

use super::check_size;
use crate::{Error, Level, bindings::imports, state::HostState};

const MAX_KEY_BYTES: usize = 1024;
const MAX_VALUE_BYTES: usize = 1 << 20;
const MAX_PAGE_ENTRIES: u32 = 1000;
/// A call that touches more entries than this is not compared with its shadow.
const MAX_JOURNAL_ENTRIES: usize = 64;

/// Adds to an entry that holds a decimal number. A missing entry counts as 0.
fn add(entry: Option<&Entry>, amount: i64) -> Option<i64> {
    entry
        .map_or(Some(0_i64), |entry| str::from_utf8(&entry.value).ok()?.parse().ok())?
        .checked_add(amount)
}

/// Checks the grant and the key. Returns the store, the filter's scope in it, and the time in ms.
fn open_store(state: &HostState, key: &str) -> Result<(Store, Scope, i64), Error> {
    let owner = state.context.granted(&Grant::Store)?;
    if state.context.is_store_closed.load(Relaxed) {
        return Err(Error::unavailable("its store has been purged"));
    }
    check_size("a key", key.len(), MAX_KEY_BYTES)?;
    if key.contains('\0') {
        return Err(Error::invalid("a key holds a NUL"));
    }
    Ok((owner.services.store.clone(), state.context.store_scope(owner), expiry(state, Some(0))))
}

fn expiry(state: &HostState, ttl_ms: Option<u64>) -> i64 {
    ttl_ms
        .and_then(|ttl| state.context.now_ms().saturating_add(ttl).try_into().ok())
        .unwrap_or(i64::MAX)
}

fn new_entry(state: &HostState, value: Vec<u8>, ttl_ms: Option<u64>) -> Result<Entry, Error> {
    check_size("a value", value.len(), MAX_VALUE_BYTES)?;
    Ok(Entry { value, expires_ms: expiry(state, ttl_ms) })
}

fn store_error(state: &HostState, error: StoreError) -> Error {
    if let StoreError::Quota(_) = error {
        return Error::limit(format_args!(
            "its store is full, at the limit of {} MiB (storeMb)",
            state.context.limits.store_mb
        ));
    }
    if let StoreError::BadKey = error {
        return Error::invalid(error);
    }
    state.context.log(Level::Error, &error.to_string());
    Error::unavailable("the store failed")
}

fn journal_entry(state: &mut HostState, key: &str, entry: &Option<Entry>) {
    let Some(journal) = state.call.journal.as_deref_mut() else { return };
    if journal.entries.len() >= MAX_JOURNAL_ENTRIES {
        journal.is_inconclusive = true;
    } else if journal.is_replay || !journal.entries.contains_key(key) {
        journal.entries.insert(key.into(), entry.clone());
    }
}

async fn read_entry(state: &mut HostState, key: &str) -> Result<Option<Entry>, Error> {
    let (store, scope, now) = open_store(state, key)?;
    if let Some(entry) = state.replay().and_then(|journal| journal.entries.get(key)) {
        return Ok(entry.clone());
    }
    let entry = store.entry(&scope, key, now).await.map_err(|error| store_error(state, error))?;
    journal_entry(state, key, &entry);
    Ok(entry)
}

/// Applies `decide` to an entry and returns the old entry. In a shadow call or a dry run, the write
/// goes to the journal and not to the store.
async fn update_entry(
    state: &mut HostState,
    key: String,
    decide: impl FnOnce(Option<&Entry>) -> Update + Send + 'static,
) -> Result<Option<Entry>, Error> {
    if state.replay().is_some() {
        let old = read_entry(state, &key).await?;
        match decide(old.as_ref()) {
            Update::Keep => {}
            Update::Set(entry) => journal_entry(state, &key, &Some(entry)),
            Update::Delete => journal_entry(state, &key, &None),
        }
        return Ok(old);
    }
    let (store, scope, now) = open_store(state, &key)?;
    let old = store
        .update_entry(&scope, key.clone(), now, decide)
        .await
        .map_err(|error| store_error(state, error))?;
    journal_entry(state, &key, &old);
    Ok(old)
}

impl imports::store::Host for HostState {
    async fn get(&mut self, key: String) -> Result<Option<Vec<u8>>, Error> {
        Ok(read_entry(self, &key).await?.map(|entry| entry.value))
    }

    async fn set(&mut self, key: String, value: Vec<u8>, ttl_ms: Option<u64>) -> Result<(), Error> {
        let entry = new_entry(self, value, ttl_ms)?;
        update_entry(self, key, |_| Update::Set(entry)).await.map(drop)
    }

    async fn take(&mut self, key: String) -> Result<Option<Vec<u8>>, Error> {
        Ok(update_entry(self, key, |_| Update::Delete).await?.map(|entry| entry.value))
    }

    async fn swap(
        &mut self,
        key: String,
        expected: Option<Vec<u8>>,
        value: Vec<u8>,
        ttl_ms: Option<u64>,
    ) -> Result<bool, Error> {
        let (entry, wanted) = (new_entry(self, value, ttl_ms)?, expected.clone());
        let decide = move |old: Option<&Entry>| {
            if old.map(|old| &old.value) == wanted.as_ref() {
                Update::Set(entry)
            } else {
                Update::Keep
            }
        };
        Ok(update_entry(self, key, decide).await?.map(|old| old.value) == expected)
    }

    async fn increment(
        &mut self,
        key: String,
        amount: i64,
        ttl_ms: Option<u64>,
    ) -> Result<i64, Error> {
        let first_expiry = expiry(self, ttl_ms);
        let decide = move |old: Option<&Entry>| match add(old, amount) {
            Some(sum) => Update::Set(Entry {
                value: sum.to_string().into(),
                expires_ms: old.map_or(first_expiry, |old| old.expires_ms),
            }),
            None => Update::Keep,
        };
        let old = update_entry(self, key, decide).await?;
        add(old.as_ref(), amount)
            .ok_or_else(|| Error::invalid("the entry is no number, or the sum overflows"))
    }

    async fn entries(
        &mut self,
        prefix: String,
        after: Option<String>,
        limit: u32,
    ) -> Result<Vec<(String, Vec<u8>)>, Error> {
        let (store, scope, now) = open_store(self, &prefix)?;
        check_size("a key", after.as_ref().map_or(0, String::len), MAX_KEY_BYTES)?;
        let limit = limit.min(MAX_PAGE_ENTRIES);
        let page = store
            .entries(&scope, &prefix, after.as_deref(), limit, now)
            .await
            .map_err(|error| store_error(self, error))?;
        let Some(journal) = self.replay() else { return Ok(page) };

        let mut page = BTreeMap::from_iter(page);
        let is_listed = |key: &String| {
            key.starts_with(&prefix) && after.as_ref().is_none_or(|after| key > after)
        };
        for (key, entry) in journal.entries.iter().filter(|(key, _)| is_listed(key)) {
            match entry {
                Some(entry) => page.insert(key.clone(), entry.value.clone()),
                None => page.remove(key),
            };
        }
        Ok(page.into_iter().take(limit as usize).collect())
    }
}
