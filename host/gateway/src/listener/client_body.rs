//! The body of a client's request. It fails if the client stalls, and its trailers are sanitized.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use hyper::body::Incoming;
use oribi_http::{
    BoxError, credentials,
    forwarded::{is_forwarding, is_oribi},
    headers::{is_okapi, remove_where},
    stall::StallTimer,
};

pub(super) struct ClientBody {
    pub body: Incoming,
    pub stall_timer: StallTimer,
}

impl Body for ClientBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let progress = Pin::new(&mut self.body).poll_frame(cx);
        let mut frame = ready!(self.stall_timer.watch(cx, progress))?.transpose()?;
        self.stall_timer.credit(frame.as_ref().and_then(Frame::data_ref).map_or(0, Bytes::len));
        // Some servers merge trailers into the headers, which would bypass the checks on those headers.
        if let Some(trailers) = frame.as_mut().and_then(Frame::trailers_mut) {
            credentials::mark_api_keys(trailers);
            credentials::remove_all(trailers);
            remove_where(trailers, |name| is_okapi(name) || is_oribi(name) || is_forwarding(name));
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
