//! Sits between the socket and hyper, and percent-encodes what FOLIO's clients leave raw in a
//! request line: CQL queries hold `"`, `<` and `>`, which hyper refuses.
//!
//! It releases one head at a time, and learns from hyper how that request's body is framed, so it
//! never touches a body. It also holds heads to their size limits.

use std::{
    io::{self, IoSlice},
    mem,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use bytes::{Buf, BytesMut};
use memchr::{memchr, memchr_iter};
use parking_lot::Mutex;
use percent_encoding::percent_encode_byte;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_util::io::poll_read_buf;

use super::framing::Framing;

const READ_BYTES: usize = 4096;
/// Takes the place of an oversized head, so that the pipeline answers and logs it.
const PLACEHOLDER_HEAD: &[u8] = b"GET / HTTP/1.1\r\n\r\n";

/// The part of a head that passed its limit, and that limit.
#[derive(Debug)]
pub(super) enum Oversize {
    Line(usize),
    Headers(usize),
}

/// State that [`RepairingStream`] shares with hyper's service about the current request: how its body
/// is framed, and whether its head was too large.
#[derive(Default)]
pub(super) struct SharedHeadState(Mutex<(Option<Framing>, Option<Oversize>)>);

impl SharedHeadState {
    /// The service calls this with the body's length, or with `None` for a chunked body. Returns the
    /// limit that the request's head exceeded, if any.
    pub fn request_parsed(&self, length: Option<u64>) -> Option<Oversize> {
        self.with(|(framing, refusal)| {
            *framing = Some(Framing::new(length));
            refusal.take()
        })
    }

    /// All that follows is another protocol, and passes untouched.
    pub fn upgraded(&self) {
        self.with(|(framing, _)| *framing = Some(Framing::ENDLESS));
    }

    fn with<T>(&self, action: impl FnOnce(&mut (Option<Framing>, Option<Oversize>)) -> T) -> T {
        action(&mut self.0.lock())
    }
}

enum Stage {
    /// Reading the request line. Here and in `Headers`, the search for a line feed resumes at
    /// `searched`.
    Line {
        searched: usize,
    },
    Headers {
        line_length: usize,
        line_start: usize,
        searched: usize,
    },
    /// The head is complete, and this many of its bytes have yet to be passed to hyper.
    Head(usize),
    Body(Framing),
    /// The head was refused, and nothing more is read.
    Refused,
}

pub(super) struct RepairingStream<S> {
    stream: S,
    head_state: Arc<SharedHeadState>,
    buffer: BytesMut,
    stage: Stage,
    is_refused: bool,
    max_line_bytes: usize,
    max_header_bytes: usize,
}

impl<S> RepairingStream<S> {
    pub fn new(
        stream: S,
        head_state: Arc<SharedHeadState>,
        max_line_bytes: usize,
        max_header_bytes: usize,
    ) -> Self {
        Self {
            stream,
            head_state,
            buffer: BytesMut::new(),
            stage: Stage::Line { searched: 0 },
            is_refused: false,
            max_line_bytes,
            max_header_bytes,
        }
    }

    fn refuse(&mut self, refusal: Oversize) -> Stage {
        self.head_state.with(|(_, slot)| *slot = Some(refusal));
        self.buffer = PLACEHOLDER_HEAD.into();
        self.is_refused = true;
        Stage::Head(PLACEHOLDER_HEAD.len())
    }

    /// `Err` holds the stage to resume in when there is more input.
    fn find_line(&mut self, searched: usize) -> Result<Stage, Stage> {
        let blank = self.buffer.iter().take_while(|byte| matches!(byte, b'\r' | b'\n')).count();
        self.buffer.advance(blank);
        let Some(found) = memchr(b'\n', &self.buffer[searched..]) else {
            return match self.buffer.len() {
                searched if searched <= self.max_line_bytes => Err(Stage::Line { searched }),
                _ => Ok(self.refuse(Oversize::Line(self.max_line_bytes))),
            };
        };
        let mut line_length = searched + found + 1;
        if let Some(line) = repaired(&self.buffer[..line_length]) {
            self.buffer = [&line, &self.buffer[line_length..]].concat()[..].into();
            line_length = line.len();
        }
        if line_length > self.max_line_bytes {
            return Ok(self.refuse(Oversize::Line(self.max_line_bytes)));
        }
        Ok(Stage::Headers { line_length, line_start: line_length, searched: line_length })
    }

    fn find_headers(
        &mut self,
        line_length: usize,
        mut line_start: usize,
        mut searched: usize,
    ) -> Result<Stage, Stage> {
        let limit = self.buffer.len().min(line_length + self.max_header_bytes);
        while let Some(found) = memchr(b'\n', &self.buffer[searched..limit]) {
            searched += found + 1;
            if matches!(&self.buffer[line_start..searched], b"\n" | b"\r\n") {
                return Ok(Stage::Head(searched));
            }
            line_start = searched;
        }
        if limit < self.buffer.len() {
            return Ok(self.refuse(Oversize::Headers(self.max_header_bytes)));
        }
        Err(Stage::Headers { line_length, line_start, searched: limit })
    }
}

/// The line with its raw characters encoded, if it has any. Valid UTF-8 passes as it is.
fn repaired(line: &[u8]) -> Option<Vec<u8>> {
    let may_be_raw = |byte: u8| {
        (byte == b'"') | (byte == b'<') | (byte == b'>') | (byte == b'`') | (byte > 0x7F)
    };
    oribi_http::contains_any(line, may_be_raw).then_some(())?;
    let is_utf8 = str::from_utf8(line).is_ok();
    let is_raw =
        |byte: &u8| matches!(byte, b'"' | b'<' | b'>' | b'`') || (!is_utf8 && !byte.is_ascii());
    line.iter().find(|byte| is_raw(byte))?;
    let (target, query) = (memchr(b' ', line)?, memchr(b'?', line).unwrap_or(line.len()));
    let mut encoded = Vec::with_capacity(line.len() + 32);
    for (index, byte) in line.iter().enumerate() {
        // hyper takes a backtick in a query, though not in a path.
        if index > target && is_raw(byte) && !(*byte == b'`' && index > query) {
            encoded.extend(percent_encode_byte(*byte).bytes());
        } else {
            encoded.push(*byte);
        }
    }
    Some(encoded)
}

impl<S: AsyncRead + Unpin> AsyncRead for RepairingStream<S> {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        output: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        if matches!(this.stage, Stage::Line { .. } | Stage::Headers { .. })
            && let Some(endless) = this.head_state.with(|(framing, _)| framing.take())
        {
            this.stage = Stage::Body(endless);
        }
        loop {
            let next = match this.stage {
                Stage::Line { .. } if this.buffer.is_empty() => {
                    if ready!(this.poll_whole_head(cx, output))? {
                        return Poll::Ready(Ok(()));
                    }
                    continue;
                }
                Stage::Line { searched } => this.find_line(searched),
                Stage::Headers { line_length, line_start, searched } => {
                    this.find_headers(line_length, line_start, searched)
                }
                Stage::Head(0) if this.is_refused => Ok(Stage::Refused),
                // hyper calls the service before it reads on, unless it saw no whole head.
                Stage::Head(0) => Ok(Stage::Body(
                    this.head_state
                        .with(|(framing, _)| framing.take())
                        .ok_or(io::ErrorKind::InvalidData)?,
                )),
                Stage::Head(left) => {
                    let count = left.min(output.remaining());
                    output.put_slice(&this.buffer[..count]);
                    this.buffer.advance(count);
                    this.stage = Stage::Head(left - count);
                    return Poll::Ready(Ok(()));
                }
                Stage::Body(Framing::END) => Ok(Stage::Line { searched: 0 }),
                Stage::Body(mut framing) => {
                    ready!(this.poll_body(cx, &mut framing, output))?;
                    this.stage = Stage::Body(framing);
                    return Poll::Ready(Ok(()));
                }
                Stage::Refused => return Poll::Pending,
            };
            let needs_input = next.is_err();
            this.stage = next.unwrap_or_else(|waiting| waiting);
            if needs_input {
                this.buffer.reserve(READ_BYTES);
                if ready!(poll_read_buf(Pin::new(&mut this.stream), cx, &mut this.buffer))? == 0 {
                    return Poll::Ready(Ok(()));
                }
            }
        }
    }
}

impl<S: AsyncRead + Unpin> RepairingStream<S> {
    /// Reads straight into hyper's buffer. Returns true if that gave the end of the stream, or a
    /// whole head that needs no repair. Any other input is taken back, to be looked at line by line.
    fn poll_whole_head(
        &mut self,
        cx: &mut Context<'_>,
        output: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<bool>> {
        let start = output.filled().len();
        ready!(Pin::new(&mut self.stream).poll_read(cx, output))?;
        let input = &output.filled()[start..];
        if input.is_empty() {
            return Poll::Ready(Ok(true));
        }
        let length = self.clean_head_length(input);
        self.buffer.extend_from_slice(&input[length.unwrap_or(0)..]);
        output.set_filled(start + length.unwrap_or(0));
        self.stage = length.map_or(Stage::Line { searched: 0 }, |_| Stage::Head(0));
        Poll::Ready(Ok(length.is_some()))
    }

    /// The length of the head at the start of `input`, if it is complete, within the limits and needs
    /// no repair.
    fn clean_head_length(&self, input: &[u8]) -> Option<usize> {
        let mut ends = memchr_iter(b'\n', input).map(|at| at + 1);
        let line_length = ends.next().filter(|_| !matches!(input[0], b'\r' | b'\n'))?;
        let mut start = line_length;
        let length = ends
            .find(|end| matches!(&input[mem::replace(&mut start, *end)..*end], b"\n" | b"\r\n"))?;
        let is_within_limits =
            line_length <= self.max_line_bytes && length - line_length <= self.max_header_bytes;
        (is_within_limits && repaired(&input[..line_length]).is_none()).then_some(length)
    }

    fn poll_body(
        &mut self,
        cx: &mut Context<'_>,
        framing: &mut Framing,
        output: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.buffer.is_empty() {
            // Straight into hyper's buffer. What lies beyond the body is taken back.
            let start = output.filled().len();
            ready!(Pin::new(&mut self.stream).poll_read(cx, output))?;
            let end = start + framing.advance(&output.filled()[start..]);
            self.buffer.extend_from_slice(&output.filled()[end..]);
            output.set_filled(end);
        } else {
            let count = framing.advance(&self.buffer[..self.buffer.len().min(output.remaining())]);
            output.put_slice(&self.buffer[..count]);
            self.buffer.advance(count);
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for RepairingStream<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn repaired_text(line: &[u8]) -> Option<String> {
        repaired(line).map(|line| String::from_utf8(line).unwrap())
    }

    #[test]
    fn raw_cql_in_a_target_is_percent_encoded() {
        assert_eq!(
            repaired_text(b"GET /a`?q=b<>\"`\" HTTP/1.1\r\n").unwrap(),
            "GET /a%60?q=b%3C%3E%22`%22 HTTP/1.1\r\n"
        );
    }

    #[test]
    fn other_bytes_are_encoded_only_if_the_line_is_not_utf_8() {
        assert_eq!(repaired_text("GET /å HTTP/1.1\r\n".as_bytes()), None);
        assert_eq!(repaired_text(b"GET /\xE5 HTTP/1.1\r\n").unwrap(), "GET /%E5 HTTP/1.1\r\n");
    }
}
