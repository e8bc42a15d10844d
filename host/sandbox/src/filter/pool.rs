//! The instances of one filter in one tenant: made on demand, reused, and dropped when idle.

use std::array;

use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::{
    Exchange, Fault, Limits, engine::instance::Instance, services::outbound::MAX_CALL_DEPTH,
};

/// For requests from sockets: clients', and those of modules calling back, by depth.
const SOCKET_LANES: usize = 8;

/// A client can claim any depth with its request id, so filters' own calls have lanes apart.
fn lane_of(exchange: &Exchange) -> usize {
    match exchange.call_chain.as_ref().map_or(0, |call_chain| call_chain.depth) {
        0 => exchange.id.matches(';').take(SOCKET_LANES - 1).count(),
        depth => SOCKET_LANES + depth.min(MAX_CALL_DEPTH) - 1,
    }
}

pub(crate) struct Pool {
    /// One for each depth of nesting, so that a call never waits for what its parent holds.
    lanes: [Semaphore; SOCKET_LANES + MAX_CALL_DEPTH],
    idle: Mutex<Idle>,
}

#[derive(Default)]
struct Idle {
    /// The most recently used is last.
    #[allow(clippy::vec_box, reason = "instances move in and out on every call")]
    instances: Vec<Box<Instance>>,
    /// How many at the bottom have not been used since the last sweep.
    untouched: usize,
}

impl Pool {
    pub fn new(limits: &Limits) -> Self {
        Self {
            lanes: array::from_fn(|_| Semaphore::new(limits.instances as usize)),
            idle: Mutex::default(),
        }
    }

    pub async fn admit(
        &self,
        exchange: &Exchange,
        limits: &Limits,
    ) -> Result<SemaphorePermit<'_>, Fault> {
        let lane = &self.lanes[lane_of(exchange)];
        if let Ok(permit) = lane.try_acquire() {
            return Ok(permit);
        }
        let waited = Box::pin(tokio::time::timeout(limits.time(), lane.acquire())).await;
        waited.ok().and_then(Result::ok).ok_or(Fault::Busy(limits.instances))
    }

    pub fn take(&self) -> Option<Box<Instance>> {
        let mut idle = self.idle.lock();
        let instance = idle.instances.pop();
        idle.untouched = idle.untouched.min(idle.instances.len());
        instance
    }

    pub fn put_back(&self, instance: Box<Instance>) {
        self.idle.lock().instances.push(instance);
    }

    pub fn drop_unused(&self) {
        let mut idle = self.idle.lock();
        let untouched = idle.untouched;
        let unused: Vec<_> = idle.instances.drain(..untouched).collect();
        idle.untouched = idle.instances.len();
        // Unmapping memory is slow, so it happens outside the lock.
        drop(idle);
        drop(unused);
    }
}
