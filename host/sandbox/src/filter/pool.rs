//! The idle instances of one filter in one tenant. Each worker keeps those that it last used.

use std::mem;

use parking_lot::Mutex;

use crate::{
    PerWorker,
    engine::{
        instance::Instance,
        instance_limit::{IdleInstances, InstanceLimit},
    },
    per_worker::WeakPerWorker,
};

pub(crate) struct Pool(PerWorker<Mutex<Idle>>);

#[derive(Default)]
struct Idle {
    /// A stack: the next instance to be used is last.
    #[allow(clippy::vec_box, reason = "instances move in and out on every call")]
    instances: Vec<Box<Instance>>,
    /// How many instances at the bottom of the stack have gone unused since [`Pool::drop_spares`] last
    /// ran.
    untouched: usize,
    /// Whether any has been used since [`Pool::drop_if_unused`] was last called.
    was_used: bool,
    /// Whether any has been used since [`IdleInstances::evict_idle`] was last called.
    used_since_eviction: bool,
}

impl Idle {
    fn pop(&mut self) -> Option<Box<Instance>> {
        let instance = self.instances.pop();
        self.untouched = self.untouched.min(self.instances.len());
        instance
    }
}

impl IdleInstances for WeakPerWorker<Mutex<Idle>> {
    fn evict_idle(&self) {
        if let Some(pool) = self.upgrade().map(Pool) {
            pool.drop_oldest(|idle| {
                if mem::take(&mut idle.used_since_eviction) { 0 } else { idle.instances.len() }
            });
        }
    }

    fn is_dropped(&self) -> bool {
        WeakPerWorker::is_dropped(self)
    }
}

impl Pool {
    /// Creates a pool whose idle instances are evicted when `limit` is reached.
    pub fn new(limit: &InstanceLimit) -> Self {
        let pool = Self(PerWorker::default());
        limit.add_pool(Box::new(pool.0.downgrade()));
        pool
    }

    /// A worker that has no idle instance takes another worker's. So a filter never has more
    /// instances than it has had calls at once, however many workers there are.
    pub fn take(&self) -> Option<Box<Instance>> {
        let own = self.0.own().lock().pop();
        own.or_else(|| self.0.iter().find_map(|idle| idle.lock().pop()))
    }

    /// Returns an instance to this worker's stack. Its memory never shrinks, and reading an outbound
    /// response makes it grow. So an instance that has just done that goes below those in use, and is
    /// dropped first.
    pub fn put_back(&self, instance: Box<Instance>) {
        let mut idle = self.0.own().lock();
        let position = if instance.has_fetched() { idle.untouched } else { idle.instances.len() };
        idle.instances.insert(position, instance);
        (idle.was_used, idle.used_since_eviction) = (true, true);
    }

    /// Drops the instances that no call has used since this was last called, but not a worker's last.
    pub fn drop_spares(&self) {
        self.drop_oldest(|idle| idle.untouched.min(idle.instances.len().saturating_sub(1)));
    }

    /// Drops all the instances of a worker that has made no call since this was last called.
    pub fn drop_if_unused(&self) {
        self.drop_oldest(
            |idle| if mem::take(&mut idle.was_used) { 0 } else { idle.instances.len() },
        );
    }

    fn drop_oldest(&self, how_many: impl Fn(&mut Idle) -> usize) {
        for idle in self.0.iter() {
            let mut idle = idle.lock();
            let count = how_many(&mut idle);
            let unused: Vec<_> = idle.instances.drain(..count).collect();
            idle.untouched = idle.instances.len();
            // Unmapping memory is slow, so it happens outside the lock.
            drop(idle);
            drop(unused);
        }
    }
}
