//! The head of a request, written straight into the bytes that are sent.

use http::{
    HeaderName, HeaderValue, Method, Request, Uri, Version,
    header::{CONNECTION, CONTENT_LENGTH, HOST, TRAILER, TRANSFER_ENCODING, UPGRADE},
};
use oribi_http::contains_any;

use crate::upstream::UpstreamError;

/// The head of a browser's request, with a module's token, fits in this.
const USUAL_BYTES: usize = 2048;

/// A request head under construction. No added value can end its line or the head, and the framing
/// headers are derived from the body alone.
#[derive(Clone)]
pub(crate) struct RequestHead {
    bytes: Vec<u8>,
    method: Method,
    is_target_valid: bool,
    /// The request came with a `Content-Length`, so it gets one even if its body is empty.
    states_length: bool,
    /// Further lines with this name are left out.
    replaced: Option<HeaderName>,
    upgrade: Option<HeaderValue>,
    trailers: Vec<HeaderValue>,
}

/// A head that is complete.
pub(super) struct FramedHead {
    pub bytes: Vec<u8>,
    /// The lines of the header `Trailer`.
    pub trailers: Vec<HeaderValue>,
}

impl RequestHead {
    /// The pieces of `target` are joined into the path and query.
    pub fn new(method: &Method, target: &[&str], host: &HeaderValue) -> Self {
        let mut bytes = Vec::with_capacity(USUAL_BYTES);
        bytes.extend_from_slice(method.as_str().as_bytes());
        bytes.push(b' ');
        let start = bytes.len();
        target.iter().for_each(|piece| bytes.extend_from_slice(piece.as_bytes()));
        let is_target_valid = bytes.get(start) == Some(&b'/')
            && !contains_any(&bytes[start..], |byte| (byte <= b' ') | (byte == 0x7F));
        bytes.extend_from_slice(b" HTTP/1.1\r\n");
        let mut head = Self {
            bytes,
            method: method.clone(),
            is_target_valid,
            states_length: false,
            replaced: None,
            upgrade: None,
            trailers: Vec::new(),
        };
        head.push_line(&HOST, host.as_bytes());
        head
    }

    pub fn method(&self) -> &Method {
        &self.method
    }

    /// Adds a header line. `Host` and the framing headers are ignored, since this type writes them
    /// itself.
    #[inline]
    pub fn add(&mut self, name: &HeaderName, value: &HeaderValue) {
        match *name {
            HOST | TRANSFER_ENCODING => return,
            CONTENT_LENGTH => return self.states_length = true,
            UPGRADE => self.upgrade = Some(value.clone()),
            TRAILER => self.trailers.push(value.clone()),
            _ if self.replaced.as_ref() == Some(name) => return,
            _ => {}
        }
        self.push_line(name, value.as_bytes());
    }

    /// Adds one of the gateway's own headers, unless `value` is not a valid header value.
    pub fn add_bytes(&mut self, name: &HeaderName, value: &[u8]) {
        if !contains_any(value, |byte| ((byte < b' ') & (byte != b'\t')) | (byte == 0x7F)) {
            self.push_line(name, value);
        }
    }

    /// Adds a line in place of those with its name that are added later. One name can be replaced.
    pub fn replace(&mut self, name: HeaderName, value: &HeaderValue) {
        self.add(&name, value);
        self.replaced = Some(name);
    }

    /// For a request whose body is withheld from the backend.
    pub fn forget_length(&mut self) {
        self.states_length = false;
    }

    pub(super) fn offers_upgrade(&self) -> bool {
        self.upgrade.is_some()
    }

    /// The same head for HTTP/2, in which `Host` is the authority. It is read back from the bytes, so
    /// that the requests over HTTP/1, which are most, need no second form.
    pub(super) fn into_http2(self, origin: &Uri) -> Result<Request<()>, UpstreamError> {
        let mut lines = self.bytes.split(|byte| *byte == b'\n').map(<[u8]>::trim_ascii_end);
        let first_line = lines.next().filter(|_| self.is_target_valid);
        let target = first_line.and_then(|line| line.split(|byte| *byte == b' ').nth(1));
        let mut uri = Uri::builder().scheme(origin.scheme_str().unwrap_or("http"));
        let mut request = Request::builder().method(self.method).version(Version::HTTP_2);
        for line in lines {
            let Some(colon) = memchr::memchr(b':', line) else { continue };
            let (name, value) = (&line[..colon], line[colon + 1..].trim_ascii_start());
            if name == HOST.as_str().as_bytes() {
                uri = uri.authority(value);
            } else if name != CONNECTION.as_str().as_bytes() {
                request = request.header(name, value);
            }
        }
        let uri = uri.path_and_query(target.ok_or(UpstreamError::BadTarget)?).build();
        uri.and_then(|uri| request.uri(uri).body(())).map_err(|_| UpstreamError::BadTarget)
    }

    /// The protocol that the request offers to switch to.
    pub(super) fn take_upgrade(&mut self) -> Option<HeaderValue> {
        self.upgrade.take()
    }

    /// Ends the head for a body of this length. A body whose length is unknown is sent in chunks.
    pub(super) fn frame(mut self, length: Option<u64>) -> Result<FramedHead, UpstreamError> {
        if !self.is_target_valid {
            return Err(UpstreamError::BadTarget);
        }
        let expects_body = matches!(self.method, Method::POST | Method::PUT | Method::PATCH);
        match length {
            Some(0) if !expects_body && !self.states_length => {}
            Some(length) => {
                self.push_line(&CONTENT_LENGTH, itoa::Buffer::new().format(length).as_bytes())
            }
            None => self.push_line(&TRANSFER_ENCODING, b"chunked"),
        }
        self.bytes.extend_from_slice(b"\r\n");
        Ok(FramedHead { bytes: self.bytes, trailers: self.trailers })
    }

    #[inline]
    fn push_line(&mut self, name: &HeaderName, value: &[u8]) {
        write_line(&mut self.bytes, name, value);
    }
}

#[inline]
pub(super) fn write_line(bytes: &mut Vec<u8>, name: &HeaderName, value: &[u8]) {
    bytes.extend_from_slice(name.as_str().as_bytes());
    bytes.extend_from_slice(b": ");
    bytes.extend_from_slice(value);
    bytes.extend_from_slice(b"\r\n");
}
