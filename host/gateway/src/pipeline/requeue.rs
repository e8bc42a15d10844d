//! Lets the other tasks that are ready on a worker go first.

use std::{future::poll_fn, mem, task::Poll};

/// Goes to the back of the worker's queue, without waiting for I/O. An idle worker comes straight back.
pub(super) async fn requeue() {
    let mut has_yielded = false;
    poll_fn(|cx| {
        if mem::replace(&mut has_yielded, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}
