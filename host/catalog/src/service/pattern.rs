//! The paths of a service's routes, such as `/repos/{owner}/{name}.git/*`.

use std::{cmp::Reverse, str::FromStr};

use super::readings::{decoded_in_lower_case, without_parameters};
use crate::{SyntaxError, text_type};

const MAX_PATTERN_BYTES: usize = 2048;
const MAX_SEGMENTS: usize = 64;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PathPattern {
    text: Box<str>,
    pub(super) segments: Box<[Segment]>,
    /// Whether the pattern ends in `/*`, which matches the rest of a path, even if that is empty.
    pub(super) takes_rest: bool,
}

/// The literal parts of one segment, with a variable between each two. So `{name}` is two empty parts,
/// and a segment with no variable is one part.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Segment(Box<[Box<str>]>);

impl Segment {
    pub fn as_literal(&self) -> Option<&str> {
        match &*self.0 {
            [only] => Some(only),
            _ => None,
        }
    }

    /// Each variable takes at least one character.
    pub fn matches(&self, text: &str) -> bool {
        let [first, middle @ .., last] = &*self.0 else { return self.as_literal() == Some(text) };
        let inside = text.strip_prefix(&**first).and_then(|rest| rest.strip_suffix(&**last));
        let rest = middle.iter().fold(inside, |rest, part| {
            let mut characters = rest?.chars();
            characters.next()?;
            Some(characters.as_str().split_once(&**part)?.1)
        });
        rest.is_some_and(|rest| !rest.is_empty())
    }

    /// Of two segments with variables, the one with more literal text is tried first.
    pub fn rank(&self) -> impl Ord + '_ {
        Reverse((self.0.iter().map(|part| part.len()).sum::<usize>(), &self.0))
    }

    fn parse(text: &str) -> Result<Self, &'static str> {
        let mut pieces = text.split('{');
        let mut parts = vec![pieces.next().unwrap_or_default()];
        for piece in pieces {
            let (name, literal) = piece.split_once('}').ok_or("a { is not closed")?;
            if name.is_empty() {
                return Err("a variable has no name");
            }
            parts.push(literal);
        }
        // A character that clients must percent-encode could never match, since paths are not decoded.
        let is_sendable = |byte: u8| byte.is_ascii_graphic() && !b"\"#<>?\\`".contains(&byte);
        match () {
            () if parts.iter().any(|part| part.contains('}')) => Err("a } was never opened"),
            () if parts.iter().any(|part| part.contains('*')) => {
                Err("* may stand only as the last segment, as in /wiki/*")
            }
            () if matches!(text, "." | "..") => Err("it has a dot segment"),
            () if !parts.iter().all(|part| part.bytes().all(is_sendable)) => {
                Err("it has a query, or a character that must be percent-encoded")
            }
            () => Ok(Self(parts.into_iter().map(Into::into).collect())),
        }
    }
}

impl PathPattern {
    pub(super) fn everything() -> Self {
        Self { text: "/*".into(), segments: [].into(), takes_rest: true }
    }

    pub fn as_str(&self) -> &str {
        &self.text
    }

    /// Matches the raw path: case-sensitive, and not decoded.
    pub fn matches(&self, path: &str) -> bool {
        let mut found = path.split('/').skip(1);
        self.segments.iter().all(|wanted| found.next().is_some_and(|text| wanted.matches(text)))
            && (self.takes_rest || found.next().is_none())
    }

    /// Whether `prefix` is one or more of the leading segments, and those have no variables.
    pub(super) fn starts_with_literal(&self, prefix: &str) -> bool {
        let mut own = self.segments.iter().map(Segment::as_literal);
        prefix.strip_prefix('/').is_some_and(|prefix| {
            prefix.split('/').all(|text| !text.is_empty() && own.next() == Some(Some(text)))
        })
    }

    /// The pattern's segments after the first `stripped`, normalized as a path's
    /// [readings](super::readings) are, so that the two can be compared.
    pub(super) fn normalized_segments(&self, stripped: usize) -> Vec<Segment> {
        // Normalized text has no upper-case letter, so `V` can mark where a variable is.
        let fold = |segment: &Segment| {
            let parts = Vec::from_iter(segment.0.iter().map(|part| decoded_in_lower_case(part)));
            parts.join("V")
        };
        let text = Vec::from_iter(self.segments.iter().skip(stripped).map(fold)).join("/");
        let segment = |text: &str| Segment(text.split('V').map(Into::into).collect());
        let segments = text.split(['/', '\\']).map(without_parameters);
        segments.filter(|text| !text.is_empty()).map(segment).collect()
    }
}

impl FromStr for PathPattern {
    type Err = SyntaxError;

    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        if text.len() > MAX_PATTERN_BYTES || text.matches('/').count() > MAX_SEGMENTS {
            return Err(SyntaxError(format!(
                "a path may have at most {MAX_PATTERN_BYTES} bytes and {MAX_SEGMENTS} segments"
            )));
        }
        let fail = |cause: &str| SyntaxError::new(text, format!("{text:?} is no path: {cause}"));
        if !text.starts_with('/') {
            return Err(fail("it must start with /"));
        }
        let (fixed, takes_rest) = text.strip_suffix("/*").map_or((text, false), |it| (it, true));
        let segments = fixed.split('/').skip(1).map(Segment::parse).collect::<Result<_, _>>();
        Ok(Self { text: text.into(), segments: segments.map_err(fail)?, takes_rest })
    }
}

text_type!(PathPattern);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn variables_take_text_within_one_segment_and_a_star_takes_the_rest() {
        for (pattern, matched, unmatched) in [
            ("/", &["/"][..], &["/a", "//"][..]),
            ("/*", &["/", "/a", "/a/b/"], &[]),
            ("/wiki/*", &["/wiki", "/wiki/", "/wiki/a/b"], &["/wikis", "/Wiki", "/"]),
            ("/a/{id}", &["/a/1", "/a/x%2Fy"], &["/a", "/a/", "/a/1/", "/a/1/2"]),
            ("/{name}.git", &["/a.git", "/a.git.git"], &["/.git", "/a.gits"]),
            ("/{a}...{b}", &["/1...2", "/....2"], &["/1...", "/...2"]),
            ("/a{b}a", &["/aba"], &["/a", "/aa"]),
        ] {
            let pattern: PathPattern = pattern.parse().unwrap();
            matched.iter().for_each(|path| assert!(pattern.matches(path), "{pattern} {path}"));
            unmatched.iter().for_each(|path| assert!(!pattern.matches(path), "{pattern} {path}"));
        }
    }

    #[test]
    fn a_pattern_that_could_never_match_is_refused_with_the_cause() {
        for (pattern, cause) in [
            ("wiki", "must start with /"),
            ("/a*", "only as the last segment"),
            ("/*/a", "only as the last segment"),
            ("/{a", "not closed"),
            ("/{a/b}", "not closed"),
            ("/a}", "never opened"),
            ("/{}", "no name"),
            ("/a?b=c", "a query"),
            ("/ä", "percent-encoded"),
            ("/a/../b", "dot segment"),
            (&"/a".repeat(65), "64 segments"),
        ] {
            let error = pattern.parse::<PathPattern>().unwrap_err().to_string();
            assert!(error.contains(cause), "{pattern}: {error}");
        }
    }
}
