//! The sandbox's rules for the headers, targets, statuses and bodies that a filter reads and writes.

use http::uri::PathAndQuery;

use crate::{
    Header, headers,
    testing::state::{Call, MAX_BODY_BYTES, Result, State, denied, invalid, limit},
};

const MAX_HEADER_BYTES: usize = 128 << 10;

/// A filter's access to headers in one call.
pub(in crate::testing) struct Access {
    pub sees_credentials: bool,
    pub max_lines: usize,
    /// The headers that the filter's manifest names as its credentials.
    own_credentials: Vec<String>,
}

impl Access {
    pub fn of(state: &State) -> Self {
        Self {
            sees_credentials: state.call == Some(Call::Authenticate) || state.has("credentials"),
            max_lines: 100,
            own_credentials: state.credential_headers.clone(),
        }
    }

    pub fn visible(&self, lines: &[Header]) -> Vec<Header> {
        let is_credential = |Header { name, value }: &Header| {
            headers::is_credential(name)
                || self.own_credentials.iter().any(|own| own.eq_ignore_ascii_case(name))
                || (name == "x-api-key" && value.starts_with(b"oribi_"))
        };
        lines.iter().filter(|line| self.sees_credentials || !is_credential(line)).cloned().collect()
    }

    /// The name in lower case, if the filter may write that header.
    pub fn writable(&self, name: &str) -> Result<String> {
        let name = headers::parse_name(name).map_err(invalid)?;
        match headers::check_writable(&name) {
            Err(cause) if headers::belongs_to_host(&name) || !self.sees_credentials => {
                Err(denied(cause))
            }
            _ => Ok(name),
        }
    }

    /// A line that the filter may add to `lines`.
    pub fn new_line(&self, lines: &[Header], name: &str, value: &[u8]) -> Result<Header> {
        let (line, max_lines) = (Header::new(&self.writable(name)?, value), self.max_lines);
        let size: usize =
            lines.iter().chain([&line]).map(|it| it.name.len() + it.value.len()).sum();
        if lines.len() >= max_lines || size > MAX_HEADER_BYTES {
            return Err(limit(format_args!(
                "headers are limited to {max_lines} lines and {MAX_HEADER_BYTES} bytes"
            )));
        }
        if !headers::is_value(value) {
            return Err(invalid(format_args!(
                "the value of `{}` holds a line break or control character",
                line.name
            )));
        }
        Ok(line)
    }

    /// The headers of a message that the filter wrote. The host frames it, so framing is dropped.
    pub fn collect(&self, given: &[Header]) -> Result<Vec<Header>> {
        let mut lines = Vec::new();
        for line in given.iter().filter(|it| !headers::is_framing(&it.name.to_ascii_lowercase())) {
            lines.push(self.new_line(&lines, &line.name, &line.value)?);
        }
        Ok(lines)
    }
}

/// Removes the named headers, and every checksum of the body.
pub(in crate::testing) fn remove_body_headers(lines: &mut Vec<Header>, names: &[&str]) {
    let digests = ["content-digest", "repr-digest", "digest", "content-md5"];
    lines.retain(|line| !names.iter().chain(&digests).any(|name| line.name == *name));
}

/// Whether the body is compressed. It fails for an encoding that the sandbox cannot decode.
pub(in crate::testing) fn is_compressed(lines: &[Header]) -> Result<bool> {
    let codings = lines.iter().filter(|line| line.name == "content-encoding");
    match &*Vec::from_iter(codings.map(|line| line.value.to_ascii_lowercase())).join(&b',') {
        b"" | b"identity" => Ok(false),
        b"gzip" | b"x-gzip" | b"deflate" | b"zstd" => Ok(true),
        _ => Err(invalid("the body's Content-Encoding is not one of gzip, deflate and zstd")),
    }
}

pub(in crate::testing) fn check_status(code: u16) -> Result<()> {
    match code {
        200..600 => Ok(()),
        _ => Err(invalid(format_args!("the status {code} is not from 200 to 599"))),
    }
}

pub(in crate::testing) fn check_body(body: &[u8]) -> Result<()> {
    match body.len() <= MAX_BODY_BYTES {
        true => Ok(()),
        false => Err(limit(format_args!(
            "the body is larger than the limit of {MAX_BODY_BYTES} bytes (bodyMb)"
        ))),
    }
}

/// Checks a path with its query, and tells whether it is under `/_/`.
pub(super) fn is_system_target(target: &str) -> Result<bool> {
    let path = target.split('?').next().unwrap_or_default().to_ascii_lowercase();
    if !path.starts_with('/') {
        return Err(invalid("The path must start with /"));
    }
    let decoded = path.replace("%2e", ".").replace("%3b", ";").replace("%2f", "/");
    let decoded = decoded.replace("%5c", "/");
    let mut names = decoded.split(['/', '\\']).map(|segment| segment.split(';').next());
    if names.any(|name| matches!(name, Some("." | ".."))) {
        return Err(invalid("The path must not contain dot segments"));
    }
    if target.contains('#') || target.parse::<PathAndQuery>().is_err() {
        return Err(invalid("The path or query holds a character that must be percent-encoded"));
    }
    Ok(matches!(path.trim_start_matches('/').split(['/', ';']).next(), Some("_" | "%5f")))
}
