//! Keys in the store. A key is `oribi_<id>_<secret>`, and only its hash is kept.

use std::time::Duration;

use oribi_sdk::prelude::*;
use sha2::{Digest, Sha256};

pub const PREFIX: &str = "oribi_";
/// A caller who uses a key has a subject that starts with this.
pub const SUBJECT_PREFIX: &str = "api-key:";
const ID_BYTES: usize = 8;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Key {
    pub id: String,
    pub name: String,
    pub permissions: Vec<String>,
    /// When the key expires, in seconds since 1970.
    pub expires: u64,
    pub issued_by: Option<String>,
}

#[derive(Serialize, Deserialize)]
struct Stored {
    key: Key,
    /// The hash of the whole key. Its secret is 256 random bits, which cannot be guessed even with a fast
    /// hash.
    sha256: String,
}

fn hash(text: &str) -> String {
    hex::encode(Sha256::digest(text))
}

fn is_id(text: &str) -> bool {
    text.len() == 2 * ID_BYTES && text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

impl Key {
    /// Stores a new key. Returns its record and its secret text, which cannot be recovered later.
    pub fn issue(
        name: String,
        permissions: Vec<String>,
        seconds: u64,
        issued_by: Option<String>,
    ) -> Result<(Self, String)> {
        let id = hex::encode(host::random::<ID_BYTES>()?);
        let text = format!("{PREFIX}{id}_{}", hex::encode(host::random::<32>()?));
        let stored = Stored {
            key: Self {
                id,
                name,
                permissions,
                expires: host::now().as_secs() + seconds,
                issued_by,
            },
            sha256: hash(&text),
        };
        store::set(
            &stored.key.id,
            serde_json::to_vec(&stored)?,
            Some(Duration::from_secs(seconds)),
        )?;
        Ok((stored.key, text))
    }

    pub fn find(text: &str) -> Result<Option<Self>> {
        let id = text
            .strip_prefix(PREFIX)
            .and_then(|rest| rest.split('_').next())
            .filter(|id| is_id(id));
        let Some(bytes) = id.map(store::get).transpose()?.flatten() else { return Ok(None) };
        let stored: Stored = serde_json::from_slice(&bytes)?;
        Ok((stored.sha256 == hash(text)).then_some(stored.key))
    }

    pub fn revoke(id: &str) -> Result<bool> {
        Ok(is_id(id) && store::take(id)?.is_some())
    }

    pub fn all() -> Result<Vec<Self>> {
        let mut keys = Vec::<Self>::new();
        loop {
            let page = store::entries("", keys.last().map(|key| &*key.id), u32::MAX)?;
            if page.is_empty() {
                return Ok(keys);
            }
            for (_, bytes) in page {
                keys.push(serde_json::from_slice::<Stored>(&bytes)?.key);
            }
        }
    }
}
