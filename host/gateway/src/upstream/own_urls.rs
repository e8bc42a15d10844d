//! Takes an instance's own address out of the headers of its answer.

use http::{HeaderMap, HeaderValue, Uri};

use super::Endpoint;

/// Each URL that names `instance` becomes a path, as the gateway would have asked for it.
pub(crate) fn make_relative(instance: &Endpoint, headers: &mut HeaderMap) {
    for value in headers.values_mut() {
        let text = str::from_utf8(value.as_bytes()).ok().filter(|text| text.contains("://"));
        let new = text.and_then(|text| HeaderValue::try_from(relative(instance, text)).ok());
        if let Some(mut new) = new {
            new.set_sensitive(value.is_sensitive());
            *value = new;
        }
    }
}

/// A URL stands at the start of a value, in the brackets of a `Link`, or after a word and `=`.
fn relative(instance: &Endpoint, value: &str) -> String {
    let mut new = String::new();
    let mut is_in_url = false;
    for piece in value.split_inclusive(['<', '>', '"', ' ', '=']) {
        match path_on(instance, piece).filter(|_| !is_in_url) {
            // With two slashes, a browser would take the path for another host.
            Some(path) => new.extend(["/", path.trim_start_matches(['/', '\\', '\t'])]),
            None => new.push_str(piece),
        }
        // A URL in the query of another is that one's business.
        is_in_url = piece.ends_with('=') && (is_in_url || piece.contains('?'));
    }
    new
}

/// What follows the instance's base URL in `text`, if that starts with it.
fn path_on<'a>(instance: &Endpoint, text: &'a str) -> Option<&'a str> {
    let start = text.find("://")? + "://".len();
    let length = text[start..].find(['/', '?', '#', '>', '"', ' ']).unwrap_or(text.len() - start);
    let (origin, path) = text.split_at(start + length);
    let (named, own) = (origin.parse::<Uri>().ok()?, &instance.origin);
    if !named.host()?.eq_ignore_ascii_case(own.host()?) || port(&named) != port(own) {
        return None;
    }
    let below_base = path.strip_prefix(&*instance.base_path).filter(|rest| rest.starts_with('/'));
    Some(below_base.unwrap_or(path))
}

/// The port of an HTTP URL, also where that leaves it out.
pub fn port(url: &Uri) -> u16 {
    url.port_u16().unwrap_or(if url.scheme_str() == Some("https") { 443 } else { 80 })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_instances_own_urls_become_paths() {
        let instance = "http://images:80/base".parse().unwrap();
        for (value, expected) in [
            ("http://images/base/a?b=c", "/a?b=c"),
            ("HTTP://Images:80/basement", "/basement"),
            ("http://images", "/"),
            ("http://images//other.example", "/other.example"),
            ("0; url=http://images/a", "0; url=/a"),
            ("<http://images/base/a>;rel=\"a\", <http://b/>", "</a>;rel=\"a\", <http://b/>"),
        ] {
            assert_eq!(relative(&instance, value), expected);
        }
        for value in [
            "http://images:81/a",
            "https://images/a",
            "http://images.example/",
            "http://b/?u=http://images/",
        ] {
            assert_eq!(relative(&instance, value), value);
        }
    }
}
