//! Gives up on a peer that stops sending its body, or stops reading ours.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use tokio::time::{Instant, Sleep, sleep};

#[derive(Debug, Clone, Copy, thiserror::Error)]
#[error("too little moved in {} s", .0.as_secs())]
pub struct Stalled(Duration);

/// Each byte that moves adds this much to the time left, up to the limit. So a client must average 500
/// bytes a second.
const TIME_PER_BYTE: Duration = Duration::from_millis(2);

/// Measures the time that a transfer spends waiting. It holds a timer only during a wait.
pub struct StallTimer {
    limit: Duration,
    left: Duration,
    timer: Option<Pin<Box<Sleep>>>,
}

impl StallTimer {
    pub fn new(limit: Duration) -> Self {
        Self { limit, left: limit, timer: None }
    }

    /// Passes on the result of a poll, or fails once the waits have used up the time that is left.
    pub fn watch<T>(
        &mut self,
        cx: &mut Context<'_>,
        progress: Poll<T>,
    ) -> Poll<Result<T, Stalled>> {
        if progress.is_ready() {
            if let Some(timer) = self.timer.take() {
                self.left = timer.deadline().duration_since(Instant::now());
            }
            return progress.map(Ok);
        }
        ready!(self.timer.get_or_insert_with(|| Box::pin(sleep(self.left))).as_mut().poll(cx));
        // Whoever goes on waiting after this error has the whole limit again.
        (self.timer, self.left) = (None, self.limit);
        Poll::Ready(Err(Stalled(self.limit)))
    }

    /// Adds time for the bytes that have moved.
    pub fn credit(&mut self, bytes: usize) {
        self.left =
            self.limit.min(self.left + TIME_PER_BYTE * u32::try_from(bytes).unwrap_or(u32::MAX));
    }
}
