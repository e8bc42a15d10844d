//! The tokens that one worker has checked or made for one filter in one tenant.
//!
//! Checking and signing are pure functions of their input and the key, so their results can be
//! reused until the key changes. A token's times are kept apart, and compared on every use.

use std::hash::BuildHasher;

use foldhash::fast::RandomState;

use super::generations::Generations;
use crate::tokens::Validity;

/// What an entry costs besides its text.
const ENTRY_OVERHEAD: usize = 96;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Operation {
    /// From a token to its claims.
    Verify,
    /// From claims to their token.
    Sign,
}

#[derive(Default)]
pub(crate) struct TokenCache {
    /// The [`crate::Keys::version`] with which all entries were made.
    key_version: u64,
    /// Entries are found by a keyed hash of their input, so a guess at a token is in practice
    /// never compared with a real one, and the time of a look-up tells nothing about it.
    hasher: RandomState,
    entries: Generations<u64, Entry, RandomState>,
}

struct Entry {
    operation: Operation,
    /// The input and then the output, in one allocation.
    text: Box<str>,
    input_length: usize,
    validity: Validity,
}

/// The key of a look-up, and in `quota`, the most bytes that the cache may hold.
#[derive(Clone, Copy)]
pub(crate) struct Query<'a> {
    pub operation: Operation,
    pub input: &'a str,
    pub key_version: u64,
    pub quota: usize,
}

impl TokenCache {
    pub fn get(&mut self, query: Query) -> Option<(String, Validity)> {
        if self.key_version != query.key_version {
            *self = Self { key_version: query.key_version, ..Self::default() };
        }
        let hash = self.hasher.hash_one((query.operation, query.input));
        let entry = self.entries.get(&hash, query.quota)?;
        let (input, output) = entry.text.split_at_checked(entry.input_length)?;
        (entry.operation == query.operation && input == query.input)
            .then(|| (output.into(), entry.validity))
    }

    /// Keeps the result of a query that [`Self::get`] could not answer.
    pub fn insert(&mut self, query: Query, output: &str, validity: Validity) {
        let Query { operation, input, key_version, quota } = query;
        if self.key_version == key_version {
            let text = [input, output].concat().into_boxed_str();
            let (hash, bytes) =
                (self.hasher.hash_one((operation, input)), text.len() + ENTRY_OVERHEAD);
            let entry = Entry { operation, text, input_length: input.len(), validity };
            self.entries.insert(hash, entry, bytes, quota);
        }
    }

    pub fn bytes(&self) -> usize {
        self.entries.bytes()
    }

    /// Drops the entries that no request has used since this was last called.
    pub fn drop_unused(&mut self) {
        self.entries.age();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const QUERY: Query =
        Query { operation: Operation::Verify, input: "a.b.c", key_version: 0, quota: 4000 };

    fn filled() -> TokenCache {
        let mut cache = TokenCache::default();
        cache.insert(QUERY, "claims", Validity::ALWAYS);
        cache
    }

    #[test]
    fn only_the_same_question_under_the_same_key_gets_the_answer() {
        assert_eq!(filled().get(QUERY).unwrap().0, "claims");
        for other in [
            Query { input: "a.b.", ..QUERY },
            Query { operation: Operation::Sign, ..QUERY },
            Query { key_version: 1, ..QUERY },
        ] {
            assert!(filled().get(other).is_none());
        }
    }

    #[test]
    fn a_result_of_the_former_key_is_not_kept() {
        let (mut cache, under_new_key) = (filled(), Query { key_version: 1, ..QUERY });
        assert!(cache.get(under_new_key).is_none());
        cache.insert(QUERY, "claims", Validity::ALWAYS);
        assert!(cache.get(under_new_key).is_none());
    }

    #[test]
    fn it_stays_within_its_quota_and_forgets_what_is_not_used() {
        let mut cache = filled();
        for number in 0..1000 {
            cache.insert(Query { input: &number.to_string(), ..QUERY }, "x", Validity::ALWAYS);
            assert!(cache.get(QUERY).is_some() && cache.bytes() <= QUERY.quota);
        }
        cache.drop_unused();
        cache.drop_unused();
        assert_eq!(cache.bytes(), 0);
    }
}
