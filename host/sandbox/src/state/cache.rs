//! A filter's cache. Entries expire and have a quota. Concurrent misses on a key are coalesced: one
//! call reserves the key and looks its value up, while the others wait.

use std::{
    collections::HashMap,
    hash::RandomState,
    sync::{OnceLock, PoisonError},
};

use crossbeam_utils::sync::{ShardedLock, ShardedLockReadGuard, ShardedLockWriteGuard};
use tokio::sync::watch;

use super::generations::Generations;

/// Counted against the quota for each entry, so that empty ones are not free.
const ENTRY_OVERHEAD: usize = 96;

pub(crate) struct Cache {
    quota_bytes: usize,
    /// A reader locks only its own thread's shard, so cache hits on different workers do not contend.
    /// The shards take a kilobyte, so they are made only for a filter that uses its cache.
    state: OnceLock<Box<ShardedLock<State>>>,
}

#[derive(Default)]
struct State {
    /// Filters choose the keys, so these have std's hasher, which resists chosen collisions.
    entries: Generations<String, Entry, RandomState>,
    reserved: HashMap<String, Reserved>,
    removals: u64,
}

struct Entry {
    value: Vec<u8>,
    expires_ms: u64,
}

struct Reserved {
    chain: String,
    /// The key was removed during the look-up, whose result may therefore be stale.
    is_invalidated: bool,
    /// Dropping it wakes the waiters.
    done: watch::Sender<()>,
}

pub(crate) enum Lookup {
    Hit(Vec<u8>),
    /// The caller must [`Cache::release`] the key.
    Reserved,
    /// A parent of this very request holds the key, so waiting would never end.
    HeldByOwnChain(watch::Receiver<()>),
    Wait(watch::Receiver<()>),
}

/// Where a value came from. This decides whether a removal in the meantime may have made it stale.
pub(crate) enum Source {
    Fresh,
    Reservation,
    /// A look-up with no reservation, begun at this count of removals.
    MissAt(u64),
}

fn size_of_entry(key: &str, value: &[u8]) -> usize {
    key.len() + value.len() + ENTRY_OVERHEAD
}

impl Entry {
    fn value_at(&self, now_ms: u64) -> Option<&[u8]> {
        (self.expires_ms > now_ms).then_some(&self.value)
    }
}

impl Cache {
    pub fn new(quota_bytes: usize) -> Self {
        Self { quota_bytes, state: OnceLock::new() }
    }

    fn read(&self) -> ShardedLockReadGuard<'_, State> {
        self.state.get_or_init(Box::default).read().unwrap_or_else(PoisonError::into_inner)
    }

    fn write(&self) -> ShardedLockWriteGuard<'_, State> {
        self.state.get_or_init(Box::default).write().unwrap_or_else(PoisonError::into_inner)
    }

    fn is_used(&self) -> bool {
        self.state.get().is_some()
    }

    pub fn size(&self) -> usize {
        if self.is_used() { self.read().entries.bytes() } else { 0 }
    }

    pub fn fits(&self, key: &str, value: &[u8]) -> bool {
        size_of_entry(key, value) <= self.quota_bytes / 2
    }

    pub fn get(&self, key: &str, now_ms: u64) -> Option<Vec<u8>> {
        self.with_value(key, now_ms, <[u8]>::to_vec)
    }

    /// Passes a value to `look` without copying it.
    pub fn with_value<T>(
        &self,
        key: &str,
        now_ms: u64,
        look: impl FnOnce(&[u8]) -> T,
    ) -> Option<T> {
        let state = self.read();
        if let Some(entry) = state.entries.get_young(key) {
            return entry.value_at(now_ms).map(look);
        }
        // An expired entry must not become young, since that could push live ones out.
        state.entries.get_old(key)?.value_at(now_ms)?;
        drop(state);
        self.write().entries.get(key, self.quota_bytes)?.value_at(now_ms).map(look)
    }

    /// Returns the value, or else reserves the key unless another call has. `chain` is the id of the
    /// client request at the root of this request's call chain.
    pub fn get_or_reserve(&self, key: &str, chain: &str, now_ms: u64) -> Lookup {
        if let Some(value) = self.get(key, now_ms) {
            return Lookup::Hit(value);
        }
        // Another call may have set the key between the two locks.
        let mut state = self.write();
        if let Some(value) = state.entries.get_young(key).and_then(|entry| entry.value_at(now_ms)) {
            return Lookup::Hit(value.into());
        }
        match state.reserved.get(key) {
            Some(reserved) if reserved.chain == chain => {
                Lookup::HeldByOwnChain(reserved.done.subscribe())
            }
            Some(reserved) => Lookup::Wait(reserved.done.subscribe()),
            None => {
                let reserved = Reserved {
                    chain: chain.into(),
                    is_invalidated: false,
                    done: watch::Sender::new(()),
                };
                state.reserved.insert(key.into(), reserved);
                Lookup::Reserved
            }
        }
    }

    /// A count that changes with every removal.
    pub fn removals(&self) -> u64 {
        self.read().removals
    }

    pub fn release(&self, key: &str) {
        self.write().reserved.remove(key);
    }

    pub fn set(&self, key: String, value: Vec<u8>, expires_ms: u64, source: Source) {
        let mut state = self.write();
        let may_be_stale = match source {
            Source::Fresh => false,
            Source::Reservation => {
                state.reserved.remove(&key).is_some_and(|reserved| reserved.is_invalidated)
            }
            Source::MissAt(removals) => removals != state.removals,
        };
        if !may_be_stale {
            let bytes = size_of_entry(&key, &value);
            state.entries.insert(key, Entry { value, expires_ms }, bytes, self.quota_bytes);
        }
    }

    pub fn drop_expired(&self, now_ms: u64) {
        if self.is_used() {
            self.write().entries.remove_if(|_, entry| entry.expires_ms <= now_ms);
        }
    }

    pub fn evict(&self, key: &str, is_prefix: bool) {
        if is_prefix { self.remove_prefix(key) } else { self.remove(key) }
    }

    fn remove(&self, key: &str) {
        let mut state = self.write();
        state.removals += 1;
        state.entries.remove(key);
        if let Some(reserved) = state.reserved.get_mut(key) {
            reserved.is_invalidated = true;
        }
    }

    fn remove_prefix(&self, prefix: &str) {
        let mut state = self.write();
        state.removals += 1;
        state.entries.remove_if(|key, _| key.starts_with(prefix));
        for (_, reserved) in state.reserved.iter_mut().filter(|(key, _)| key.starts_with(prefix)) {
            reserved.is_invalidated = true;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_cache_keeps_what_is_read() {
        let cache = Cache::new(4000);
        cache.set("read".into(), vec![1], 9, Source::Fresh);
        for number in 0..100 {
            cache.set(number.to_string(), vec![0; 400], 9, Source::Fresh);
            assert_eq!(cache.get("read", 0), Some(vec![1]));
            assert!(cache.size() <= 4000);
        }
        assert_eq!(cache.get("0", 0), None);
        assert_eq!(cache.get("read", 9), None);
    }

    #[test]
    fn expired_entries_give_their_memory_back() {
        let cache = Cache::new(4000);
        for key in ["old", "young"] {
            cache.set(key.into(), vec![0; 1500], 5, Source::Fresh);
        }
        cache.set("live".into(), vec![1], 6, Source::Fresh);
        cache.drop_expired(5);
        assert_eq!(cache.size(), size_of_entry("live", &[1]));
    }

    #[test]
    fn a_removal_during_a_look_up_voids_its_result() {
        let cache = Cache::new(4000);
        assert!(matches!(cache.get_or_reserve("user", "a", 0), Lookup::Reserved));
        assert!(matches!(cache.get_or_reserve("user", "a", 0), Lookup::HeldByOwnChain(_)));
        assert!(matches!(cache.get_or_reserve("user", "b", 0), Lookup::Wait(_)));
        cache.remove_prefix("us");
        cache.set("user".into(), vec![1], 9, Source::Reservation);
        assert!(matches!(cache.get_or_reserve("user", "b", 0), Lookup::Reserved));
    }
}
