//! A signal that every connection watches, and that is set once.

use std::{
    future::poll_fn,
    pin::{Pin, pin},
    sync::atomic::{AtomicBool, Ordering},
    task::{Poll, Waker},
};

use tokio_util::sync::CancellationToken;

/// A [`CancellationToken`] takes a lock whenever it is looked at, and all workers would share that
/// lock. This looks at a flag, and uses the token only to wake the tasks that wait.
#[derive(Default)]
pub(super) struct Signal {
    is_set: AtomicBool,
    token: CancellationToken,
}

impl Signal {
    pub fn set(&self) {
        self.is_set.store(true, Ordering::SeqCst);
        self.token.cancel();
    }

    pub fn is_set(&self) -> bool {
        self.is_set.load(Ordering::SeqCst)
    }

    pub async fn wait(&self) {
        self.token.cancelled().await;
    }

    /// The output of `work`, or `None` if the signal is set before `work` has ended.
    pub async fn run_until_set<F: Future>(&self, mut work: Pin<&mut F>) -> Option<F::Output> {
        let (mut wait, mut registered) = (pin!(self.wait()), None::<Waker>);
        poll_fn(|cx| {
            if !registered.as_ref().is_some_and(|waker| waker.will_wake(cx.waker())) {
                registered = Some(cx.waker().clone());
                if wait.as_mut().poll(cx).is_ready() {
                    return Poll::Ready(None);
                }
            }
            match work.as_mut().poll(cx) {
                Poll::Pending if self.is_set() => Poll::Ready(None),
                progress => progress.map(Some),
            }
        })
        .await
    }
}
