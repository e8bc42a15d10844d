//! The body of an answer. Its connection returns to the pool when it has been read to its end.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::{Buf, Bytes};
use http::HeaderMap;
use http_body::{Body, Frame, SizeHint};
use httparse::Status;
use oribi_http::Payload;
use tokio_util::task::AbortOnDropHandle;

use super::response_head::{MAX_LINES, header_line};
use crate::upstream::{
    UpstreamError,
    connection::{Connection, SMALL_READ_BYTES},
    pool,
};

/// The limit of a chunk's size line with its extensions, and of all the trailers together.
const MAX_FRAMING_BYTES: usize = 16 << 10;

/// What comes next in a body.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Framing {
    /// So many bytes remain. Zero is the end of any body.
    Length(u64),
    UntilClose,
    ChunkSize,
    /// So many bytes of a chunk remain, and then a line break.
    ChunkData(u64),
    Trailers,
}

const END: Framing = Framing::Length(0);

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

/// Takes the next frame off the front of `input`. With none, the body has ended or needs more input.
fn decode(framing: &mut Framing, input: &mut Bytes) -> Result<Option<Frame<Bytes>>, UpstreamError> {
    while !input.is_empty() {
        match framing {
            Framing::Length(0) => break,
            Framing::ChunkData(0) => match input[..] {
                [b'\r'] => break,
                [b'\r', b'\n', ..] => {
                    input.advance(2);
                    *framing = Framing::ChunkSize;
                }
                _ => return Err(UpstreamError::malformed("a chunk is longer than its size")),
            },
            Framing::Length(left) | Framing::ChunkData(left) => {
                let data = input.split_to((*left).min(input.len() as u64) as usize);
                *left -= data.len() as u64;
                return Ok(Some(Frame::data(data)));
            }
            Framing::UntilClose => return Ok(Some(Frame::data(input.split_off(0)))),
            Framing::ChunkSize => match take_chunk_size(input)? {
                Some(0) => *framing = Framing::Trailers,
                Some(size) => *framing = Framing::ChunkData(size),
                None => break,
            },
            Framing::Trailers => {
                let Some(trailers) = take_trailers(input)? else { break };
                *framing = END;
                return Ok((!trailers.is_empty()).then(|| Frame::trailers(trailers)));
            }
        }
    }
    Ok(None)
}

fn take_chunk_size(input: &mut Bytes) -> Result<Option<u64>, UpstreamError> {
    let Some(end) = memchr::memchr(b'\n', input) else { return wait_for_more(input) };
    let line = input.split_to(end + 1);
    // httparse would take a line with no digits for the last chunk.
    match httparse::parse_chunk_size(&line) {
        Ok(Status::Complete((_, size))) if line[0].is_ascii_hexdigit() => Ok(Some(size)),
        _ => Err(UpstreamError::malformed("the size of a chunk is not a number on a line")),
    }
}

fn take_trailers(input: &mut Bytes) -> Result<Option<HeaderMap>, UpstreamError> {
    if input.starts_with(b"\r\n") {
        input.advance(2);
        return Ok(Some(HeaderMap::new()));
    }
    let mut lines = vec![httparse::EMPTY_HEADER; MAX_LINES];
    let parsed = httparse::parse_headers(input, &mut lines).map_err(UpstreamError::malformed)?;
    let Status::Complete((length, lines)) = parsed else { return wait_for_more(input) };
    let trailers = lines.iter().map(|line| header_line(line, input)).collect::<Result<_, _>>()?;
    input.advance(length);
    Ok(Some(trailers))
}

fn wait_for_more<T>(input: &Bytes) -> Result<Option<T>, UpstreamError> {
    if input.len() > MAX_FRAMING_BYTES {
        let cause = format!(
            "a chunk's size line or the trailers exceed the limit of {MAX_FRAMING_BYTES} bytes"
        );
        return Err(UpstreamError::Malformed(cause));
    }
    Ok(None)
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
