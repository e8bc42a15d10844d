//! The counts that the instances of one filter in one tenant share.

use std::{
    collections::HashMap,
    hash::BuildHasher,
    sync::{
        OnceLock,
        atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
};

use crossbeam_utils::CachePadded;
use foldhash::fast::RandomState;
use parking_lot::Mutex;
use smallvec::SmallVec;

/// The table is sharded so that workers which count under different keys seldom contend for a lock.
const SHARDS: usize = 16;
/// A full table is searched for expired counts at most this often.
const SEARCH_INTERVAL_MS: u64 = 1000;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Count {
    pub value: i64,
    /// This is `u64::MAX` for a count that never expires.
    pub expires_ms: u64,
}

/// A short key, such as a client's, is stored in the table itself, which saves a cache miss on each look-up.
type Key = SmallVec<[u8; 16]>;

/// Clients choose some of the keys, so each shard has std's hasher, which resists chosen collisions.
type Shard = CachePadded<Mutex<HashMap<Key, Count>>>;

pub(crate) struct Counts {
    /// The shards are allocated on first use.
    shards: OnceLock<Box<[Shard; SHARDS]>>,
    shard_hasher: RandomState,
    len: AtomicUsize,
    max_len: usize,
    searched_ms: AtomicU64,
}

impl Counts {
    pub fn new(max_len: usize) -> Self {
        let (shards, shard_hasher, len, searched_ms) = Default::default();
        Self { shards, shard_hasher, len, max_len, searched_ms }
    }

    pub fn len(&self) -> usize {
        self.len.load(Relaxed)
    }

    fn shard(&self, key: &str) -> &Shard {
        &self.shards.get_or_init(Box::default)[self.shard_hasher.hash_one(key) as usize % SHARDS]
    }

    fn all_shards(&self) -> impl Iterator<Item = &Shard> {
        self.shards.get().into_iter().flat_map(|shards| shards.iter())
    }

    pub fn get(&self, key: &str, now_ms: u64) -> Option<Count> {
        self.shard(key)
            .lock()
            .get(key.as_bytes())
            .copied()
            .filter(|count| count.expires_ms > now_ms)
    }

    /// Adds the value of `new` to the key's count, or else starts with `new`. Returns the sum, or
    /// `None` if there is no room for another key.
    pub fn add(&self, key: &str, new: Count, now_ms: u64) -> Option<Count> {
        self.try_add(key, new, now_ms).or_else(|| {
            let is_due =
                |last: u64| (last.abs_diff(now_ms) >= SEARCH_INTERVAL_MS).then_some(now_ms);
            self.searched_ms.fetch_update(Relaxed, Relaxed, is_due).ok()?;
            self.drop_expired(now_ms);
            self.try_add(key, new, now_ms)
        })
    }

    fn try_add(&self, key: &str, new: Count, now_ms: u64) -> Option<Count> {
        let mut shard = self.shard(key).lock();
        if let Some(count) = shard.get_mut(key.as_bytes()) {
            match count.expires_ms > now_ms {
                true => count.value = count.value.saturating_add(new.value),
                false => *count = new,
            }
            return Some(*count);
        }
        self.len
            .fetch_update(Relaxed, Relaxed, |len| (len < self.max_len).then_some(len + 1))
            .ok()?;
        shard.insert(key.as_bytes().into(), new);
        Some(new)
    }

    /// Removes and returns up to `limit` of the counts whose keys start with `prefix`, in key order. A
    /// dry run removes nothing.
    pub fn take(
        &self,
        prefix: &str,
        limit: usize,
        now_ms: u64,
        is_dry_run: bool,
    ) -> Vec<(String, i64)> {
        let mut found = Vec::new();
        for shard in self.all_shards() {
            let (mut shard, start) = (shard.lock(), found.len());
            let wanted = shard
                .iter()
                .filter(|(key, it)| key.starts_with(prefix.as_bytes()) && it.expires_ms > now_ms)
                .map(|(key, it)| (String::from_utf8_lossy(key).into_owned(), it.value));
            found.extend(wanted.take(limit - start));
            if !is_dry_run {
                found[start..].iter().for_each(|(key, _)| _ = shard.remove(key.as_bytes()));
                self.len.fetch_sub(found.len() - start, Relaxed);
            }
        }
        found.sort_unstable();
        found
    }

    pub fn drop_expired(&self, now_ms: u64) {
        for mut shard in self.all_shards().map(|shard| shard.lock()) {
            let before = shard.len();
            shard.retain(|_, count| count.expires_ms > now_ms);
            self.len.fetch_sub(before - shard.len(), Relaxed);
            let room = 2 * shard.len();
            shard.shrink_to(room);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn one_until(expires_ms: u64) -> Count {
        Count { value: 1, expires_ms }
    }

    #[test]
    fn no_addition_is_lost_between_threads_that_add_and_take() {
        let counts = Counts::new(10);
        let take = || counts.take("", 10, 0, false).iter().map(|(_, value)| value).sum::<i64>();
        let add_and_take = || {
            let each = (0..10_000).map(|round| {
                counts.add(["a", "b"][round % 2], one_until(u64::MAX), 0).unwrap();
                if round % 100 == 0 { take() } else { 0 }
            });
            each.sum::<i64>()
        };
        let taken: i64 = std::thread::scope(|scope| {
            [(); 4].map(|()| scope.spawn(add_and_take)).map(|it| it.join().unwrap()).iter().sum()
        });
        assert_eq!((taken + take(), counts.len()), (40_000, 0));
    }

    #[test]
    fn a_full_table_takes_a_new_key_once_another_has_expired() {
        let counts = Counts::new(1);
        assert_eq!(counts.add("a", one_until(5000), 0), Some(one_until(5000)));
        assert_eq!(counts.add("b", one_until(9000), 2000), None);
        assert_eq!(counts.add("a", one_until(9000), 4999).unwrap().value, 2);
        assert_eq!(counts.add("b", one_until(9000), 5000), Some(one_until(9000)));
    }
}
