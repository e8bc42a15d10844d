//! Puts a path prefix that the gateway removed from a request back into the paths of its answer.

use http::{
    HeaderValue,
    header::{Entry, LOCATION, SET_COOKIE},
};

use crate::{Reply, credentials::is_filters_cookie};

/// Without it, a browser would not send a cookie back, and would follow a redirect out of its tenant.
pub fn restore(reply: &mut Reply, prefix: &str) {
    if let Entry::Occupied(mut lines) = reply.headers.entry(SET_COOKIE) {
        lines.iter_mut().for_each(|line| replace(line, cookie_under(prefix, line.as_bytes())));
    }
    // The `Location` of a 201 stays, since FOLIO's clients add it to their base URL themselves.
    if reply.status.is_redirection()
        && let Some(line) = reply.headers.get_mut(LOCATION)
        && !line.as_bytes().starts_with(b"//")
        && lacks(prefix, line.as_bytes())
    {
        replace(line, Some([prefix.as_bytes(), line.as_bytes()].concat()));
    }
}

fn replace(line: &mut HeaderValue, new: Option<Vec<u8>>) {
    if let Some(mut new) = new.and_then(|new| HeaderValue::try_from(new).ok()) {
        new.set_sensitive(line.is_sensitive());
        *line = new;
    }
}

/// Whether `path` starts at the root, and not yet with the prefix.
fn lacks(prefix: &str, path: &[u8]) -> bool {
    let rest = path.strip_prefix(prefix.as_bytes());
    path.starts_with(b"/") && !matches!(rest, Some([] | [b'/' | b'?' | b'#', ..]))
}

/// A browser refuses a `__Host-` cookie with any path but `/`, and filters name theirs by tenant.
fn cookie_under(prefix: &str, line: &[u8]) -> Option<Vec<u8>> {
    let is_host_cookie = line.get(..7).is_some_and(|start| start.eq_ignore_ascii_case(b"__Host-"));
    if is_host_cookie || is_filters_cookie(line) {
        return None;
    }
    // A semicolon would start another attribute.
    let prefix = prefix.replace(';', "%3B");
    let mut parts = line.split(|byte| *byte == b';');
    let mut new = parts.next()?.to_vec();
    for attribute in parts {
        new.push(b';');
        match path_in(attribute).filter(|path| lacks(&prefix, path)) {
            Some(b"/") => new.extend([b" Path=", prefix.as_bytes()].concat()),
            Some(path) => new.extend([b" Path=", prefix.as_bytes(), path].concat()),
            None => new.extend(attribute),
        }
    }
    Some(new)
}

fn path_in(attribute: &[u8]) -> Option<&[u8]> {
    let (name, value) = attribute.split_at(memchr::memchr(b'=', attribute)?);
    name.trim_ascii().eq_ignore_ascii_case(b"path").then(|| value[1..].trim_ascii())
}

#[cfg(test)]
mod tests {
    use http::{HeaderName, StatusCode};

    use super::*;

    fn restored(prefix: &str, status: u16, name: HeaderName, line: &str) -> String {
        let mut reply = Reply::empty(StatusCode::from_u16(status).unwrap());
        reply.headers.insert(&name, line.parse().unwrap());
        restore(&mut reply, prefix);
        reply.headers[name].to_str().unwrap().into()
    }

    #[test]
    fn a_cookies_path_gets_the_prefix() {
        for (line, expected) in [
            ("a=1; Path=/; Secure", "a=1; Path=/lib; Secure"),
            ("a=1;path = /authn ;HttpOnly", "a=1; Path=/lib/authn;HttpOnly"),
            ("a=1; Path=/library", "a=1; Path=/lib/library"),
        ] {
            assert_eq!(restored("/lib", 200, SET_COOKIE, line), expected);
        }
        for line in ["a=1", "path=/", "a=1; Path=", "a=1; Path=/lib/x", "__Host-a=1; Path=/"] {
            assert_eq!(restored("/lib", 200, SET_COOKIE, line), line);
        }
        assert_eq!(
            restored("/a;Domain=b", 200, SET_COOKIE, "a=1; Path=/"),
            "a=1; Path=/a%3BDomain=b"
        );
    }

    #[test]
    fn a_redirect_within_the_host_gets_the_prefix() {
        assert_eq!(restored("/lib", 302, LOCATION, "/next?a"), "/lib/next?a");
        for line in ["next", "//host/next", "https://host/next", "/lib?a", "/lib/next"] {
            assert_eq!(restored("/lib", 302, LOCATION, line), line);
        }
        assert_eq!(restored("/lib", 201, LOCATION, "/users/1"), "/users/1");
    }
}
