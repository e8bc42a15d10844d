//! Memory that a filter's instances share within one tenant and node. Entries may vanish at any
//! time. Needs no grant.

use std::time::Duration;

use crate::{Error, Result, host::millis, imports::cache};

/// The value of a key.
pub fn get(key: &str) -> Option<Vec<u8>> {
    cache::get(key)
}

/// Searches a large value without copying it into the filter.
///
/// The value must be lines that are sorted by their bytes and joined by `\n`. The result is the
/// lines that `wanted` names, in the same form, or `None` if the key is absent. An entry that ends
/// in `*` names every line that starts with what comes before the `*`.
///
/// It fails if more than 256 are wanted, or if it meets a line of over 1,024 bytes.
pub fn find_lines(key: &str, wanted: &[String]) -> Result<Option<Vec<u8>>> {
    cache::find_lines(key, wanted).map_err(Error)
}

/// Keeps a value for at most `ttl`.
pub fn set(key: &str, value: impl AsRef<[u8]>, ttl: Duration) -> Result<()> {
    cache::set(key, value.as_ref(), millis(ttl)).map_err(Error)
}

/// The value of a key, made by `load` if it is absent. Requests that miss at the same time wait
/// for the first, so that they cause one look-up. Errors are not cached.
pub fn get_or_load<E: From<Error>>(
    key: &str,
    ttl: Duration,
    load: impl FnOnce() -> Result<Vec<u8>, E>,
) -> Result<Vec<u8>, E> {
    get_or_load_with_ttl(key, || Ok((load()?, ttl)))
}

/// As [`get_or_load`], for a `load` that also says how long its value may be kept.
pub fn get_or_load_with_ttl<E: From<Error>>(
    key: &str,
    load: impl FnOnce() -> Result<(Vec<u8>, Duration), E>,
) -> Result<Vec<u8>, E> {
    if let Some(value) = cache::get_or_reserve(key) {
        return Ok(value);
    }
    let (value, ttl) = load()?;
    set(key, &value, ttl)?;
    Ok(value)
}

/// Forgets a key, and whatever is being loaded for it.
pub fn remove(key: &str) {
    cache::remove(key);
}

/// Forgets every key that starts with `prefix`.
pub fn remove_prefix(prefix: &str) {
    cache::remove_prefix(prefix);
}
