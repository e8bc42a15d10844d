//! Which refresh tokens can still be used.
//!
//! Each has an entry in the store, which using it takes away. The entry holds its user's
//! generation, so that raising that number revokes all of them in one step, even one that a racing
//! refresh has yet to store.

use std::{collections::BTreeSet, time::Duration};

use oribi_sdk::prelude::*;

use crate::lookup;

/// A user's generation at one moment.
pub struct Generation(Vec<u8>);

fn token_key(id: &str) -> String {
    format!("refresh/{id}")
}

fn user_key(user_id: &str) -> String {
    format!("generation/{user_id}")
}

impl Generation {
    pub fn of(user_id: &str) -> Result<Self> {
        Ok(Self(store::get(&user_key(user_id))?.unwrap_or_default()))
    }

    pub fn record(&self, token_id: &str, life: Duration) -> Result<()> {
        store::set(&token_key(token_id), &self.0, Some(life))
    }
}

/// Uses a token up. One that is unknown or was used before may be stolen, and revokes the rest.
pub fn consume(user_id: &str, token_id: &str) -> Result<Option<Generation>> {
    // Read first: the losers of a race raise it only after the winner has taken the entry.
    let generation = Generation::of(user_id)?;
    if store::take(&token_key(token_id))?.is_some_and(|recorded| recorded == generation.0) {
        return Ok(Some(generation));
    }
    revoke_all(user_id).map(|()| None)
}

pub fn revoke(token_id: &str) -> Result<()> {
    store::take(&token_key(token_id)).map(drop)
}

pub fn revoke_all(user_id: &str) -> Result<()> {
    // A session is kept under the id as its login spelled it, which is usually in lower case.
    let spellings = BTreeSet::from([user_id.into(), lookup::canonical(user_id)]);
    spellings.iter().try_for_each(|id| store::increment(&user_key(id), 1, None).map(drop))
}
