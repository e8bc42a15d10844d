//! Reads and rewrites the `Cookie` header.

use http::{HeaderMap, HeaderValue, header::COOKIE};

/// Every `name=value` in one line of cookies.
pub fn pairs(line: &HeaderValue) -> impl Iterator<Item = &[u8]> {
    let (line, mut start) = (line.as_bytes(), 0);
    let ends = memchr::memchr_iter(b';', line).chain([line.len()]);
    ends.map(move |end| line[std::mem::replace(&mut start, end + 1)..end].trim_ascii())
}

/// The value in a `name=value`, without any quotes, if the cookie has this name.
pub fn value_in<'a>(pair: &'a [u8], name: &str) -> Option<&'a [u8]> {
    let value = pair.strip_prefix(name.as_bytes())?.strip_prefix(b"=")?;
    Some(value.strip_prefix(b"\"").and_then(|inside| inside.strip_suffix(b"\"")).unwrap_or(value))
}

/// Every value that a request has for one cookie.
pub fn cookie_values<'a>(headers: &'a HeaderMap, name: &'a str) -> impl Iterator<Item = &'a [u8]> {
    headers.get_all(COOKIE).into_iter().flat_map(pairs).filter_map(|pair| value_in(pair, name))
}

/// One line that holds these pairs. With none, there is no line.
pub fn join<'a>(pairs: impl Iterator<Item = &'a [u8]>) -> Option<HeaderValue> {
    let line = pairs.collect::<Vec<_>>().join(&b"; "[..]);
    HeaderValue::try_from(line).ok().filter(|line| !line.is_empty())
}
