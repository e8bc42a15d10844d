//! A lock for each name, local to this node. A lock exists only while somebody holds or awaits it.

use std::{
    collections::HashMap,
    sync::{Arc, PoisonError, Weak},
};

use tokio::sync::Mutex;

#[derive(Debug, Default)]
pub struct NamedLocks(std::sync::Mutex<HashMap<String, Weak<Mutex<()>>>>);

impl NamedLocks {
    pub fn of(&self, name: &str) -> Arc<Mutex<()>> {
        let mut locks = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        locks.retain(|_, lock| lock.strong_count() > 0);
        let lock = locks.get(name).and_then(Weak::upgrade).unwrap_or_default();
        locks.insert(name.into(), Arc::downgrade(&lock));
        lock
    }
}
