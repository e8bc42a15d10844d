//! Keeps a caller's permissions in the store when there are too many for a token. FOLIO's modules
//! refuse a request with more than 8,192 bytes of headers.

use std::time::Duration;

use oribi_sdk::prelude::*;
use sha2::{Digest, Sha256};

use crate::permissions;

/// In a token, a list of this size takes about a third of a module's limit for headers.
const MAX_INLINE_BYTES: usize = 2000;
/// Tokens that expire within the same hour share an entry.
const HOUR: u64 = 3600;

fn key(reference: &str) -> String {
    format!("list/{reference}")
}

/// Stores a list that is too long for a token which expires at `exp`, and returns its reference.
/// Returns `None` for a short list, and also if the store fails, since a long token may still work.
pub fn store_if_long(names: &[String], exp: Option<u64>) -> Option<String> {
    if names.iter().map(|name| name.len() + r#""","#.len()).sum::<usize>() <= MAX_INLINE_BYTES {
        return None;
    }
    let (lines, end) =
        (permissions::join(names), (exp? / HOUR).saturating_add(1).saturating_mul(HOUR));
    let reference = format!("{:x}-{end}", Sha256::digest(&lines));
    let life = Duration::from_secs(end.saturating_sub(host::now().as_secs()) + 1);
    let save = || store::set(&key(&reference), &lines, Some(life)).map(|()| lines.clone());
    cache::get_or_load(&key(&reference), life, save).ok().map(|_| reference)
}

/// The list that a token refers to. It is absent only if the filter's store was purged.
pub fn load(reference: &str) -> Result<Option<Vec<String>>> {
    let key = key(reference);
    let lines = match cache::get(&key) {
        Some(lines) => lines,
        None => {
            let Some(lines) = store::get(&key)? else { return Ok(None) };
            cache::set(&key, &lines, Duration::from_secs(HOUR))?;
            lines
        }
    };
    Ok(Some(permissions::split(&lines).map(Into::into).collect()))
}
