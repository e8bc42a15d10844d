//! A response body that keeps its request alive, so that the request is logged only when the body ends.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use http::{Method, StatusCode};
use http_body::{Body, Frame, SizeHint};
use oribi_http::{BoxError, Payload};

use super::stages::log::LogGuard;

/// The body of a response. Its request is logged when it has been sent, or is dropped.
#[derive(Default)]
pub(crate) struct ResponseBody {
    body: Payload,
    logged: Option<LogGuard>,
}

impl ResponseBody {
    pub(super) fn new(mut logged: LogGuard, status: StatusCode, body: Payload) -> Self {
        logged.status = Some(status);
        let sends_no_body = logged.request.exchange.method == Method::HEAD
            || matches!(status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED);
        logged.is_complete = sends_no_body || body.is_end_stream();
        Self { body, logged: (!logged.is_complete).then_some(logged) }
    }

    pub fn into_payload(self) -> Payload {
        if self.logged.is_some() { Payload::stream(self) } else { self.body }
    }
}

impl Body for ResponseBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let Self { body, logged } = self.get_mut();
        let frame = ready!(Pin::new(&mut *body).poll_frame(cx));
        if let Some(logged) = logged {
            if let Some(Ok(frame)) = &frame {
                logged.sent_bytes += frame.data_ref().map_or(0, |data| data.len() as u64);
            }
            logged.is_complete = frame.as_ref().is_none_or(|frame| {
                frame.as_ref().is_ok_and(|frame| frame.is_trailers() || body.is_end_stream())
            });
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
