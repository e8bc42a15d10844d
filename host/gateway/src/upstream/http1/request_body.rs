//! Writes a request to its connection: the head, and then the body as it streams.

use std::{
    cmp::Ordering,
    io::IoSlice,
    mem,
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::{Buf, Bytes};
use http::{HeaderMap, HeaderName, HeaderValue, header};
use http_body::{Body, Frame};
use oribi_http::{BoxError, Payload, headers::is_hop_by_hop};
use tokio::io::AsyncWrite;

use crate::upstream::{
    UpstreamError,
    request_head::{FramedHead, RequestHead, write_line},
};

/// These frame, route or authenticate a request, so they cannot follow it (RFC 9110 §6.5.1).
const NEVER_TRAILERS: [HeaderName; 10] = [
    header::AUTHORIZATION,
    header::CACHE_CONTROL,
    header::CONTENT_ENCODING,
    header::CONTENT_LENGTH,
    header::CONTENT_RANGE,
    header::CONTENT_TYPE,
    header::HOST,
    header::MAX_FORWARDS,
    header::SET_COOKIE,
    header::TRAILER,
];

pub(super) enum UploadError {
    /// The request's own body failed.
    Source(BoxError),
    /// The backend takes no more.
    Write,
}

pub(super) struct Upload {
    /// What is to be written next is `prefix`, `data` and `suffix`, in that order.
    prefix: Vec<u8>,
    data: Bytes,
    suffix: &'static [u8],
    /// This is absent once the body has been read to its end.
    source: Option<Payload>,
    /// The bytes that the stated length still asks for. It is absent for a body in chunks.
    length_left: Option<u64>,
    announced_trailers: Vec<HeaderValue>,
    has_moved: bool,
}

impl Upload {
    pub fn new(head: RequestHead, body: Payload) -> Result<Self, UpstreamError> {
        let length = body.size_hint().exact();
        let FramedHead { bytes, trailers } = head.frame(length)?;
        Ok(Self {
            prefix: bytes,
            data: Bytes::new(),
            suffix: b"",
            source: (length != Some(0)).then_some(body),
            length_left: length,
            announced_trailers: trailers,
            has_moved: false,
        })
    }

    /// Whether more of the body has left since this was last asked.
    pub fn take_has_moved(&mut self) -> bool {
        mem::take(&mut self.has_moved)
    }

    pub fn poll_send(
        &mut self,
        stream: &mut (impl AsyncWrite + Unpin),
        cx: &mut Context<'_>,
    ) -> Poll<Result<(), UploadError>> {
        loop {
            // The first piece of the body shares a write with the head, if it is at hand.
            if self.data.is_empty()
                && self.suffix.is_empty()
                && let Some(source) = &mut self.source
                && let Poll::Ready(frame) = Pin::new(source).poll_frame(cx)
            {
                frame
                    .transpose()
                    .and_then(|frame| self.encode(frame))
                    .map_err(UploadError::Source)?;
                continue;
            }
            let pieces = [&self.prefix[..], &self.data, self.suffix];
            if pieces.iter().all(|piece| piece.is_empty()) {
                break;
            }
            let write = Pin::new(&mut *stream).poll_write_vectored(cx, &pieces.map(IoSlice::new));
            self.advance(ready!(write).ok().filter(|count| *count > 0).ok_or(UploadError::Write)?);
        }
        ready!(Pin::new(stream).poll_flush(cx)).map_err(|_| UploadError::Write)?;
        if self.source.is_none() { Poll::Ready(Ok(())) } else { Poll::Pending }
    }

    fn advance(&mut self, mut count: usize) {
        let mut take = |length: usize| {
            let taken = length.min(count);
            count -= taken;
            taken
        };
        self.prefix.drain(..take(self.prefix.len()));
        let of_data = take(self.data.len());
        self.data.advance(of_data);
        self.suffix = &self.suffix[take(self.suffix.len())..];
        self.has_moved |= of_data > 0;
    }

    /// Queues one frame of the body, or its end.
    fn encode(&mut self, frame: Option<Frame<Bytes>>) -> Result<(), BoxError> {
        match (frame.map(Frame::into_data), &mut self.length_left) {
            (Some(Ok(data)), Some(left)) => {
                match (data.len() as u64).cmp(left) {
                    Ordering::Greater => return Err("it is longer than its stated length".into()),
                    Ordering::Equal => self.source = None,
                    Ordering::Less => *left -= data.len() as u64,
                }
                self.data = data;
            }
            (_, Some(_)) => return Err("it is shorter than its stated length".into()),
            // An empty chunk would end the body.
            (Some(Ok(data)), None) if data.is_empty() => {}
            (Some(Ok(data)), None) => {
                self.prefix.extend_from_slice(format!("{:X}\r\n", data.len()).as_bytes());
                (self.data, self.suffix) = (data, b"\r\n");
            }
            (Some(Err(other)), None) => self.end_chunks(&other.into_trailers().unwrap_or_default()),
            (None, None) => self.end_chunks(&HeaderMap::new()),
        }
        Ok(())
    }

    /// Only the trailers that the head has announced are sent.
    fn end_chunks(&mut self, trailers: &HeaderMap) {
        let is_announced = |name: &HeaderName| {
            let mut names = self
                .announced_trailers
                .iter()
                .flat_map(|line| line.as_bytes().split(|byte| *byte == b','));
            names.any(|announced| announced.trim_ascii().eq_ignore_ascii_case(name.as_ref()))
        };
        self.prefix.extend_from_slice(b"0\r\n");
        for (name, value) in trailers {
            if is_announced(name) && !is_hop_by_hop(name) && !NEVER_TRAILERS.contains(name) {
                write_line(&mut self.prefix, name, value.as_bytes());
            }
        }
        self.prefix.extend_from_slice(b"\r\n");
        self.source = None;
    }
}
