//! A response on its way to the client.

use http::{HeaderMap, HeaderValue, StatusCode, header::CONTENT_TYPE};

use crate::Payload;

/// A response.
#[derive(Debug, Default)]
pub struct Reply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Payload,
}

impl Reply {
    pub fn new(
        status: StatusCode,
        content_type: &'static str,
        body: impl Into<bytes::Bytes>,
    ) -> Self {
        let headers =
            HeaderMap::from_iter([(CONTENT_TYPE, HeaderValue::from_static(content_type))]);
        Self { status, headers, body: Payload::whole(body) }
    }

    pub fn text(status: StatusCode, text: impl Into<String>) -> Self {
        Self::new(status, "text/plain", text.into())
    }

    pub fn empty(status: StatusCode) -> Self {
        Self { status, ..Self::default() }
    }
}
