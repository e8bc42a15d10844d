//! Gives each tenant its share of the threads on which the directory works.
//!
//! A request may compute for a long time, so it gets a thread of its own, and the system shares the
//! cores out among those. A tenant has only a few of them, and its further requests wait in line.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;
use tokio::{runtime::Handle, sync::Semaphore};

use crate::error::{Error, Result, failed};

/// The most requests in one of a tenant's queues, those being served included.
const MAX_QUEUED: usize = 256;
/// The most threads for the queues of one kind, in all tenants together.
const MAX_THREADS: usize = 64;

/// A tenant has one queue of each kind, so that a flood in one delays none of the others.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Queue {
    /// Requests from the gateway and its filters. Requests in the other queues may wait for these.
    Internal,
    /// Logins and changes of password, which anyone may send.
    Passwords,
    /// The other requests of callers who are not signed in.
    Anonymous,
    SignedIn,
}

type QueueKey = (Arc<str>, Queue);

pub struct Scheduler {
    runtime: Handle,
    hashing_threads: usize,
    threads: [Arc<Semaphore>; 4],
    queues: Mutex<HashMap<QueueKey, Arc<Semaphore>>>,
}

impl Scheduler {
    pub fn new(hashing_threads: usize) -> Self {
        let threads = [(); 4].map(|()| Arc::new(Semaphore::new(MAX_THREADS)));
        Self { runtime: Handle::current(), hashing_threads, threads, queues: Mutex::default() }
    }

    fn queue_of(&self, tenant: Arc<str>, kind: Queue) -> Arc<Semaphore> {
        let concurrency = match kind {
            Queue::Internal => 4,
            // One request more than there are hashing threads keeps those busy, and still lets other
            // tenants' requests in between.
            Queue::Passwords => self.hashing_threads + 1,
            Queue::Anonymous | Queue::SignedIn => 2,
        };
        let mut queues = self.queues.lock();
        queues.retain(|_, queue| Arc::strong_count(queue) > 1);
        queues.entry((tenant, kind)).or_insert_with(|| Semaphore::new(concurrency).into()).clone()
    }

    /// Runs `work` when its queue has room. Once started, it runs to its end even if this future is
    /// dropped.
    pub async fn run<T: Send + 'static>(
        &self,
        tenant: Arc<str>,
        kind: Queue,
        work: impl Future<Output = T> + Send + 'static,
    ) -> Result<T> {
        let queue = self.queue_of(tenant, kind);
        // Filters' own limits bound the internal queue.
        if kind != Queue::Internal && Arc::strong_count(&queue) - 1 > MAX_QUEUED {
            return Err(Error::Busy);
        }
        let slot = queue.acquire_owned().await.map_err(failed)?;
        let thread = self.threads[kind as usize].clone().acquire_owned().await.map_err(failed)?;
        let runtime = self.runtime.clone();
        let done = self.runtime.spawn_blocking(move || {
            let _held = (slot, thread);
            runtime.block_on(work)
        });
        done.await.map_err(failed)
    }
}
