//! Numbers in memory that a filter's instances share within one tenant and node. Each function is
//! atomic. A count stays until it expires or is taken, or until the filter is reconfigured. Needs no
//! grant.

use std::time::Duration;

use crate::{
    By, Error, Result, bindings::imports::counts::Sum as RawSum, host::millis, imports::counts,
};

/// A count after an addition.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Sum {
    /// The new value.
    pub value: i64,
    /// The time until it expires, if it ever does.
    pub ttl: Option<Duration>,
}

impl Sum {
    fn from_host(sum: RawSum) -> Self {
        Self { value: sum.value, ttl: sum.ttl_ms.map(Duration::from_millis) }
    }
}

/// Adds to a count. An absent one starts at 0, and only then gets the `ttl`.
///
/// A key may have up to 256 bytes. Adding a new key fails if the filter already has as many keys as its
/// limit `counts` allows.
pub fn add(key: &str, amount: i64, ttl: Option<Duration>) -> Result<Sum> {
    counts::add(key, amount, ttl.map(millis)).map(Sum::from_host).map_err(Error)
}

/// Adds to the count of the current request's client, in one call to the host.
///
/// The count's key is [`Request::client_key`](crate::Request::client_key), as 16 hexadecimal digits in
/// lower case. If there is no request, or it has no such key, nothing is counted and the result is `None`.
pub fn add_for_client(by: &By, amount: i64, ttl: Option<Duration>) -> Result<Option<Sum>> {
    Ok(counts::add_for_client(&by.0, amount, ttl.map(millis)).map_err(Error)?.map(Sum::from_host))
}

/// Removes up to `limit` counts whose keys start with `prefix`, and returns them in key order. The
/// limit may be up to 10,000. If there are more, the host chooses which to return.
pub fn take(prefix: &str, limit: u32) -> Result<Vec<(String, i64)>> {
    counts::take(prefix, limit).map_err(Error)
}
