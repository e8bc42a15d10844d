//! The body of a request, which hyper sends in a task of its own.

use std::{
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use oribi_http::{BoxError, Payload, stall::Stalled};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::upstream::UpstreamError;

/// What the task that sends a body shares with the request that waits for the answer.
pub(super) struct Progress {
    last_moved: Mutex<Instant>,
    /// The client may fall silent, as it does in a stream that goes both ways.
    may_pause: AtomicBool,
    error: Mutex<Option<UpstreamError>>,
}

impl Progress {
    pub fn new(may_pause: bool) -> Self {
        let last_moved = Instant::now().into();
        Self { last_moved, may_pause: may_pause.into(), error: Mutex::default() }
    }

    pub fn forbid_pauses(&self) {
        self.may_pause.store(false, Relaxed);
    }

    /// When the request, or the latest piece of its body, left.
    pub fn last_moved(&self) -> Instant {
        *self.last_moved.lock()
    }

    /// Why the body broke off, if it did.
    pub fn take_error(&self) -> Option<UpstreamError> {
        self.error.lock().take()
    }
}

pub(super) struct Upload {
    source: Payload,
    progress: Arc<Progress>,
}

impl Upload {
    pub fn new(source: Payload, progress: Arc<Progress>) -> Self {
        Self { source, progress }
    }

    pub fn into_source(self) -> Payload {
        self.source
    }
}

impl Body for Upload {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let Self { source, progress } = self.get_mut();
        loop {
            match ready!(Pin::new(&mut *source).poll_frame(cx)) {
                Some(Err(error)) if error.is::<Stalled>() && progress.may_pause.load(Relaxed) => {}
                Some(Err(error)) => {
                    *progress.error.lock() = Some(UpstreamError::of_request_body(error));
                    return Poll::Ready(Some(Err("the request's body broke off".into())));
                }
                frame => {
                    *progress.last_moved.lock() = Instant::now();
                    return Poll::Ready(frame);
                }
            }
        }
    }

    fn is_end_stream(&self) -> bool {
        self.source.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.source.size_hint()
    }
}
