//! Numbers in memory that a filter's instances share within one tenant and node. Each function is
//! atomic. A count stays until it expires or is taken, or until the filter is reconfigured. Needs no
//! grant.

use std::time::Duration;

use crate::{Error, Result, host::millis, imports::counts};

/// A count after an addition.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Sum {
    /// The new value.
    pub value: i64,
    /// The time until it expires, if it ever does.
    pub ttl: Option<Duration>,
}

/// Adds to a count. An absent one starts at 0, and only then gets the `ttl`.
///
/// A key may have up to 256 bytes. Adding a new key fails if the filter already has as many keys as its
/// limit `counts` allows.
pub fn add(key: &str, amount: i64, ttl: Option<Duration>) -> Result<Sum> {
    let sum = counts::add(key, amount, ttl.map(millis)).map_err(Error)?;
    Ok(Sum { value: sum.value, ttl: sum.ttl_ms.map(Duration::from_millis) })
}

/// Removes up to `limit` counts whose keys start with `prefix`, and returns them in key order. The
/// limit may be up to 10,000. If there are more, the host chooses which to return.
pub fn take(prefix: &str, limit: u32) -> Result<Vec<(String, i64)>> {
    counts::take(prefix, limit).map_err(Error)
}
