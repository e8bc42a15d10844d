//! The user accounts that tenant switches have looked up lately.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

/// How long a change that did not pass through the gateway may go unnoticed.
const CACHE_TIME: Duration = Duration::from_secs(60);
const MAX_CACHED: usize = 10_000;

#[derive(Clone)]
pub(crate) struct Account {
    pub is_active: bool,
    pub is_shadow: bool,
    pub original_tenant: Option<String>,
}

impl Account {
    pub fn is_shadow_from(&self, home: &str) -> bool {
        self.is_shadow && self.original_tenant.as_deref() == Some(home)
    }
}

/// The accounts of one tenant. It also remembers that an account does not exist.
#[derive(Default)]
pub struct AccountCache(Mutex<Entries>);

#[derive(Default)]
struct Entries {
    by_id: HashMap<String, (Instant, Option<Account>)>,
    /// Rises with each write to the tenant's users, so that a look-up which raced one is not kept.
    generation: u64,
}

/// The cache has no answer. Pass this to [`AccountCache::insert`] with the result of the look-up.
pub(crate) struct Miss {
    generation: u64,
}

impl AccountCache {
    pub(crate) fn get(&self, id: &str) -> Result<Option<Account>, Miss> {
        let entries = self.0.lock();
        match entries.by_id.get(id) {
            Some((since, account)) if since.elapsed() < CACHE_TIME => Ok(account.clone()),
            _ => Err(Miss { generation: entries.generation }),
        }
    }

    pub(crate) fn insert(&self, miss: Miss, id: &str, account: Option<Account>) {
        let mut entries = self.0.lock();
        if entries.by_id.len() >= MAX_CACHED {
            entries.by_id.clear();
        }
        if entries.generation == miss.generation {
            entries.by_id.insert(id.into(), (Instant::now(), account));
        }
    }

    pub fn forget(&self) {
        let mut entries = self.0.lock();
        *entries = Entries { by_id: HashMap::new(), generation: entries.generation + 1 };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_look_up_that_raced_a_write_is_not_cached() {
        let cache = AccountCache::default();
        let miss = cache.get("1").err().unwrap();
        cache.forget();
        cache.insert(miss, "1", None);

        let miss = cache.get("1").err().expect("the stale result was cached");
        cache.insert(miss, "1", None);
        assert!(matches!(cache.get("1"), Ok(None)));
    }
}
