//! Cuts the bytes of an answer's body into its data and trailers.

use bytes::{Buf, Bytes};
use http::HeaderMap;
use http_body::Frame;
use httparse::Status;

use super::response_head::{USUAL_LINES, header_line};
use crate::upstream::UpstreamError;

/// The limit of a chunk's size line with its extensions, and of all the trailers together.
const MAX_FRAMING_BYTES: usize = 16 << 10;

/// What comes next in a body.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Framing {
    /// This many bytes remain. A length of zero marks the end of any kind of body.
    Length(u64),
    UntilClose,
    ChunkSize,
    /// So many bytes of a chunk remain, and then a line break.
    ChunkData(u64),
    Trailers,
}

pub(super) const END: Framing = Framing::Length(0);

/// Takes the next frame off the front of `input`. With none, the body has ended or needs more input.
pub(super) fn decode(
    framing: &mut Framing,
    input: &mut Bytes,
) -> Result<Option<Frame<Bytes>>, UpstreamError> {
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
    let mut lines = vec![httparse::EMPTY_HEADER; USUAL_LINES];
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
