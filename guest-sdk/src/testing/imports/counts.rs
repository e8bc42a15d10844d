//! The `counts` capability of the in-memory host.

use super::exchange::Handle;
use crate::{
    bindings::imports::{counts::Sum, types::KeySource},
    testing::state::{Call, Result, check_size, limit, live, with},
};

const MAX_TAKEN: u32 = 10_000;

pub fn add(key: &str, amount: i64, ttl_ms: Option<u64>) -> Result<Sum> {
    check_size("a count's key", key.len(), 256)?;
    with(|state| {
        let old = live(&state.counts, key, state.now_ms).copied();
        let (value, expires_ms) = old.unwrap_or((0, state.expiry(ttl_ms)));
        let value = value.saturating_add(amount);
        state.counts.insert(key.into(), (value, expires_ms));
        Ok(Sum { value, ttl_ms: (expires_ms < u64::MAX).then(|| expires_ms - state.now_ms) })
    })
}

pub fn add_for_client(by: &KeySource, amount: i64, ttl_ms: Option<u64>) -> Result<Option<Sum>> {
    let has_request = with(|state| state.call.is_some_and(|call| call != Call::WithoutRequest));
    let client = has_request.then(|| Handle::Request.client_key(by)).flatten();
    client.map(|client| add(&format!("{client:016x}"), amount, ttl_ms)).transpose()
}

pub fn take(prefix: &str, most: u32) -> Result<Vec<(String, i64)>> {
    if most > MAX_TAKEN {
        return Err(limit(format_args!("it may take up to {MAX_TAKEN} counts at once")));
    }
    with(|state| {
        let wanted =
            state.counts.iter().filter(|it| it.0.starts_with(prefix) && it.1.1 > state.now_ms);
        let taken = Vec::from_iter(wanted.take(most as usize).map(|(key, it)| (key.clone(), it.0)));
        taken.iter().for_each(|(key, _)| _ = state.counts.remove(key));
        Ok(taken)
    })
}
