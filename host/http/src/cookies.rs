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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cookie_is_found_by_its_whole_name_in_every_line() {
        let mut headers = HeaderMap::new();
        for line in ["id=1; id2=2;other=id=3", "ID=4;  id=\"5\""] {
            headers.append(COOKIE, HeaderValue::from_static(line));
        }
        assert_eq!(Vec::from_iter(cookie_values(&headers, "id")), [b"1", b"5"]);
    }
}
