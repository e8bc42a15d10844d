//! Compresses responses for clients that ask, and decodes bodies for filters that read them.

mod body;
mod decode;
mod encoder;

use std::mem;

use http::{HeaderMap, HeaderValue, StatusCode, header::*};
use http_body::Body;

use self::body::CompressedBody;
pub use self::decode::UnknownCoding;
use crate::{
    Payload, Reply,
    headers::{is_digest, remove_where},
};

/// A body that fits in one packet gains nothing from compression.
const MIN_BYTES: u64 = 1400;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Coding {
    Zstd,
    Gzip,
    Deflate,
}

impl Coding {
    /// All codings, the cheapest first.
    const ALL: [Self; 3] = [Self::Zstd, Self::Gzip, Self::Deflate];

    /// The cheapest coding that the lines of a request's `Accept-Encoding` allow.
    fn accepted(lines: &AcceptEncoding) -> Option<Self> {
        let offers =
            || lines.iter().filter_map(|line| line.to_str().ok()).flat_map(|line| line.split(','));
        let accepts = |coding: &Self| {
            offers().any(|offer| {
                let (name, weight) = offer.split_once(';').unwrap_or((offer, ""));
                let is_refused = weight
                    .split_once('=')
                    .is_some_and(|(_, weight)| weight.trim().parse() == Ok(0.0));
                name.trim().eq_ignore_ascii_case(coding.name()) && !is_refused
            })
        };
        Self::ALL.into_iter().find(accepts)
    }

    fn name(self) -> &'static str {
        match self {
            Self::Zstd => "zstd",
            Self::Gzip => "gzip",
            Self::Deflate => "deflate",
        }
    }
}

/// A request's `Accept-Encoding`. It is parsed only if the response is worth compressing.
pub struct AcceptEncoding {
    first: Option<HeaderValue>,
    further: Vec<HeaderValue>,
}

impl AcceptEncoding {
    pub fn of(request: &HeaderMap) -> Self {
        let mut lines = request.get_all(ACCEPT_ENCODING).into_iter().cloned();
        Self { first: lines.next(), further: lines.collect() }
    }

    fn iter(&self) -> impl Iterator<Item = &HeaderValue> {
        self.first.iter().chain(&self.further)
    }

    /// Compresses the reply if the client accepts that, and if it is text of some size.
    pub fn compress(&self, reply: &mut Reply) {
        let coding = is_worth_compressing(reply).then(|| Coding::accepted(self)).flatten();
        let Some(coding) = coding else { return };
        reply.body = Payload::stream(CompressedBody::new(mem::take(&mut reply.body), coding));
        let headers = &mut reply.headers;
        headers.insert(CONTENT_ENCODING, HeaderValue::from_static(coding.name()));
        headers.append(VARY, HeaderValue::from_static("accept-encoding"));
        adjust_headers_for_compression(headers);
    }
}

/// Removes `Accept-Ranges` and digests, and weakens the `ETag`, since they describe the uncompressed
/// bytes.
fn adjust_headers_for_compression(headers: &mut HeaderMap) {
    remove_where(headers, |name| name == ACCEPT_RANGES || is_digest(name));
    if let Some(tag) = headers.get_mut(ETAG).filter(|tag| !tag.as_bytes().starts_with(b"W/"))
        && let Ok(weak) = HeaderValue::from_bytes(&[b"W/", tag.as_bytes()].concat())
    {
        *tag = weak;
    }
}

/// Whether a `Content-Type` is compressible text. This looks at the type, and at the whole subtype or
/// its suffix after `+`.
fn is_text(content_type: &str) -> bool {
    const TEXTS: [&str; 8] =
        ["json", "xml", "javascript", "x-javascript", "x-ndjson", "ndjson", "jsonl", "json-seq"];
    let essence = content_type.split(';').next().unwrap_or_default().trim();
    let (kind, subtype) = essence.split_once('/').unwrap_or_default();
    let format = subtype.rsplit('+').next().unwrap_or_default();
    match kind.eq_ignore_ascii_case("text") {
        true => !subtype.eq_ignore_ascii_case("event-stream"),
        false => TEXTS.iter().any(|text| format.eq_ignore_ascii_case(text)),
    }
}

fn is_worth_compressing(reply: &Reply) -> bool {
    let text =
        |name| reply.headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default();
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_whole_subtypes_and_suffixes_make_a_type_text() {
        for (content_type, expected) in [
            ("Application/JSON; charset=utf-8", true),
            ("application/ld+json;profile=\"http://iiif.io/api/image/3/context.json\"", true),
            ("image/svg+xml", true),
            ("text/csv", true),
            ("text/event-stream", false),
            ("application/vnd.openxmlformats-officedocument.spreadsheetml.sheet", false),
            ("application/zip; name=a.json", false),
            ("", false),
        ] {
            assert_eq!(is_text(content_type), expected, "{content_type}");
        }
    }

    #[test]
    fn a_compressed_answer_has_a_weak_tag_and_no_digest() {
        let gzip = HeaderMap::from_iter([(ACCEPT_ENCODING, HeaderValue::from_static("gzip"))]);
        for (size, tag, expected) in
            [(4096, "\"v1\"", "W/\"v1\""), (4096, "W/\"v1\"", "W/\"v1\""), (9, "\"v1\"", "\"v1\"")]
        {
            let mut reply = Reply::text(StatusCode::OK, "x".repeat(size));
            reply.headers.insert(ETAG, HeaderValue::from_static(tag));
            let digests = ["content-digest", "repr-digest"];
            for name in digests {
                reply.headers.insert(name, HeaderValue::from_static("sha-256=:AA==:"));
            }
            AcceptEncoding::of(&gzip).compress(&mut reply);
            assert_eq!(reply.headers[ETAG], expected);
            assert_eq!(digests.map(|name| reply.headers.contains_key(name)), [size == 9; 2]);
        }
    }

    #[test]
    fn the_cheapest_coding_that_is_not_refused_wins() {
        for (lines, expected) in [
            (&["gzip, deflate, br, zstd"][..], Some(Coding::Zstd)),
            (&["ZSTD;q=0.0, deflate", "gzip"], Some(Coding::Gzip)),
            (&["gzip;q=0, deflate;q=0.1"], Some(Coding::Deflate)),
            (&["br, *"], None),
            (&[], None),
        ] {
            let line = |line| (ACCEPT_ENCODING, HeaderValue::from_static(line));
            let offer = AcceptEncoding::of(&lines.iter().copied().map(line).collect());
            assert_eq!(Coding::accepted(&offer), expected, "{lines:?}");
        }
    }
}
