//! Parses the head of an answer, and finds out how its body is framed.

use std::mem::MaybeUninit;

use bytes::{Buf, Bytes};
use http::{
    HeaderMap, HeaderName, HeaderValue, Method, StatusCode,
    header::{CONNECTION, CONTENT_LENGTH, TRANSFER_ENCODING, UPGRADE},
};
use httparse::{ParserConfig, Status};
use oribi_http::headers::is_hop_by_hop;

use super::response_framing::Framing;
use crate::upstream::UpstreamError;

/// A head of up to so many lines is parsed on the stack.
pub(super) const USUAL_LINES: usize = 100;
/// More lines than fit in the 8 KiB of headers that Okapi allows, and far fewer than a `HeaderMap` can
/// hold.
const MAX_LINES: usize = 4000;
const MAX_BYTES: usize = 408 << 10;
/// Room in the map for the headers that the gateway adds to an answer.
const ADDED_LINES: usize = 8;

pub(super) struct ResponseHead {
    pub status: StatusCode,
    /// These are the end-to-end headers only.
    pub headers: HeaderMap,
    pub framing: Framing,
    /// The connection may serve another request after this answer.
    pub keeps_alive: bool,
    pub upgrade: Option<HeaderValue>,
}

/// Takes the head of the final answer off the front of `input`, if all of it is there. The last `new`
/// bytes of the input have not been seen before. Interim answers, such as 103, are dropped.
pub(super) fn parse(
    input: &mut Bytes,
    new: usize,
    method: &Method,
) -> Result<Option<ResponseHead>, UpstreamError> {
    // A head that comes in many pieces is parsed only at its start and at its end.
    let latest = &input[input.len().saturating_sub(new + 2)..];
    let mut may_be_whole = new == input.len() || has_empty_line(latest);
    while may_be_whole {
        input.advance(input.iter().take_while(|byte| matches!(byte, b'\r' | b'\n')).count());
        let mut lines = [const { MaybeUninit::uninit() }; USUAL_LINES];
        let mut more_lines;
        let mut parsed = httparse::Response::new(&mut []);
        let mut outcome =
            parser().parse_response_with_uninit_headers(&mut parsed, input, &mut lines);
        if outcome == Err(httparse::Error::TooManyHeaders) {
            more_lines = vec![MaybeUninit::uninit(); MAX_LINES];
            outcome =
                parser().parse_response_with_uninit_headers(&mut parsed, input, &mut more_lines);
        }
        let Status::Complete(length) = outcome.map_err(parse_error)? else { break };
        let status =
            StatusCode::from_u16(parsed.code.unwrap_or(0)).map_err(UpstreamError::malformed)?;
        let is_interim = status.is_informational() && status != StatusCode::SWITCHING_PROTOCOLS;
        let head = (!is_interim).then(|| interpret(status, &parsed, input, method)).transpose()?;
        input.advance(length);
        if head.is_some() {
            return Ok(head);
        }
        may_be_whole = !input.is_empty();
    }
    if input.len() > MAX_BYTES {
        return Err(UpstreamError::malformed(format_args!(
            "its head is larger than the limit of {MAX_BYTES} bytes"
        )));
    }
    Ok(None)
}

fn has_empty_line(bytes: &[u8]) -> bool {
    let mut after_breaks = memchr::memchr_iter(b'\n', bytes).map(|end| &bytes[end + 1..]);
    after_breaks.any(|rest| rest.starts_with(b"\r\n") || rest.starts_with(b"\n"))
}

/// A parser that accepts the malformed headers which RFC 9112 tells a proxy to correct (§5.1, §5.2).
/// The head is serialized again for the client, which therefore cannot parse it differently.
fn parser() -> ParserConfig {
    let mut parser = ParserConfig::default();
    parser
        .allow_spaces_after_header_name_in_responses(true)
        .allow_obsolete_multiline_headers_in_responses(true)
        .allow_multiple_spaces_in_response_status_delimiters(true);
    parser
}

fn parse_error(error: httparse::Error) -> UpstreamError {
    match error {
        httparse::Error::Version => UpstreamError::NotHttp,
        httparse::Error::TooManyHeaders => UpstreamError::malformed(format_args!(
            "its head has more than the limit of {MAX_LINES} lines"
        )),
        _ => UpstreamError::malformed(error),
    }
}

/// Joins the lines of a value that goes on over several, with one space for each break.
#[cold]
fn unfold(value: &[u8]) -> Result<HeaderValue, UpstreamError> {
    let lines: Vec<_> = value.split(|byte| *byte == b'\n').map(<[u8]>::trim_ascii).collect();
    HeaderValue::from_bytes(lines.join(&b' ').trim_ascii()).map_err(UpstreamError::malformed)
}

/// One parsed line. Its value shares the memory of `input`, which it is a part of.
pub(super) fn header_line(
    line: &httparse::Header,
    input: &Bytes,
) -> Result<(HeaderName, HeaderValue), UpstreamError> {
    Ok((
        HeaderName::from_bytes(line.name.as_bytes()).map_err(UpstreamError::malformed)?,
        HeaderValue::from_maybe_shared(input.slice_ref(line.value))
            .or_else(|_| unfold(line.value))?,
    ))
}

/// What the headers say about the connection and the framing.
#[derive(Default)]
struct Transfer {
    says_close: bool,
    says_keep_alive: bool,
    /// The further headers that `Connection` declares to be for this connection only.
    named: Vec<HeaderName>,
    is_chunked: bool,
    /// The inner value is absent if the length is no number, or if several lengths differ.
    length: Option<Option<u64>>,
    upgrade: Option<HeaderValue>,
}

impl Transfer {
    fn read(&mut self, name: &HeaderName, value: &HeaderValue) -> Result<(), UpstreamError> {
        let items = value.as_bytes().split(|byte| *byte == b',').map(<[u8]>::trim_ascii);
        match *name {
            CONNECTION => items.for_each(|item| self.read_connection_option(item)),
            CONTENT_LENGTH => {
                for length in items.map(decimal) {
                    self.length = Some(
                        length.filter(|_| self.length.is_none_or(|earlier| earlier == length)),
                    );
                }
            }
            TRANSFER_ENCODING
                if self.is_chunked || !value.as_bytes().eq_ignore_ascii_case(b"chunked") =>
            {
                return Err(UpstreamError::NotOffered);
            }
            TRANSFER_ENCODING => self.is_chunked = true,
            UPGRADE => drop(self.upgrade.get_or_insert_with(|| value.clone())),
            _ => {}
        }
        Ok(())
    }

    fn read_connection_option(&mut self, option: &[u8]) {
        if option.eq_ignore_ascii_case(b"keep-alive") {
            self.says_keep_alive = true;
        } else {
            self.says_close |= option.eq_ignore_ascii_case(b"close");
            self.named.extend(HeaderName::from_bytes(option));
        }
    }
}

fn decimal(digits: &[u8]) -> Option<u64> {
    digits.first().filter(|first| first.is_ascii_digit())?;
    str::from_utf8(digits).ok()?.parse().ok()
}

/// Applies RFC 9112 §6.3.
fn interpret(
    status: StatusCode,
    parsed: &httparse::Response,
    input: &Bytes,
    method: &Method,
) -> Result<ResponseHead, UpstreamError> {
    let mut headers = HeaderMap::with_capacity(parsed.headers.len() + ADDED_LINES);
    let mut transfer = Transfer::default();
    for line in &*parsed.headers {
        let (name, value) = header_line(line, input)?;
        transfer.read(&name, &value)?;
        if !is_hop_by_hop(&name) {
            headers.append(name, value);
        }
    }
    transfer.named.iter().for_each(|name| drop(headers.remove(name)));

    let is_http_1_1 = parsed.version == Some(1);
    let is_tunnel = *method == Method::CONNECT && status.is_success();
    let has_no_body =
        is_tunnel || *method == Method::HEAD || matches!(status.as_u16(), 101 | 204 | 304);
    let framing = match (transfer.is_chunked, transfer.length) {
        _ if has_no_body => Framing::Length(0),
        (true, _) if !is_http_1_1 => {
            return Err(UpstreamError::malformed("HTTP/1.0 has no chunks"));
        }
        (true, _) => Framing::ChunkSize,
        (false, Some(Some(length))) => Framing::Length(length),
        (false, Some(None)) => {
            return Err(UpstreamError::malformed("its Content-Length is not one number"));
        }
        (false, None) => Framing::UntilClose,
    };
    // With both kinds of framing, the backend and the gateway may disagree on where the answer ends.
    let is_ambiguous = transfer.is_chunked && transfer.length.is_some();
    if is_ambiguous {
        headers.remove(CONTENT_LENGTH);
    }
    let keeps_alive = (is_http_1_1 || transfer.says_keep_alive)
        && !(transfer.says_close || is_ambiguous || is_tunnel || framing == Framing::UntilClose);
    Ok(ResponseHead { status, headers, framing, keeps_alive, upgrade: transfer.upgrade })
}
