//! Okapi's path patterns: `*` takes anything, and `{name}` one non-empty segment.

use std::str::FromStr;

use crate::{SyntaxError, text_type};

const MAX_PATTERN_BYTES: usize = 2048;
const FORBIDDEN: &str = " \\%+()[].;:=?@#^$\"'";

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Pattern(Box<str>);

impl Pattern {
    #[inline]
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Matches the raw path: case-sensitive, and not decoded.
    pub fn matches(&self, path: &str) -> bool {
        self.run(path, |_, _| {})
    }

    /// The part of `path` that `{name}` takes, if the path matches.
    pub fn capture<'p>(&self, name: &str, path: &'p str) -> Option<&'p str> {
        let mut found = None;
        let matched = self.run(path, |variable, value| {
            if variable == name.as_bytes() {
                found = Some(value);
            }
        });
        found.filter(|_| matched).and_then(|value| str::from_utf8(value).ok())
    }

    /// The whole pattern if it is literal, else the part through the last `/` before a wildcard.
    pub(crate) fn literal_prefix(&self) -> &str {
        match self.0.find(['{', '*']) {
            Some(wildcard) => &self.0[..self.0[..wildcard].rfind('/').map_or(0, |slash| slash + 1)],
            None => &self.0,
        }
    }

    /// Matches the path, and reports each variable's name and value. Only the latest `*` is ever
    /// retried, so no pattern takes exponential time.
    fn run<'p>(&self, path: &'p str, mut on_variable: impl FnMut(&[u8], &'p [u8])) -> bool {
        let (mut pattern, mut path) = (self.0.as_bytes(), path.as_bytes());
        let mut after_star = None;
        loop {
            match (pattern, path) {
                ([], []) | ([b'*'], _) => return true,
                ([b'*', rest @ ..], _) => {
                    pattern = rest;
                    after_star = Some((pattern, path));
                }
                ([b'{', rest @ ..], [first, ..]) if *first != b'/' => {
                    let (name, closed) = split_before(rest, b'}');
                    let (value, remaining) = split_before(path, b'/');
                    on_variable(name, value);
                    (pattern, path) = (closed.get(1..).unwrap_or_default(), remaining);
                }
                ([wanted, rest @ ..], [found, remaining @ ..]) if wanted == found => {
                    (pattern, path) = (rest, remaining);
                }
                _ => {
                    let Some((retry, [_, shorter @ ..])) = after_star else { return false };
                    (pattern, path) = (retry, shorter);
                    after_star = Some((pattern, path));
                }
            }
        }
    }
}

fn split_before(bytes: &[u8], stop: u8) -> (&[u8], &[u8]) {
    bytes.split_at(bytes.iter().position(|byte| *byte == stop).unwrap_or(bytes.len()))
}

impl FromStr for Pattern {
    type Err = SyntaxError;

    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        let fail = |cause: String| Err(SyntaxError::new(text, cause));
        if text.len() > MAX_PATTERN_BYTES {
            return fail(format!("A pathPattern may have at most {MAX_PATTERN_BYTES} bytes"));
        }
        let mut in_braces = false;
        for character in text.chars() {
            match character {
                '{' if !in_braces => in_braces = true,
                '}' if in_braces => in_braces = false,
                '/' if in_braces => {
                    return fail(format!(
                        "Missing }}-character for {{}}-construct in pathPattern {text}"
                    ));
                }
                _ if character.is_control() => {
                    return fail(format!("Invalid character in pathPattern {text:?}"));
                }
                '{' | '}' => {
                    return fail(format!("Invalid character {character} in pathPattern {text}"));
                }
                _ if FORBIDDEN.contains(character) => {
                    return fail(format!("Invalid character {character} in pathPattern {text}"));
                }
                _ => {}
            }
        }
        if in_braces {
            return fail(format!("Missing }}-character for {{}}-construct in pathPattern {text}"));
        }
        Ok(Self(text.into()))
    }
}

text_type!(Pattern);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn matches_as_okapi_does() {
        for (pattern, path, expected) in [
            ("/a", "/a", true),
            ("/a", "/a/", false),
            ("/a", "/A", false),
            ("/a*", "/a", true),
            ("/a*", "/ab/c", true),
            ("/a/{id}", "/a/x%2Fy", true),
            ("/a/{id}", "/a/", false),
            ("/a/{id}", "/a/x/y", false),
            ("/*/b", "/a/b/b", true),
            ("/{id}x", "/ax", false),
        ] {
            assert_eq!(
                pattern.parse::<Pattern>().unwrap().matches(path),
                expected,
                "{pattern} on {path}"
            );
        }
    }

    #[test]
    fn captures_only_from_a_matching_path() {
        let pattern: Pattern = "/t/{tenant}/m/{id}".parse().unwrap();
        assert_eq!(pattern.capture("tenant", "/t/lib/m/1"), Some("lib"));
        assert_eq!(pattern.capture("tenant", "/t/lib/x/1"), None);
    }

    #[test]
    fn refuses_what_okapi_refuses() {
        for bad in ["/a b", "/{a", "/a}", "/{a/b}", "/a.json", "/a?x", "/a\n"] {
            assert!(bad.parse::<Pattern>().is_err(), "{bad}");
        }
    }
}
