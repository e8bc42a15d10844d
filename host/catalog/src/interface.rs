//! Interface versions and their compatibility.

use std::str::FromStr;

use crate::{SyntaxError, text_type};

/// `major.minor` or `major.minor.patch`. A requirement may list several, separated by spaces.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct InterfaceVersion {
    text: Box<str>,
    alternatives: Box<[Numbers]>,
}

/// The major, minor and patch numbers. An absent patch sorts below 0.
type Numbers = (u32, u32, Option<u32>);

impl InterfaceVersion {
    #[inline]
    pub fn as_str(&self) -> &str {
        &self.text
    }

    pub(crate) fn has_alternatives(&self) -> bool {
        self.alternatives.len() > 1
    }

    /// Whether this provided version meets a requirement. Only the requirement's first alternative with
    /// the same major version counts.
    pub fn satisfies(&self, required: &Self) -> bool {
        self.alternatives.first().is_some_and(|provided| {
            let same_major = required.alternatives.iter().find(|wanted| wanted.0 == provided.0);
            same_major.is_some_and(|wanted| provided >= wanted)
        })
    }
}

impl FromStr for InterfaceVersion {
    type Err = SyntaxError;

    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        let numbers = |one: &str| {
            let parts: Vec<u32> =
                one.split('.').map(|part| part.parse().ok()).collect::<Option<_>>()?;
            match parts[..] {
                [major, minor] => Some((major, minor, None)),
                [major, minor, patch] => Some((major, minor, Some(patch))),
                _ => None,
            }
        };
        match text.split_whitespace().map(numbers).collect::<Option<Box<[_]>>>() {
            Some(alternatives) if !alternatives.is_empty() => {
                Ok(Self { text: text.into(), alternatives })
            }
            _ => Err(SyntaxError::new(text, format!("Bad version number '{text}'"))),
        }
    }
}

text_type!(InterfaceVersion);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn compatibility_needs_the_same_major_and_enough_of_the_rest() {
        for (provided, required, expected) in [
            ("3.4", "3.4", true),
            ("3.10", "3.9", true),
            ("3.4", "3.5", false),
            ("4.0", "3.0", false),
            ("3.4", "3.4.0", false),
            ("3.4.1", "3.4", true),
            ("3.4", "2.0 3.1", true),
            ("3.4", "3.5 3.1", false),
        ] {
            let [a, b] = [provided, required].map(|text| text.parse::<InterfaceVersion>().unwrap());
            assert_eq!(a.satisfies(&b), expected, "{provided} against {required}");
        }
    }
}
