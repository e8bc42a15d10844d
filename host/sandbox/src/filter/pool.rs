//! The idle instances of one filter in one tenant. Each worker keeps those that it last used.

use parking_lot::Mutex;

use crate::{PerWorker, engine::instance::Instance};

#[derive(Default)]
pub(crate) struct Pool(PerWorker<Mutex<Idle>>);

#[derive(Default)]
struct Idle {
    /// The most recently used is last.
    #[allow(clippy::vec_box, reason = "instances move in and out on every call")]
    instances: Vec<Box<Instance>>,
    /// How many at the bottom have not been used since the last sweep.
    untouched: usize,
}

impl Idle {
    fn pop(&mut self) -> Option<Box<Instance>> {
        let instance = self.instances.pop();
        self.untouched = self.untouched.min(self.instances.len());
        instance
    }
}

impl Pool {
    /// A worker that has no idle instance takes another worker's. So a filter never has more
    /// instances than it has had calls at once, however many workers there are.
    pub fn take(&self) -> Option<Box<Instance>> {
        let own = self.0.own().lock().pop();
        own.or_else(|| self.0.iter().find_map(|idle| idle.lock().pop()))
    }

    pub fn put_back(&self, instance: Box<Instance>) {
        self.0.own().lock().instances.push(instance);
    }

    /// Drops the instances that no call has used since this was last called.
    pub fn drop_unused(&self) {
        for idle in self.0.iter() {
            let mut idle = idle.lock();
            let untouched = idle.untouched;
            let unused: Vec<_> = idle.instances.drain(..untouched).collect();
            idle.untouched = idle.instances.len();
            // Unmapping memory is slow, so it happens outside the lock.
            drop(idle);
            drop(unused);
        }
    }
}
