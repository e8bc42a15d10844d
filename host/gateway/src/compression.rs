//! Compresses responses for clients that ask.

use std::{io, mem};

use async_compression::{
    Level,
    tokio::bufread::{GzipEncoder, ZlibEncoder},
};
use futures_util::TryStreamExt;
use http::{HeaderMap, HeaderValue, StatusCode, header::*};
use http_body::{Body, Frame};
use http_body_util::{BodyExt, StreamBody};
use oribi_http::{Payload, Reply};
use tokio::io::AsyncRead;
use tokio_util::io::{ReaderStream, StreamReader};

/// What fits one packet gains nothing.
const MIN_BYTES: u64 = 1400;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Coding {
    Gzip,
    Deflate,
}

impl Coding {
    pub fn accepted(request: &HeaderMap) -> Option<Self> {
        let offers = || {
            request
                .get_all(ACCEPT_ENCODING)
                .iter()
                .filter_map(|value| value.to_str().ok())
                .flat_map(|value| value.split(','))
        };
        let accepts = |coding: &Self| {
            offers().any(|offer| {
                let (name, weight) = offer.split_once(';').unwrap_or((offer, ""));
                let is_refused = weight
                    .split_once('=')
                    .is_some_and(|(_, weight)| weight.trim().parse() == Ok(0.0));
                name.trim().eq_ignore_ascii_case(coding.name()) && !is_refused
            })
        };
        [Self::Gzip, Self::Deflate].into_iter().find(accepts)
    }

    fn name(self) -> &'static str {
        match self {
            Self::Gzip => "gzip",
            Self::Deflate => "deflate",
        }
    }

    pub fn apply(self, reply: &mut Reply) {
        if !is_worth_compressing(reply) {
            return;
        }
        let plain = StreamReader::new(
            mem::take(&mut reply.body).into_data_stream().map_err(io::Error::other),
        );
        reply.body = match self {
            Self::Gzip => payload(GzipEncoder::with_quality(plain, Level::Fastest)),
            Self::Deflate => payload(ZlibEncoder::with_quality(plain, Level::Fastest)),
        };
        let headers = &mut reply.headers;
        headers.insert(CONTENT_ENCODING, HeaderValue::from_static(self.name()));
        headers.append(VARY, HeaderValue::from_static("accept-encoding"));
        headers.remove(ACCEPT_RANGES);
    }
}

fn payload(reader: impl AsyncRead + Send + Sync + 'static) -> Payload {
    Payload::stream(StreamBody::new(
        ReaderStream::with_capacity(reader, 16 << 10).map_ok(Frame::data),
    ))
}

fn is_worth_compressing(reply: &Reply) -> bool {
    let text =
        |name| reply.headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default();
    let is_text = |kind: &str| {
        ["text/", "json", "xml", "javascript"].iter().any(|part| kind.contains(part))
            && !kind.contains("event-stream")
    };
    reply.body.size_hint().upper().is_none_or(|size| size >= MIN_BYTES)
        && !matches!(
            reply.status,
            StatusCode::NO_CONTENT | StatusCode::PARTIAL_CONTENT | StatusCode::NOT_MODIFIED
        )
        && !reply.headers.contains_key(CONTENT_ENCODING)
        && !reply.headers.contains_key(TRAILER)
        && is_text(text(CONTENT_TYPE))
        && !text(CACHE_CONTROL).contains("no-transform")
}
