//! Reads and rewrites the `Cookie` header.

use http::{HeaderMap, HeaderValue, header::COOKIE};

/// Every `name=value` of a request's cookies.
pub fn pairs(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    headers.get_all(COOKIE).into_iter().flat_map(|line| {
        let (line, mut start) = (line.as_bytes(), 0);
        let ends = memchr::memchr_iter(b';', line).chain([line.len()]);
        ends.map(move |end| line[std::mem::replace(&mut start, end + 1)..end].trim_ascii())
    })
}

/// The value in a `name=value`, without any quotes, if the cookie has this name.
pub fn value_in<'a>(pair: &'a [u8], name: &str) -> Option<&'a [u8]> {
    let value = pair.strip_prefix(name.as_bytes())?.strip_prefix(b"=")?;
    Some(value.strip_prefix(b"\"").and_then(|inside| inside.strip_suffix(b"\"")).unwrap_or(value))
}

/// Every value that a request has for one cookie.
pub fn cookie_values<'a>(headers: &'a HeaderMap, name: &'a str) -> impl Iterator<Item = &'a [u8]> {
    pairs(headers).filter_map(|pair| value_in(pair, name))
}

/// Makes `pairs` the only cookies. With none, it removes the header.
pub fn set_pairs(headers: &mut HeaderMap, pairs: Vec<u8>) {
    match HeaderValue::try_from(pairs) {
        Ok(line) if !line.is_empty() => headers.insert(COOKIE, line),
        _ => headers.remove(COOKIE),
    };
}
