//! Tracks which refresh tokens can still be used.
//!
//! Each token has an entry in the store, which is removed when the token is used. The entry holds the
//! user's generation, a counter. Raising the counter revokes all of the user's refresh tokens in one step,
//! even one that a concurrent refresh has yet to store.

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

/// Uses a token up, and returns the generation for its successor. A token that is unknown or was used
/// before may be stolen, so it revokes all of the user's refresh tokens.
pub fn consume(user_id: &str, token_id: &str) -> Result<Option<Generation>> {
    // The generation is read first. If several requests use one token, the losers raise the generation only
    // after the winner has taken the entry, so the winner still succeeds.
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

#[cfg(test)]
mod tests {
    use oribi_sdk::testing::Host;

    use super::*;
    use crate::Auth;

    #[test]
    fn using_a_token_twice_revokes_the_other_tokens_of_that_user_only() -> Result<()> {
        let _host = Host::<Auth>::new(json!({}))?;
        for (user, token) in [("joe", "first"), ("joe", "second"), ("ann", "third")] {
            Generation::of(user)?.record(token, Duration::from_secs(60))?;
        }
        assert!(consume("joe", "first")?.is_some());
        assert!(consume("joe", "first")?.is_none());
        assert!(consume("joe", "second")?.is_none());
        assert!(consume("ann", "third")?.is_some());
        Ok(())
    }
}
