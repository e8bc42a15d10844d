//! Which headers a filter may read and write, and the limits on the messages that it makes.

use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use oribi_http::{
    Payload, PayloadError, Reply,
    credentials::{is_credential, is_credential_name},
    headers::{is_hop_by_hop, is_okapi},
};

use crate::{Answer, Error, Header};

/// The most header lines that a filter may leave in one message.
const MAX_LINES: usize = 100;
/// The limit for a module's response, which may arrive with 4,000 lines of its own.
const MAX_RESPONSE_LINES: usize = 4100;
const MAX_BYTES: usize = 128 << 10;

fn is_framing(name: &HeaderName) -> bool {
    is_hop_by_hop(name) || name == header::CONTENT_LENGTH || name == header::TRAILER
}

pub(crate) fn belongs_to_host(name: &HeaderName) -> bool {
    is_okapi(name) || is_framing(name) || name == header::HOST || name == header::EXPECT
}

/// A filter's access to headers in one call.
#[derive(Clone, Copy)]
pub(crate) struct HeaderAccess {
    /// Whether the filter may read and write the headers that hold credentials.
    pub credentials: bool,
    max_lines: usize,
}

impl HeaderAccess {
    pub fn new(credentials: bool) -> Self {
        Self { credentials, max_lines: MAX_LINES }
    }

    pub fn to_response(self) -> Self {
        Self { max_lines: MAX_RESPONSE_LINES, ..self }
    }

    fn may_read(self, name: &HeaderName, value: &HeaderValue) -> bool {
        self.credentials || !is_credential(name, value)
    }

    pub fn first(self, headers: &HeaderMap, name: &str) -> Option<Vec<u8>> {
        let name = HeaderName::try_from(name).ok()?;
        let mut lines = headers.get_all(&name).into_iter();
        lines.find(|value| self.may_read(&name, value)).map(|value| value.as_bytes().into())
    }

    pub fn values(self, headers: &HeaderMap, name: &str) -> Vec<Vec<u8>> {
        let Ok(name) = HeaderName::try_from(name) else { return Vec::new() };
        let lines = headers.get_all(&name).into_iter();
        lines
            .filter(|value| self.may_read(&name, value))
            .map(|value| value.as_bytes().into())
            .collect()
    }

    pub fn all(self, headers: &HeaderMap) -> Vec<Header> {
        let lines = headers.iter().filter(|(name, value)| self.may_read(name, value));
        lines
            .map(|(name, value)| Header {
                name: name.as_str().into(),
                value: value.as_bytes().into(),
            })
            .collect()
    }

    pub fn set(self, headers: &mut HeaderMap, name: &str, value: &[u8]) -> Result<(), Error> {
        let (name, value) = line(self.writable(name)?, value, headers, self.max_lines)?;
        headers.insert(name, value);
        Ok(())
    }

    pub fn append(self, headers: &mut HeaderMap, name: &str, value: &[u8]) -> Result<(), Error> {
        let (name, value) = line(self.writable(name)?, value, headers, self.max_lines)?;
        headers.append(name, value);
        Ok(())
    }

    pub fn remove(self, headers: &mut HeaderMap, name: &str) -> Result<(), Error> {
        headers.remove(self.writable(name)?);
        Ok(())
    }

    /// Checks and collects the headers of a message that a filter wrote. Framing headers are dropped,
    /// since the host frames the message.
    pub fn collect(self, lines: &[Header]) -> Result<HeaderMap, Error> {
        let mut headers = HeaderMap::new();
        for Header { name, value } in lines {
            if !is_framing(&parse_name(name)?) {
                self.append(&mut headers, name, value)?;
            }
        }
        Ok(headers)
    }

    pub fn reply(self, answer: Answer, body_limit: usize) -> Result<Reply, Error> {
        Ok(Reply {
            status: status(answer.status)?,
            headers: self.collect(&answer.headers)?,
            body: body(answer.body, body_limit)?,
        })
    }

    fn writable(self, name: &str) -> Result<HeaderName, Error> {
        let name = parse_name(name)?;
        if belongs_to_host(&name) {
            return Err(Error::denied(format_args!("the header `{name}` belongs to the host")));
        }
        if !self.credentials && is_credential_name(&name) {
            return Err(Error::denied(format_args!(
                "the header `{name}` needs the grant `credentials`"
            )));
        }
        Ok(name)
    }
}

fn parse_name(name: &str) -> Result<HeaderName, Error> {
    name.parse().map_err(|_| Error::invalid("a header name holds a forbidden character"))
}

fn line(
    name: HeaderName,
    value: &[u8],
    headers: &HeaderMap,
    max_lines: usize,
) -> Result<(HeaderName, HeaderValue), Error> {
    let size: usize = headers.iter().map(|(name, value)| name.as_str().len() + value.len()).sum();
    if headers.len() >= max_lines || size + name.as_str().len() + value.len() > MAX_BYTES {
        return Err(Error::limit(format_args!(
            "headers are limited to {max_lines} lines and {MAX_BYTES} bytes"
        )));
    }
    match HeaderValue::from_bytes(value) {
        Ok(value) => Ok((name, value)),
        Err(_) => Err(Error::invalid(format_args!(
            "the value of `{name}` holds a line break or control character"
        ))),
    }
}

pub(crate) fn status(code: u16) -> Result<StatusCode, Error> {
    let status = StatusCode::from_u16(code).ok().filter(|_| (200..600).contains(&code));
    status.ok_or_else(|| Error::invalid(format_args!("the status {code} is not from 200 to 599")))
}

pub(crate) fn body(bytes: Vec<u8>, limit: usize) -> Result<Payload, Error> {
    if bytes.len() > limit {
        return Err(PayloadError::TooLarge(limit).into());
    }
    Ok(Payload::whole(bytes))
}

impl From<PayloadError> for Error {
    fn from(error: PayloadError) -> Self {
        match error {
            PayloadError::TooLarge(_) => Self::limit(format_args!("{error} (bodyMb)")),
            _ => Self::unavailable(error),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn error_of_setting(access: HeaderAccess, name: &str, value: &str) -> String {
        access.set(&mut HeaderMap::new(), name, value.as_bytes()).unwrap_err().message
    }

    #[test]
    fn no_grant_lets_a_filter_write_the_hosts_headers() {
        for name in ["x-okapi-tenant", "host", "content-length", "transfer-encoding"] {
            let error = error_of_setting(HeaderAccess::new(true), name, "1");
            assert_eq!(error, format!("the header `{name}` belongs to the host"));
        }
    }

    #[test]
    fn credentials_can_be_read_and_written_only_with_the_grant() {
        let mut headers = HeaderMap::new();
        let (granted, denied) = (HeaderAccess::new(true), HeaderAccess::new(false));
        granted.set(&mut headers, "Authorization", b"secret").unwrap();
        assert_eq!(granted.first(&headers, "authorization").unwrap(), b"secret");
        assert_eq!(denied.first(&headers, "authorization"), None);
        assert!(denied.all(&headers).is_empty());
        assert_eq!(
            error_of_setting(denied, "authorization", "1"),
            "the header `authorization` needs the grant `credentials`"
        );
    }

    #[test]
    fn a_value_cannot_start_another_line() {
        assert_eq!(
            error_of_setting(HeaderAccess::new(false), "a", "1\r\nb: 2"),
            "the value of `a` holds a line break or control character"
        );
    }
}
