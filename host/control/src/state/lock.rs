//! Locks the state. In a cluster, the state is first brought up to date with the store.

use std::ops::{Deref, DerefMut};

use tokio::sync::MutexGuard;

use super::State;
use crate::Control;

pub struct StateGuard<'a>(MutexGuard<'a, State>);

impl Deref for StateGuard<'_> {
    type Target = State;

    fn deref(&self) -> &State {
        &self.0
    }
}

impl DerefMut for StateGuard<'_> {
    fn deref_mut(&mut self) -> &mut State {
        &mut self.0
    }
}

impl Drop for StateGuard<'_> {
    fn drop(&mut self) {
        self.0.write_lock = None;
    }
}

impl Control {
    /// Locks the state for a change. Hold the guard from a check to its commit, so that no node can
    /// commit in between.
    pub(crate) async fn state(&self) -> StateGuard<'_> {
        self.current_state(true).await
    }

    /// Locks the state for reading, which does not block other nodes' commits.
    pub(crate) async fn state_to_read(&self) -> StateGuard<'_> {
        self.current_state(false).await
    }

    /// While the store is down, this returns the last known state, and a commit fails.
    async fn current_state(&self, may_commit: bool) -> StateGuard<'_> {
        let (store, mut state) = (&self.services.store, StateGuard(self.state.lock().await));
        state.is_store_unreachable = store.is_shared() && self.cluster.is_store_down();
        if !store.is_shared() || state.is_store_unreachable {
            return state;
        }
        // Most changes are read before the write lock is taken, so that other nodes wait only for the
        // rest.
        state.is_store_unreachable = state.catch_up().await.is_err();
        if may_commit && !state.is_store_unreachable {
            state.write_lock = store.lock_documents().await.ok();
            if state.write_lock.is_none() || state.catch_up().await.is_err() {
                (state.write_lock, state.is_store_unreachable) = (None, true);
            }
        }
        state
    }
}
