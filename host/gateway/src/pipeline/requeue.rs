//! Lets the requests that are ready on one worker pass each costly stage in a row.

use std::{future::poll_fn, mem, task::Poll};

/// Goes to the back of the worker's queue, without waiting for I/O.
///
/// A request does this before `authenticate`, and before it is sent on. Under load, one piece of
/// code then runs for many requests in a row, while it is in the CPU's caches, and a backend is
/// woken once for many requests. An idle worker comes straight back.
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
