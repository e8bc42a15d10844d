//! Durable state, kept for one tenant across the filter's versions. Each function is atomic. With
//! no `ttl` an entry never expires. Needs [`Grant::Store`](crate::Grant::Store).

use std::time::Duration;

use crate::{Error, Result, host::millis, imports::store};

/// The value of a key.
pub fn get(key: &str) -> Result<Option<Vec<u8>>> {
    store::get(key).map_err(Error)
}

/// Replaces the value of a key.
pub fn set(key: &str, value: impl AsRef<[u8]>, ttl: Option<Duration>) -> Result<()> {
    store::set(key, value.as_ref(), ttl.map(millis)).map_err(Error)
}

/// Removes a key, and returns what it held.
pub fn take(key: &str) -> Result<Option<Vec<u8>>> {
    store::take(key).map_err(Error)
}

/// Sets a key only if it holds `expected` (`None`: is absent). Returns whether it did.
pub fn swap(
    key: &str,
    expected: Option<&[u8]>,
    value: impl AsRef<[u8]>,
    ttl: Option<Duration>,
) -> Result<bool> {
    store::swap(key, expected, value.as_ref(), ttl.map(millis)).map_err(Error)
}

/// Adds to a number, and returns the sum. An absent key starts at 0, and only then gets the `ttl`.
pub fn increment(key: &str, amount: i64, ttl: Option<Duration>) -> Result<i64> {
    store::increment(key, amount, ttl.map(millis)).map_err(Error)
}

/// Up to `limit` entries whose keys start with `prefix` and follow `after`, in key order. A page
/// may be cut short by size: only an empty one is the last.
pub fn entries(prefix: &str, after: Option<&str>, limit: u32) -> Result<Vec<(String, Vec<u8>)>> {
    store::entries(prefix, after, limit).map_err(Error)
}
