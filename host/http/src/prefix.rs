//! Puts a path prefix that the gateway removed from a request back into the response's cookies and
//! redirects.

use http::{
    HeaderMap, HeaderValue,
    header::{Entry, LOCATION, SET_COOKIE},
};

use crate::{Reply, credentials::is_filters_cookie};

/// Adds the prefix to the paths of cookies and to a redirect's `Location`. Without it, a browser would
/// not send a cookie back, and would follow a redirect out of its tenant.
pub fn restore(reply: &mut Reply, prefix: &str) {
    move_cookies(&mut reply.headers, "", prefix);
    // The `Location` of a 201 stays, since FOLIO's clients add it to their base URL themselves.
    if reply.status.is_redirection()
        && let Some(line) = reply.headers.get_mut(LOCATION)
        && !line.as_bytes().starts_with(b"//")
        && lacks_prefix(prefix, line.as_bytes())
    {
        replace(line, Some([prefix.as_bytes(), line.as_bytes()].concat()));
    }
}

/// Replaces the backend's `base` path with `prefix` in the paths of a response's cookies.
pub fn move_cookies(response: &mut HeaderMap, base: &str, prefix: &str) {
    if let Entry::Occupied(mut lines) = response.entry(SET_COOKIE) {
        lines.iter_mut().for_each(|line| replace(line, move_cookie(base, prefix, line.as_bytes())));
    }
}

/// Replaces `base` with `prefix` in an absolute path. A path that is not under `base` gets the prefix
/// in front, unless it has it already.
pub fn moved(path: &str, base: &str, prefix: &str) -> String {
    let rest = if lacks_prefix(base, path.as_bytes()) {
        path
    } else {
        path.get(base.len()..).unwrap_or(path)
    };
    let has_prefix = rest.len() == path.len() && !lacks_prefix(prefix, path.as_bytes());
    let whole = [if has_prefix { "" } else { prefix }, rest].concat();
    if whole.starts_with('/') { whole } else { format!("/{whole}") }
}

fn replace(line: &mut HeaderValue, new: Option<Vec<u8>>) {
    if let Some(mut new) = new.and_then(|new| HeaderValue::try_from(new).ok()) {
        new.set_sensitive(line.is_sensitive());
        *line = new;
    }
}

/// Whether `path` starts at the root, and not yet with the prefix.
fn lacks_prefix(prefix: &str, path: &[u8]) -> bool {
    let rest = path.strip_prefix(prefix.as_bytes());
    path.starts_with(b"/") && !matches!(rest, Some([] | [b'/' | b'?' | b'#', ..]))
}

/// Rewrites the `Path` of one `Set-Cookie` line. Returns `None` for a `__Host-` cookie, which browsers
/// refuse with any path but `/`, and for a filter's cookie, which has its tenant in its name.
fn move_cookie(base: &str, prefix: &str, line: &[u8]) -> Option<Vec<u8>> {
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
        let path = path_in(attribute).and_then(|path| str::from_utf8(path).ok());
        let path = path.filter(|path| path.starts_with('/'));
        match path.map(|path| moved(path, base, &prefix)).filter(|new| Some(&**new) != path) {
            // With a slash at its end, the cookie would not go to the bare prefix.
            Some(path) if path.strip_suffix('/') == Some(&prefix) && !prefix.is_empty() => {
                new.extend([" Path=", &prefix].concat().bytes());
            }
            Some(path) => new.extend([" Path=", &path].concat().bytes()),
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
    fn the_prefix_takes_the_place_of_a_backends_base_path() {
        for (path, prefix, expected) in [
            ("/base/a", "/lib", "/lib/a"),
            ("/base?a", "/lib", "/lib?a"),
            ("/base?a", "", "/?a"),
            ("/base/lib/a", "/lib", "/lib/lib/a"),
            ("/basement", "/lib", "/lib/basement"),
            ("/lib/a", "/lib", "/lib/a"),
        ] {
            assert_eq!(moved(path, "/base", prefix), expected, "{path}");
        }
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
