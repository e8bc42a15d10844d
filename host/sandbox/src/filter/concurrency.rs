//! Holds a filter to its limit of calls in progress, which is the limit `instances`.
//!
//! A call under the limit only changes an atomic count. Tokio's semaphore would take a lock on each
//! release, and all workers would share that lock.

use std::sync::{
    OnceLock,
    atomic::{AtomicU32, Ordering::SeqCst},
};

use tokio::sync::{Mutex, Notify};

use crate::{Exchange, services::outbound::MAX_CALL_DEPTH};

/// How many depths of nesting are counted separately for requests that arrive over the network. A
/// client's request has depth 0, and a module's call back to the gateway is one deeper than its parent.
const SOCKET_DEPTHS: usize = 8;

/// Each depth of nesting has the whole limit, so a call never waits for what its parent holds.
#[derive(Default)]
pub(super) struct ConcurrencyLimit([Slots; SOCKET_DEPTHS + MAX_CALL_DEPTH]);

impl ConcurrencyLimit {
    /// A client can claim any depth with its request id, so filters' own calls are counted apart.
    pub fn slots_for(&self, exchange: &Exchange) -> &Slots {
        let index = match exchange.call_chain.as_ref().map_or(0, |chain| chain.depth) {
            0 => exchange.id.bytes().filter(|byte| *byte == b';').count().min(SOCKET_DEPTHS - 1),
            depth => SOCKET_DEPTHS + depth.min(MAX_CALL_DEPTH) - 1,
        };
        &self.0[index]
    }
}

#[derive(Default)]
pub(super) struct Slots {
    in_use: AtomicU32,
    waiting: AtomicU32,
    /// This is made when the first call has to wait.
    queue: OnceLock<Box<Queue>>,
}

#[derive(Default)]
struct Queue {
    /// Waiting calls get this lock in their order of arrival. Its holder gets the next free slot.
    front: Mutex<()>,
    slot_freed: Notify,
}

/// One call's slot, which is free again when this is dropped.
pub(super) struct Permit<'a>(&'a Slots);

impl Slots {
    /// Takes a slot if one is free and no earlier call is waiting for it.
    pub fn try_acquire(&self, limit: u32) -> Option<Permit<'_>> {
        (self.waiting.load(SeqCst) == 0).then(|| self.take_free(limit))?
    }

    pub async fn acquire(&self, limit: u32) -> Permit<'_> {
        let queue = self.queue.get_or_init(Box::default);
        self.waiting.fetch_add(1, SeqCst);
        scopeguard::defer!(self.waiting.fetch_sub(1, SeqCst););
        let _front = queue.front.lock().await;
        loop {
            match self.take_free(limit) {
                Some(permit) => return permit,
                None => queue.slot_freed.notified().await,
            }
        }
    }

    fn take_free(&self, limit: u32) -> Option<Permit<'_>> {
        let one_more = |in_use| (in_use < limit).then_some(in_use + 1);
        self.in_use.fetch_update(SeqCst, SeqCst, one_more).ok().map(|_| Permit(self))
    }
}

impl Drop for Permit<'_> {
    fn drop(&mut self) {
        self.0.in_use.fetch_sub(1, SeqCst);
        if self.0.waiting.load(SeqCst) > 0
            && let Some(queue) = self.0.queue.get()
        {
            queue.slot_freed.notify_one();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::{
        pin::Pin,
        task::{Context, Poll, Waker},
        thread,
    };

    use super::*;

    fn poll<F: Future>(future: &mut Pin<Box<F>>) -> Poll<F::Output> {
        future.as_mut().poll(&mut Context::from_waker(Waker::noop()))
    }

    #[test]
    fn waiting_calls_get_slots_in_order_and_one_that_gives_up_holds_nobody_back() {
        let slots = Slots::default();
        let held = slots.try_acquire(1).unwrap();
        let [mut first, mut second, mut third] = [(); 3].map(|()| Box::pin(slots.acquire(1)));
        assert!([&mut first, &mut second, &mut third].map(poll).iter().all(Poll::is_pending));

        drop(held);
        assert!(slots.try_acquire(1).is_none(), "a new call must not overtake those that wait");
        drop(first);
        assert!(poll(&mut third).is_pending());
        let permit = poll(&mut second);
        assert!(permit.is_ready() && poll(&mut third).is_pending());
        drop(permit);
        assert!(poll(&mut third).is_ready());
        assert!(slots.try_acquire(1).is_some());
    }

    #[test]
    fn threads_together_never_exceed_the_limit() {
        let (slots, running) = (Slots::default(), AtomicU32::new(0));
        let work = async || {
            for _ in 0..2000 {
                let _permit = match slots.try_acquire(2) {
                    Some(permit) => permit,
                    None => slots.acquire(2).await,
                };
                assert!(running.fetch_add(1, SeqCst) < 2);
                thread::yield_now();
                running.fetch_sub(1, SeqCst);
            }
        };
        let runtime = || tokio::runtime::Builder::new_current_thread().build().unwrap();
        thread::scope(|scope| {
            (0..4).for_each(|_| drop(scope.spawn(|| runtime().block_on(work()))))
        });
    }
}
