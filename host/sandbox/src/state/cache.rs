//! A filter's cache: expiring entries under a quota, and one look-up for many misses.

use std::{collections::HashMap, mem};

use parking_lot::Mutex;
use tokio::sync::watch;

/// Counted against the quota for each entry, so that empty ones are not free.
const ENTRY_OVERHEAD: usize = 96;

pub(crate) struct Cache {
    /// Each of the two generations may fill half of the quota.
    generation_bytes: usize,
    state: Mutex<State>,
}

/// Entries start young, and a read makes an old one young again. When the young generation is
/// full it becomes the old one, and what was not read meanwhile goes.
#[derive(Default)]
struct State {
    young: Generation,
    old: Generation,
    reserved: HashMap<String, Reserved>,
    removals: u64,
}

#[derive(Default)]
struct Generation {
    entries: HashMap<String, Entry>,
    size: usize,
}

struct Entry {
    value: Vec<u8>,
    expires_ms: u64,
}

struct Reserved {
    chain: String,
    /// The key was removed during the look-up, whose result may therefore be stale.
    is_void: bool,
    /// Dropping it wakes the waiters.
    done: watch::Sender<()>,
}

pub(crate) enum Lookup {
    Hit(Vec<u8>),
    /// The caller must [`Cache::release`] the key.
    Reserved,
    /// A parent of this very request holds the key, so waiting would never end.
    HeldByOwnChain,
    Wait(watch::Receiver<()>),
}

/// How a value came about, which says whether a removal since may have outdated it.
pub(crate) enum Source {
    Fresh,
    Reservation,
    /// A look-up with no reservation, begun at this count of removals.
    MissAt(u64),
}

fn size_of_entry(key: &str, value: &[u8]) -> usize {
    key.len() + value.len() + ENTRY_OVERHEAD
}

impl Generation {
    fn remove(&mut self, key: &str) -> Option<(String, Entry)> {
        let (key, entry) = self.entries.remove_entry(key)?;
        self.size -= size_of_entry(&key, &entry.value);
        Some((key, entry))
    }

    fn remove_if(&mut self, is_unwanted: impl Fn(&str, &Entry) -> bool) {
        let removed = self.entries.extract_if(|key, entry| is_unwanted(key, entry));
        self.size -= removed.map(|(key, entry)| size_of_entry(&key, &entry.value)).sum::<usize>();
    }
}

impl State {
    fn get(&mut self, key: &str, now_ms: u64, generation_bytes: usize) -> Option<Vec<u8>> {
        if let Some(entry) = self.young.entries.get(key) {
            return (entry.expires_ms > now_ms).then(|| entry.value.clone());
        }
        let (key, entry) = self.old.remove(key).filter(|(_, entry)| entry.expires_ms > now_ms)?;
        let value = entry.value.clone();
        self.insert(key, entry, generation_bytes);
        Some(value)
    }

    fn insert(&mut self, key: String, entry: Entry, generation_bytes: usize) {
        self.remove(&key);
        let size = size_of_entry(&key, &entry.value);
        if self.young.size + size > generation_bytes {
            self.old = mem::take(&mut self.young);
        }
        self.young.size += size;
        self.young.entries.insert(key, entry);
    }

    fn remove(&mut self, key: &str) {
        self.young.remove(key);
        self.old.remove(key);
    }

    fn remove_if(&mut self, is_unwanted: impl Fn(&str, &Entry) -> bool) {
        self.young.remove_if(&is_unwanted);
        self.old.remove_if(&is_unwanted);
    }
}

impl Cache {
    pub fn new(quota_bytes: usize) -> Self {
        Self { generation_bytes: quota_bytes / 2, state: Mutex::default() }
    }

    pub fn size(&self) -> usize {
        let state = self.state.lock();
        state.young.size + state.old.size
    }

    pub fn fits(&self, key: &str, value: &[u8]) -> bool {
        size_of_entry(key, value) <= self.generation_bytes
    }

    pub fn get(&self, key: &str, now_ms: u64) -> Option<Vec<u8>> {
        self.state.lock().get(key, now_ms, self.generation_bytes)
    }

    /// `chain` names the client request that all of this request's ancestors stem from.
    pub fn get_or_reserve(&self, key: &str, chain: &str, now_ms: u64) -> Lookup {
        let mut state = self.state.lock();
        if let Some(value) = state.get(key, now_ms, self.generation_bytes) {
            return Lookup::Hit(value);
        }
        match state.reserved.get(key) {
            Some(reserved) if reserved.chain == chain => Lookup::HeldByOwnChain,
            Some(reserved) => Lookup::Wait(reserved.done.subscribe()),
            None => {
                let reserved =
                    Reserved { chain: chain.into(), is_void: false, done: watch::Sender::new(()) };
                state.reserved.insert(key.into(), reserved);
                Lookup::Reserved
            }
        }
    }

    /// A count that changes with every removal.
    pub fn removals(&self) -> u64 {
        self.state.lock().removals
    }

    pub fn release(&self, key: &str) {
        self.state.lock().reserved.remove(key);
    }

    pub fn set(&self, key: String, value: Vec<u8>, expires_ms: u64, source: Source) {
        let mut state = self.state.lock();
        let may_be_stale = match source {
            Source::Fresh => false,
            Source::Reservation => {
                state.reserved.remove(&key).is_some_and(|reserved| reserved.is_void)
            }
            Source::MissAt(removals) => removals != state.removals,
        };
        if !may_be_stale {
            state.insert(key, Entry { value, expires_ms }, self.generation_bytes);
        }
    }

    pub fn drop_expired(&self, now_ms: u64) {
        self.state.lock().remove_if(|_, entry| entry.expires_ms <= now_ms);
    }

    pub fn evict(&self, key: &str, is_prefix: bool) {
        if is_prefix { self.remove_prefix(key) } else { self.remove(key) }
    }

    fn remove(&self, key: &str) {
        let mut state = self.state.lock();
        state.removals += 1;
        state.remove(key);
        if let Some(reserved) = state.reserved.get_mut(key) {
            reserved.is_void = true;
        }
    }

    fn remove_prefix(&self, prefix: &str) {
        let mut state = self.state.lock();
        state.removals += 1;
        state.remove_if(|key, _| key.starts_with(prefix));
        for (_, reserved) in state.reserved.iter_mut().filter(|(key, _)| key.starts_with(prefix)) {
            reserved.is_void = true;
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
        assert!(matches!(cache.get_or_reserve("user", "a", 0), Lookup::HeldByOwnChain));
        assert!(matches!(cache.get_or_reserve("user", "b", 0), Lookup::Wait(_)));
        cache.remove_prefix("us");
        cache.set("user".into(), vec![1], 9, Source::Reservation);
        assert!(matches!(cache.get_or_reserve("user", "b", 0), Lookup::Reserved));
    }
}
