//! Decodes a body as it streams. However well it was compressed, each frame is small.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use async_compression::{
    tokio::bufread::{GzipDecoder, ZlibDecoder, ZstdDecoder},
    zstd::DParameter,
};
use futures_util::{StreamExt, TryStreamExt};
use http::{HeaderMap, header::CONTENT_ENCODING};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use tokio::io::AsyncRead;
use tokio_util::io::{ReaderStream, StreamReader};

use super::Coding;
use crate::Payload;

const FRAME_BYTES: usize = 64 << 10;
/// A body may always decode to this size, whatever its compression ratio.
const ALWAYS_ALLOWED_BYTES: u64 = 1 << 20;
/// HTTP allows zstd a window of 8 MiB (RFC 9659).
const MAX_WINDOW_LOG: u32 = 23;

#[derive(Debug, thiserror::Error)]
#[error("the body's Content-Encoding is not one of gzip, deflate and zstd")]
pub struct UnknownCoding;

impl Coding {
    /// The coding of the body that goes with these headers, if it has one.
    pub fn of_body(headers: &HeaderMap) -> Result<Option<Self>, UnknownCoding> {
        let mut lines = headers.get_all(CONTENT_ENCODING).into_iter();
        let Some(line) = lines.next() else { return Ok(None) };
        match &*line.as_bytes().to_ascii_lowercase() {
            _ if lines.next().is_some() => Err(UnknownCoding),
            b"" | b"identity" => Ok(None),
            b"gzip" | b"x-gzip" => Ok(Some(Self::Gzip)),
            b"deflate" => Ok(Some(Self::Deflate)),
            b"zstd" => Ok(Some(Self::Zstd)),
            _ => Err(UnknownCoding),
        }
    }

    /// The decoded body has no trailers. It breaks off if the coding is damaged or cut short, or if
    /// the body grows to more than `max_ratio` times its size.
    pub fn decode(self, body: Payload, max_ratio: Option<u64>) -> Payload {
        let coded_bytes = Arc::new(AtomicU64::new(0));
        let limit = max_ratio.map(|ratio| (ratio, coded_bytes.clone()));
        let counted = body.into_data_stream().inspect_ok(move |data| {
            coded_bytes.fetch_add(data.len() as u64, Relaxed);
        });
        let coded = StreamReader::new(counted.map_err(io::Error::other));
        match self {
            Self::Deflate => frames_of(ZlibDecoder::new(coded), limit),
            Self::Gzip => {
                let mut decoder = GzipDecoder::new(coded);
                decoder.multiple_members(true);
                frames_of(decoder, limit)
            }
            Self::Zstd => {
                let limits = [DParameter::window_log_max(MAX_WINDOW_LOG)];
                let mut decoder = ZstdDecoder::with_params(coded, &limits);
                decoder.multiple_members(true);
                frames_of(decoder, limit)
            }
        }
    }
}

/// `limit` has the highest ratio, and the count of the coded bytes that have been read.
fn frames_of(
    decoder: impl AsyncRead + Send + Sync + 'static,
    limit: Option<(u64, Arc<AtomicU64>)>,
) -> Payload {
    let mut decoded_bytes = 0;
    let frames = ReaderStream::with_capacity(decoder, FRAME_BYTES).map(move |data| {
        let data = data?;
        decoded_bytes += data.len() as u64;
        match &limit {
            Some((ratio, coded))
                if decoded_bytes > ALWAYS_ALLOWED_BYTES.max(ratio * coded.load(Relaxed)) =>
            {
                Err(io::Error::other(format!("decoded, it is more than {ratio} times as large")))
            }
            _ => Ok(Frame::data(data)),
        }
    });
    Payload::stream(StreamBody::new(frames))
}
