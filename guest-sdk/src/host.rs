//! Logs, the clock, randomness and metrics.

use std::{fmt::Display, time::Duration};

pub use crate::bindings::imports::logging::Level;
use crate::{Error, Result, imports};

/// Writes a line to the gateway's log. So do `println!` and `eprintln!`.
pub fn log(level: Level, message: impl Display) {
    imports::logging::write(level, &message.to_string());
}

/// Writes the request's line on the gateway's stdout. Only once, from the `log` hook, with
/// [`Grant::AccessLog`](crate::Grant::AccessLog).
pub fn access_log(line: &str) -> Result<()> {
    imports::access_log::write(line).map_err(Error)
}

/// Where the gateway is reached: its `--url`, with no slash at the end.
pub fn url() -> String {
    imports::config::gateway_url()
}

/// The time since 1970.
pub fn now() -> Duration {
    Duration::from_millis(imports::clock::now_ms())
}

/// Random bytes fit for secrets.
pub fn random<const N: usize>() -> Result<[u8; N]> {
    Ok(imports::random::bytes(N.try_into()?).map_err(Error)?.as_slice().try_into()?)
}

/// Adds to a counter, whose name consists of `a-z`, `0-9` and `_`.
pub fn count(name: &str, amount: u64) -> Result<()> {
    imports::metrics::count(name, amount).map_err(Error)
}

/// Sets a gauge. Its name follows the rule of [`count`], and the value must be finite.
pub fn set_gauge(name: &str, value: f64) -> Result<()> {
    imports::metrics::set_gauge(name, value).map_err(Error)
}

/// Adds a value to a histogram, whose name follows the rule of [`count`]. `bounds` are the upper ends of
/// its buckets: up to 32, in rising order, and the same in every call.
pub fn observe(name: &str, value: f64, bounds: &[f64]) -> Result<()> {
    imports::metrics::observe(name, value, bounds).map_err(Error)
}

pub(crate) fn millis(duration: Duration) -> u64 {
    duration.as_millis().try_into().unwrap_or(u64::MAX)
}
