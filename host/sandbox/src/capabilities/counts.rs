//! The `counts` import: counters that are kept in memory. A dry run reads them and changes none.

use super::{check_size, client};
use crate::{
    Error,
    bindings::imports::{
        counts::{Host, Sum},
        types::KeySource,
    },
    state::{Count, HostState},
};

const MAX_KEY_BYTES: usize = 256;
const MAX_TAKEN: u32 = 10_000;

impl Host for HostState {
    fn add(&mut self, key: String, amount: i64, ttl_ms: Option<u64>) -> Result<Sum, Error> {
        check_size("a count's key", key.len(), MAX_KEY_BYTES)?;
        add(self, &key, amount, ttl_ms)
    }

    fn add_for_client(
        &mut self,
        by: KeySource,
        amount: i64,
        ttl_ms: Option<u64>,
    ) -> Result<Option<Sum>, Error> {
        let Some(client) = self.call.hook.and_then(|_| client::key(self, by)) else {
            return Ok(None);
        };
        // This is much quicker than `format!`, and runs for every request.
        let mut digits = [0; 16];
        hex::encode_to_slice(client.to_be_bytes(), &mut digits).map_err(Error::invalid)?;
        add(self, str::from_utf8(&digits).map_err(Error::invalid)?, amount, ttl_ms).map(Some)
    }

    fn take(&mut self, prefix: String, limit: u32) -> Result<Vec<(String, i64)>, Error> {
        if limit > MAX_TAKEN {
            return Err(Error::limit(format_args!("it may take up to {MAX_TAKEN} counts at once")));
        }
        let (now_ms, is_dry_run) = (self.context.now_ms(), self.exchange.is_dry_run());
        Ok(self.context.counts.take(&prefix, limit as usize, now_ms, is_dry_run))
    }
}

fn add(state: &HostState, key: &str, amount: i64, ttl_ms: Option<u64>) -> Result<Sum, Error> {
    let (counts, now_ms) = (&state.context.counts, state.context.now_ms());
    let new =
        Count { value: amount, expires_ms: now_ms.saturating_add(ttl_ms.unwrap_or(u64::MAX)) };
    let count = if state.exchange.is_dry_run() {
        let added = |old: Count| Count { value: old.value.saturating_add(amount), ..old };
        counts.get(key, now_ms).map_or(new, added)
    } else {
        counts.add(key, new, now_ms).ok_or_else(|| {
            let limit = state.context.limits.counts;
            Error::limit(format_args!("it has more counts than the limit of {limit} (counts)"))
        })?
    };
    let ttl_ms = (count.expires_ms < u64::MAX).then(|| count.expires_ms.saturating_sub(now_ms));
    Ok(Sum { value: count.value, ttl_ms })
}
