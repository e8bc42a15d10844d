//! Imports mod-authtoken's refresh tokens as entries of `oribi-auth`'s store.

use oribi_catalog::AUTH_PRODUCT;
use oribi_store::{Entry, Scope, Write};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    error::Result,
    state::{Change, State},
};

/// The key prefix of a usable refresh token, as in `filters/auth/src/refresh.rs`. The entry's value is
/// empty, which is the session generation that every user starts in.
const USABLE: &str = "refresh/";
/// The key prefix that marks a token as imported, so that a second import cannot revive one that has
/// since been used here.
const IMPORTED: &str = "imported/";

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct RefreshToken {
    pub id: String,
    pub is_revoked: bool,
    /// When the token expires, in seconds since 1970.
    pub expires: i64,
}

pub(super) async fn changes(
    state: &State,
    tenant: &str,
    tokens: &[RefreshToken],
) -> Result<Vec<Change>> {
    let scope = Scope { tenant: tenant.into(), product: AUTH_PRODUCT.into(), quota_bytes: 0 };
    let write = |key, entry| {
        Change::FilterState(Write::FilterEntry {
            tenant: tenant.into(),
            product: AUTH_PRODUCT,
            key,
            entry,
        })
    };
    let mut changes = Vec::new();
    for RefreshToken { id, is_revoked, expires } in tokens {
        let (usable, imported) = (format!("{USABLE}{id}"), format!("{IMPORTED}{id}"));
        let entry =
            Entry { value: Vec::new(), expires_ms: expires.saturating_add(1).saturating_mul(1000) };
        match (is_revoked, state.services.store.entry(&scope, &imported, 0).await?) {
            (true, Some(_)) => changes.push(write(usable, None)),
            (false, None) => {
                changes.extend([usable, imported].map(|key| write(key, Some(entry.clone()))))
            }
            _ => {}
        }
    }
    Ok(changes)
}
