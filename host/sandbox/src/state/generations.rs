//! A map of limited size that keeps the entries which are in use.

use std::{
    borrow::Borrow,
    collections::HashMap,
    hash::{BuildHasher, Hash},
    mem,
};

/// An approximate LRU map with two generations. Entries start young, and reading an old one makes it
/// young again. When the young generation is full it replaces the old one, which drops every entry that
/// was not read in the meantime.
pub(crate) struct Generations<K, V, S> {
    young: Generation<K, V, S>,
    old: Generation<K, V, S>,
}

struct Generation<K, V, S> {
    /// Each value is kept with the bytes that it counts for.
    entries: HashMap<K, (V, usize), S>,
    bytes: usize,
}

impl<K, V, S: Default> Default for Generation<K, V, S> {
    fn default() -> Self {
        Self { entries: HashMap::default(), bytes: 0 }
    }
}

impl<K, V, S: Default> Default for Generations<K, V, S> {
    fn default() -> Self {
        Self { young: Generation::default(), old: Generation::default() }
    }
}

impl<K: Hash + Eq, V, S: BuildHasher + Default> Generations<K, V, S> {
    pub fn bytes(&self) -> usize {
        self.young.bytes + self.old.bytes
    }

    /// Finds an entry that is young already, which needs no change to the map.
    pub fn get_young<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        self.young.entries.get(key).map(|(value, _)| value)
    }

    pub fn get_old<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        self.old.entries.get(key).map(|(value, _)| value)
    }

    /// Finds an entry, and makes it young. The two generations may hold `quota` bytes together.
    pub fn get<Q: Hash + Eq + ?Sized>(&mut self, key: &Q, quota: usize) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        if self.get_young(key).is_none()
            && let Some((key, (value, bytes))) = self.old.entries.remove_entry(key)
        {
            self.old.bytes -= bytes;
            self.insert(key, value, bytes, quota);
        }
        self.get_young(key)
    }

    /// An entry of more than half the quota is not kept.
    pub fn insert(&mut self, key: K, value: V, bytes: usize, quota: usize) {
        self.remove::<K>(&key);
        if bytes > quota / 2 {
            return;
        }
        if self.young.bytes + bytes > quota / 2 {
            self.age();
        }
        self.young.bytes += bytes;
        self.young.entries.insert(key, (value, bytes));
    }

    /// Drops the entries that were not used since the last call, and makes the others old.
    pub fn age(&mut self) {
        self.old = mem::take(&mut self.young);
    }

    pub fn remove<Q: Hash + Eq + ?Sized>(&mut self, key: &Q)
    where
        K: Borrow<Q>,
    {
        for generation in [&mut self.young, &mut self.old] {
            generation.bytes -= generation.entries.remove(key).map_or(0, |(_, bytes)| bytes);
        }
    }

    pub fn remove_if(&mut self, is_unwanted: impl Fn(&K, &V) -> bool) {
        for generation in [&mut self.young, &mut self.old] {
            let removed = generation.entries.extract_if(|key, (value, _)| is_unwanted(key, value));
            generation.bytes -= removed.map(|(_, (_, bytes))| bytes).sum::<usize>();
        }
    }
}
