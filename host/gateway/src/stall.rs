//! Gives up on a client that stops sending its body, or stops reading ours.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use hyper::body::Incoming;
use oribi_http::{
    BoxError,
    headers::{is_okapi, remove_where},
};
use tokio::time::{Instant, Sleep, sleep};

#[derive(Debug, Clone, Copy, thiserror::Error)]
#[error("too little moved in {} s", .0.as_secs())]
pub struct Stalled(Duration);

/// Each byte buys so much time, up to the limit: a client must average 500 bytes a second.
const TIME_PER_BYTE: Duration = Duration::from_millis(2);

/// Its timer exists only while there is a wait.
pub(crate) struct Patience {
    limit: Duration,
    left: Duration,
    timer: Option<Pin<Box<Sleep>>>,
}

impl Patience {
    pub fn new(limit: Duration) -> Self {
        Self { limit, left: limit, timer: None }
    }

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
        Poll::Ready(Err(Stalled(self.limit)))
    }

    pub fn credit(&mut self, bytes: usize) {
        self.left =
            self.limit.min(self.left + TIME_PER_BYTE * u32::try_from(bytes).unwrap_or(u32::MAX));
    }
}

pub(crate) struct ClientBody {
    pub body: Incoming,
    pub patience: Patience,
}

impl Body for ClientBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let progress = Pin::new(&mut self.body).poll_frame(cx);
        let mut frame = ready!(self.patience.watch(cx, progress))?.transpose()?;
        self.patience.credit(frame.as_ref().and_then(Frame::data_ref).map_or(0, Bytes::len));
        // Some servers merge trailers into the headers, which auth has judged already.
        if let Some(trailers) = frame.as_mut().and_then(Frame::trailers_mut) {
            remove_where(trailers, |name| {
                is_okapi(name) || matches!(name.as_str(), "authorization" | "cookie")
            });
        }
        Poll::Ready(frame.map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
