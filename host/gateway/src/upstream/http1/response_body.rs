//! The body of an answer. Its connection returns to the pool when it has been read to its end.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use oribi_http::Payload;
use tokio_util::task::AbortOnDropHandle;

use super::response_framing::{END, Framing, decode};
use crate::upstream::{
    UpstreamError,
    connection::{Connection, SMALL_READ_BYTES},
    pool,
};

/// The task that still sends the request's body, if the answer came early.
pub(super) type UploadTask = AbortOnDropHandle<Result<(), UpstreamError>>;

pub(super) fn read(
    mut connection: Box<Connection>,
    framing: Framing,
    is_reusable: bool,
    upload: Option<UploadTask>,
) -> Payload {
    match framing {
        // Most answers come whole with their head.
        Framing::Length(length) if length <= connection.unread.len() as u64 => {
            let whole = Payload::whole(connection.unread.split_to(length as usize));
            finish(connection, is_reusable, upload);
            whole
        }
        _ => Payload::stream(StreamingBody {
            connection: Some(connection),
            framing,
            is_reusable,
            upload,
        }),
    }
}

/// A backend that has answered in full may still be reading, so the upload goes on.
fn finish(connection: Box<Connection>, is_reusable: bool, upload: Option<UploadTask>) {
    upload.map(AbortOnDropHandle::detach);
    if is_reusable {
        pool::put_back(connection);
    }
}

/// Dropping it before its end closes the connection, and ends the upload.
struct StreamingBody {
    connection: Option<Box<Connection>>,
    framing: Framing,
    is_reusable: bool,
    upload: Option<UploadTask>,
}

impl StreamingBody {
    fn poll_next(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Option<Frame<Bytes>>, UpstreamError>> {
        let Some(connection) = &mut self.connection else {
            let has_ended = self.framing == END;
            return Poll::Ready(if has_ended { Ok(None) } else { Err(broke_off()) });
        };
        if let Some(Poll::Ready(outcome)) = self.upload.as_mut().map(|task| Pin::new(task).poll(cx))
        {
            self.upload = None;
            outcome.map_err(|error| UpstreamError::RequestBody(error.to_string()))??;
        }
        loop {
            let frame = decode(&mut self.framing, &mut connection.unread)?;
            if frame.is_some() || self.framing == END {
                return Poll::Ready(Ok(frame));
            }
            let read = match self.framing {
                Framing::Length(left) | Framing::ChunkData(left)
                    if left > SMALL_READ_BYTES as u64 =>
                {
                    connection.poll_read_large(cx)
                }
                _ => connection.poll_read(cx),
            };
            match ready!(read).map_err(|error| UpstreamError::Closed(error.to_string()))? {
                0 if self.framing == Framing::UntilClose => self.framing = END,
                0 => return Poll::Ready(Err(broke_off())),
                _ => {}
            }
        }
    }
}

fn broke_off() -> UpstreamError {
    UpstreamError::Closed("the connection ended before the body did".into())
}

impl Body for StreamingBody {
    type Data = Bytes;
    type Error = UpstreamError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, UpstreamError>>> {
        // One read may hold thousands of tiny chunks, so each frame counts towards the task's budget.
        let budget = ready!(tokio::task::coop::poll_proceed(cx));
        let frame = ready!(self.poll_next(cx));
        budget.made_progress();
        if frame.is_err() {
            (self.connection, self.upload) = (None, None);
        } else if self.framing == END
            && let Some(connection) = self.connection.take()
        {
            finish(connection, self.is_reusable, self.upload.take());
        }
        Poll::Ready(frame.transpose())
    }

    fn is_end_stream(&self) -> bool {
        self.framing == END
    }

    fn size_hint(&self) -> SizeHint {
        match self.framing {
            Framing::Length(left) => SizeHint::with_exact(left),
            _ => SizeHint::default(),
        }
    }
}
