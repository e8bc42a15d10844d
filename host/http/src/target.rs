//! The rules for a path and a query, whether a client or a filter wrote them.

use http::uri::PathAndQuery;
use memchr::memchr2;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, PercentEncode, utf8_percent_encode};

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum TargetError {
    #[error("The path must start with /")]
    NotAbsolute,
    #[error("The path must not contain dot segments")]
    DotSegment,
    #[error("The path or query holds a character that must be percent-encoded")]
    Unencoded,
}

/// Refuses a path that a backend could resolve to another than the one authorised.
pub fn check_path(path: &str) -> Result<(), TargetError> {
    if !path.starts_with('/') {
        return Err(TargetError::NotAbsolute);
    }
    if memchr2(b'.', b'%', path.as_bytes()).is_none() {
        return Ok(());
    }
    // Some servers decode these before they resolve dots, and servlet ones drop `;parameters`.
    let decoded = [("%2e", "."), ("%2f", "/"), ("%5c", "/"), ("%3b", ";"), ("\\", "/")]
        .iter()
        .fold(path.to_ascii_lowercase(), |path, (from, to)| path.replace(from, to));
    let is_dots = |segment: &str| matches!(segment.split(';').next(), Some("." | ".."));
    if decoded.split('/').any(is_dots) { Err(TargetError::DotSegment) } else { Ok(()) }
}

/// The path as a lenient server reads it, if that differs: with needless percent-encoding undone
/// (RFC 3986 §6.2.2.2) and runs of `/` merged.
pub fn lenient_reading(path: &str) -> Option<String> {
    if !path.contains('%') && !path.contains("//") {
        return None;
    }
    let mut pieces = path.split('%');
    let mut read = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let byte = piece.get(..2).and_then(|digits| u8::from_str_radix(digits, 16).ok());
        match byte.filter(|byte| byte.is_ascii_alphanumeric() || b"-._~".contains(byte)) {
            Some(byte) => read.extend([char::from(byte)].into_iter().chain(piece[2..].chars())),
            None => read.extend(["%", piece]),
        }
    }
    let mut previous = ' ';
    read.retain(|character| std::mem::replace(&mut previous, character) != '/' || character != '/');
    (read != path).then_some(read)
}

/// The path as Spring and other Java servers read it, if a segment has parameters after a `;`.
pub fn without_parameters(path: &str) -> Option<String> {
    let segments = path.contains(';').then(|| path.split('/'))?;
    let cut = Vec::from_iter(segments.filter_map(|segment| segment.split(';').next())).join("/");
    Some(lenient_reading(&cut).unwrap_or(cut))
}

/// Whether a server could take the path for one under `/_/`, which only the gateway may call.
pub fn is_system_path(path: &str) -> bool {
    lenient_reading(path).as_deref().unwrap_or(path).split(['/', ';']).nth(1) == Some("_")
}

/// An id, encoded so that it is one segment of a path.
pub fn path_segment(id: &str) -> PercentEncode<'_> {
    const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-');
    utf8_percent_encode(id, ESCAPED)
}

/// Checks text that has not been through an HTTP parser, and splits it at `?`.
pub fn parse(target: &str) -> Result<PathAndQuery, TargetError> {
    check_path(target.split('?').next().unwrap_or_default())?;
    target.parse().ok().filter(|_| !target.contains('#')).ok_or(TargetError::Unencoded)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dot_segments_are_found_in_every_spelling() {
        for path in [
            "/..",
            "/a/./b",
            "/a/../b",
            "/a/%2E%2e/b",
            "/a/.%2e",
            "/a/..;x/b",
            "/a%2F..%2fb",
            "/a\\..\\b",
            "/a/..%3B/b",
        ] {
            assert_eq!(check_path(path), Err(TargetError::DotSegment), "{path}");
        }
        for path in ["/", "/a.b/..c/d..", "/...", "/a%2Fb", "//a", "/.well-known"] {
            assert_eq!(check_path(path), Ok(()), "{path}");
        }
    }

    #[test]
    fn a_target_cannot_break_out_of_the_request_line() {
        for target in ["/a b", "/a\r\nb: c", "/a?b c", "/a#b"] {
            assert_eq!(parse(target).unwrap_err(), TargetError::Unencoded, "{target}");
        }
    }

    #[test]
    fn a_lenient_reading_decodes_only_unreserved_characters() {
        assert_eq!(lenient_reading("//%61//b%2Fc%").as_deref(), Some("/a/b%2Fc%"));
        assert_eq!(lenient_reading("/a%2Fb%2561"), None);
    }

    #[test]
    fn system_paths_are_found_in_every_spelling() {
        for path in ["/_", "/_/tenant", "//_/tenant", "/%5f/tenant", "/_;a/tenant"] {
            assert!(is_system_path(path), "{path}");
        }
        for path in ["/", "/_self", "/a/_/b"] {
            assert!(!is_system_path(path), "{path}");
        }
    }
}
