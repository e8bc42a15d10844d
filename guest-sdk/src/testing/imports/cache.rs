//! The cache. With one thread, nobody ever waits for a reserved key.

use crate::testing::state::{Result, check_size, limit, live, with};

pub use self::get as get_or_reserve;

const MAX_WANTED: usize = 256;
const MAX_LINE_BYTES: usize = 1024;

pub fn get(key: &str) -> Option<Vec<u8>> {
    with(|state| live(&state.cache, key, state.now_ms).map(|(value, _)| value.clone()))
}

pub fn find_lines(key: &str, wanted: &[String]) -> Result<Option<Vec<u8>>> {
    let Some(value) = get(key) else { return Ok(None) };
    if wanted.len() > MAX_WANTED {
        return Err(limit(format_args!("more lines are wanted than the limit of {MAX_WANTED}")));
    }
    let mut lines = Vec::from_iter(value.split(|byte| *byte == b'\n'));
    if lines.iter().any(|line| line.len() > MAX_LINE_BYTES) {
        return Err(limit(format_args!(
            "a line is longer than the limit of {MAX_LINE_BYTES} bytes"
        )));
    }
    lines.retain(|line| {
        wanted.iter().any(|name| match name.strip_suffix('*') {
            Some(start) => line.starts_with(start.as_bytes()),
            None => *line == name.as_bytes(),
        })
    });
    Ok(Some(lines.join(&b'\n')))
}

pub fn set(key: &str, value: &[u8], ttl_ms: u64) -> Result<()> {
    check_size("a key", key.len(), 16 << 10)?;
    with(|state| state.cache.insert(key.into(), (value.into(), state.expiry(Some(ttl_ms)))));
    Ok(())
}

pub fn remove(key: &str) {
    with(|state| state.cache.remove(key));
}

pub fn remove_prefix(prefix: &str) {
    with(|state| state.cache.retain(|key, _| !key.starts_with(prefix)));
}
