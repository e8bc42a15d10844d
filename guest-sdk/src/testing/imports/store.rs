//! The store, which here lasts as long as its host.

use crate::testing::state::{Result, State, check_size, invalid, live, with};

const MAX_KEY_BYTES: usize = 1024;
const MAX_PAGE_ENTRIES: u32 = 1000;

/// Checks the grant and the key, and gives `work` the key's entry.
fn open<T>(
    key: &str,
    work: impl FnOnce(&mut State, Option<(Vec<u8>, u64)>) -> Result<T>,
) -> Result<T> {
    with(|state| {
        state.need("store")?;
        check_size("a key", key.len(), MAX_KEY_BYTES)?;
        if key.contains('\0') {
            return Err(invalid("a key holds a NUL"));
        }
        let entry = live(&state.store, key, state.now_ms).cloned();
        work(state, entry)
    })
}

fn set_if(
    key: &str,
    value: &[u8],
    ttl_ms: Option<u64>,
    is_expected: impl FnOnce(Option<&[u8]>) -> bool,
) -> Result<bool> {
    check_size("a value", value.len(), 1 << 20)?;
    open(key, |state, old| {
        let is_set = is_expected(old.as_ref().map(|(value, _)| &value[..]));
        if is_set {
            state.store.insert(key.into(), (value.into(), state.expiry(ttl_ms)));
        }
        Ok(is_set)
    })
}

pub fn get(key: &str) -> Result<Option<Vec<u8>>> {
    open(key, |_, entry| Ok(entry.map(|(value, _)| value)))
}

pub fn set(key: &str, value: &[u8], ttl_ms: Option<u64>) -> Result<()> {
    set_if(key, value, ttl_ms, |_| true).map(drop)
}

pub fn take(key: &str) -> Result<Option<Vec<u8>>> {
    open(key, |state, entry| {
        state.store.remove(key);
        Ok(entry.map(|(value, _)| value))
    })
}

pub fn swap(key: &str, expected: Option<&[u8]>, value: &[u8], ttl_ms: Option<u64>) -> Result<bool> {
    set_if(key, value, ttl_ms, |old| old == expected)
}

pub fn increment(key: &str, amount: i64, ttl_ms: Option<u64>) -> Result<i64> {
    open(key, |state, old| {
        let (text, expires_ms) = old.unwrap_or(("0".into(), state.expiry(ttl_ms)));
        let number = String::from_utf8_lossy(&text).parse::<i64>().ok();
        let sum = number.and_then(|number| number.checked_add(amount));
        let sum = sum.ok_or_else(|| invalid("the entry is no number, or the sum overflows"))?;
        state.store.insert(key.into(), (sum.to_string().into(), expires_ms));
        Ok(sum)
    })
}

pub fn entries(prefix: &str, after: Option<&str>, limit: u32) -> Result<Vec<(String, Vec<u8>)>> {
    open(prefix, |state, _| {
        check_size("a key", after.map_or(0, str::len), MAX_KEY_BYTES)?;
        let page = state.store.iter().filter(|(key, (_, expires_ms))| {
            key.starts_with(prefix) && Some(key.as_str()) > after && *expires_ms > state.now_ms
        });
        let page = page.take(limit.min(MAX_PAGE_ENTRIES) as usize);
        Ok(page.map(|(key, (value, _))| (key.clone(), value.clone())).collect())
    })
}
