//! Copies a body to a second reader as it streams.

use std::{
    mem,
    pin::Pin,
    task::{Context, Poll, ready},
};

use crate::{BoxError, Payload};
use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use tokio::sync::mpsc;
use tokio_util::sync::PollSender;

const FRAMES_IN_FLIGHT: usize = 8;

/// Returns a copy of the body. The original waits for a slow reader of the copy, but not for one that
/// has dropped it.
pub fn split(body: &mut Payload) -> Payload {
    if let Some(copy) = body.try_clone() {
        return copy;
    }
    let (sender, receiver) = mpsc::channel(FRAMES_IN_FLIGHT);
    *body = Payload::stream(Original { body: mem::take(body), copy: PollSender::new(sender) });
    Payload::stream(Copy { receiver, has_ended: false })
}

struct Piece {
    data: Bytes,
    is_last: bool,
}

struct Original {
    body: Payload,
    copy: PollSender<Piece>,
}

impl Body for Original {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let has_reader = ready!(self.copy.poll_reserve(cx)).is_ok();
        let frame = ready!(Pin::new(&mut self.body).poll_frame(cx)).transpose()?;
        if has_reader {
            let data = frame.as_ref().and_then(Frame::data_ref).cloned();
            let piece = Piece {
                is_last: data.is_none() || self.body.is_end_stream(),
                data: data.unwrap_or_default(),
            };
            let _reader_left = self.copy.send_item(piece);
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

struct Copy {
    receiver: mpsc::Receiver<Piece>,
    has_ended: bool,
}

impl Body for Copy {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        if self.has_ended {
            return Poll::Ready(None);
        }
        let piece =
            ready!(self.receiver.poll_recv(cx)).ok_or("the original was not read to its end")?;
        self.has_ended = piece.is_last;
        Poll::Ready(Some(Ok(Frame::data(piece.data))))
    }
}
