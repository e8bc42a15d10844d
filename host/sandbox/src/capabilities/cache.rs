//! The cache that the instances of one filter in one tenant share.

use super::{MAX_KEY_BYTES, check_size};
use crate::{
    Error,
    bindings::imports,
    state::{
        HostState,
        cache::{Lookup, Source},
        sorted_lines,
    },
};

const MAX_RESERVATIONS: usize = 16;

fn evict(state: &mut HostState, key: String, is_prefix: bool) {
    if state.exchange.is_dry_run() {
        return;
    }
    state.context.cache.evict(&key, is_prefix);
    // A shadow filter has its own cache, so its evictions must not reach the live filter on other
    // nodes.
    if state.replay().is_none() {
        state.context.evict_on_peers(key, is_prefix);
    }
}

/// Reads a key without reserving it. The count of removals is noted, so that a later `set` in the same
/// call can tell whether its value may be stale.
fn get_unreserved(state: &mut HostState, key: String) -> Option<Vec<u8>> {
    state.call.removals_at_miss.get_or_insert(state.context.cache.removals());
    state.context.cache.get(&key, state.context.now_ms())
}

impl imports::cache::Host for HostState {
    fn get(&mut self, key: String) -> Option<Vec<u8>> {
        self.context.cache.get(&key, self.context.now_ms())
    }

    async fn get_or_reserve(&mut self, key: String) -> Option<Vec<u8>> {
        if self.exchange.is_dry_run()
            || key.len() > MAX_KEY_BYTES
            || self.call.reserved_keys.len() >= MAX_RESERVATIONS
        {
            return get_unreserved(self, key);
        }
        let chain = self.exchange.id.split(';').next().unwrap_or_default();
        match self.context.cache.get_or_reserve(&key, chain, self.context.now_ms()) {
            Lookup::Hit(value) => Some(value),
            Lookup::HeldByOwnChain(_) if !self.exchange.starts_chain => get_unreserved(self, key),
            Lookup::Reserved => {
                self.call.reserved_keys.push(key);
                None
            }
            // If the call that holds the reservation fails, every waiter does its own look-up. Queueing
            // them for the next reservation would multiply the delay.
            Lookup::Wait(mut done) | Lookup::HeldByOwnChain(mut done) => {
                // The wait is bounded, since waiters hold instances that the look-up may need.
                let _gave_up =
                    tokio::time::timeout(self.context.limits.time() / 4, done.changed()).await;
                get_unreserved(self, key)
            }
        }
    }

    fn find_lines(&mut self, key: String, wanted: Vec<String>) -> Result<Option<Vec<u8>>, Error> {
        let find = |lines: &[u8]| sorted_lines::find(lines, &wanted);
        self.context.cache.with_value(&key, self.context.now_ms(), find).transpose()
    }

    fn set(&mut self, key: String, value: Vec<u8>, ttl_ms: u64) -> Result<(), Error> {
        check_size("a key", key.len(), MAX_KEY_BYTES)?;
        if !self.context.cache.fits(&key, &value) {
            let quota = self.context.limits.cache_mb;
            return Err(Error::limit(format_args!(
                "an entry is larger than half the cache's limit of {quota} MiB (cacheMb)"
            )));
        }
        if self.exchange.is_dry_run() {
            return Ok(());
        }
        let is_holder =
            self.call.reserved_keys.extract_if(.., |reserved| *reserved == key).count() > 0;
        let source = match self.call.removals_at_miss {
            _ if is_holder => Source::Reservation,
            Some(removals) => Source::MissAt(removals),
            None => Source::Fresh,
        };
        self.context.cache.set(key, value, self.context.now_ms().saturating_add(ttl_ms), source);
        Ok(())
    }

    fn remove(&mut self, key: String) {
        evict(self, key, false);
    }

    fn remove_prefix(&mut self, prefix: String) {
        evict(self, prefix, true);
    }
}
