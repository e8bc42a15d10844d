//! Module ids, such as `mod-users-19.7.0-SNAPSHOT.12`, and their order.

use std::{
    cmp::Ordering,
    hash::{Hash, Hasher},
    str::FromStr,
    sync::Arc,
};

use crate::{OKAPI_PRODUCT, SyntaxError, text_type};

const MAX_ID_BYTES: usize = 255;
const MAX_NUMBER_DIGITS: usize = 18;

/// A product and a version. Cheap to clone.
#[derive(Debug, Clone)]
pub struct ModuleId(Arc<Parts>);

#[derive(Debug)]
struct Parts {
    text: Box<str>,
    product_length: usize,
    version: Version,
}

/// Versions are compared field by field, so the order of the fields matters.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Version {
    numbers: Vec<u64>,
    is_release: bool,
    pre_release: Vec<Label>,
    build: Option<Box<str>>,
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Label {
    Number(u64),
    Word(Box<str>),
}

fn number(text: &str) -> Option<u64> {
    let fits = text.len() <= MAX_NUMBER_DIGITS && text.bytes().all(|byte| byte.is_ascii_digit());
    fits.then(|| text.parse().ok())?
}

impl Version {
    fn parse(text: &str) -> Option<Self> {
        let (text, build) = text.split_once('+').map_or((text, None), |(a, b)| (a, Some(b)));
        let (numbers, pre) = text.split_once('-').map_or((text, None), |(a, b)| (a, Some(b)));
        let label = |part: &str| match number(part) {
            Some(number) => Some(Label::Number(number)),
            None => (!part.is_empty()).then(|| Label::Word(part.into())),
        };
        Some(Self {
            numbers: numbers.split('.').map(number).collect::<Option<_>>()?,
            is_release: pre.is_none(),
            pre_release: pre
                .into_iter()
                .flat_map(|pre| pre.split('.'))
                .map(label)
                .collect::<Option<_>>()?,
            build: build.map(Into::into),
        })
    }
}

/// The product ends at the first `-` that a digit follows.
fn product_length(id: &str) -> Option<usize> {
    id.as_bytes().windows(2).position(|pair| pair[0] == b'-' && pair[1].is_ascii_digit())
}

impl ModuleId {
    #[inline]
    pub fn as_str(&self) -> &str {
        &self.0.text
    }

    #[inline]
    pub fn product(&self) -> &str {
        &self.0.text[..self.0.product_length]
    }

    pub fn version(&self) -> &str {
        &self.0.text[self.0.product_length + 1..]
    }

    pub fn is_pre_release(&self) -> bool {
        !self.0.version.is_release
    }

    /// FOLIO's UI builds carry their build number in a patch of five digits or more.
    pub fn is_npm_snapshot(&self) -> bool {
        matches!(self.0.version.numbers[..], [_, _, patch] if patch >= 10_000)
    }

    /// Whether the two differ at most in their pre-release and build parts.
    pub(crate) fn has_numbers_of(&self, other: &Self) -> bool {
        self.0.version.numbers == other.0.version.numbers
    }

    /// Whether the product ships inside the gateway. No other module may use the prefix `oribi-`.
    pub fn is_bundled(&self) -> bool {
        self.as_str().starts_with("oribi-")
    }

    /// Whether only the gateway's own modules may have this id.
    pub fn is_reserved(&self) -> bool {
        self.is_bundled() || self.product() == OKAPI_PRODUCT
    }

    /// Whether `prefix` names this product, and whole leading parts of this version.
    pub fn starts_with(&self, prefix: &ModuleRef) -> bool {
        let ModuleRef::Exact(id) = prefix else { return self.product() == prefix.product() };
        let (own, wanted) = (&self.0.version, &id.0.version);
        self.product() == id.product()
            && own.numbers.starts_with(&wanted.numbers)
            && own.pre_release.starts_with(&wanted.pre_release)
            && (wanted.build.is_none() || own.build == wanted.build)
    }
}

impl FromStr for ModuleId {
    type Err = SyntaxError;

    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        let fail = |cause: String| SyntaxError::new(text, cause);
        if text.len() > MAX_ID_BYTES {
            return Err(fail(format!("A module id may have at most {MAX_ID_BYTES} bytes")));
        }
        // Ids travel in headers and log lines.
        if text.chars().any(char::is_control) {
            return Err(fail(format!("A module id may hold no control character: {text:?}")));
        }
        let product_length = product_length(text)
            .ok_or_else(|| fail(format!("Missing semantic version for: {text}")))?;
        let version = Version::parse(&text[product_length + 1..])
            .ok_or_else(|| fail(format!("Invalid semantic version: {text}")))?;
        Ok(Self(Arc::new(Parts { text: text.into(), product_length, version })))
    }
}

impl Ord for ModuleId {
    fn cmp(&self, other: &Self) -> Ordering {
        // The text comes last, to keep `1.0` and `1.00` apart.
        (self.product(), &self.0.version, self.as_str()).cmp(&(
            other.product(),
            &other.0.version,
            other.as_str(),
        ))
    }
}

impl PartialOrd for ModuleId {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for ModuleId {
    fn eq(&self, other: &Self) -> bool {
        self.as_str() == other.as_str()
    }
}

impl Eq for ModuleId {}

impl Hash for ModuleId {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.as_str().hash(state);
    }
}

text_type!(ModuleId);

/// How a request names a module: by its full id, or by product alone.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum ModuleRef {
    Exact(ModuleId),
    Product(String),
}

impl ModuleRef {
    #[inline]
    pub fn as_str(&self) -> &str {
        match self {
            Self::Exact(id) => id.as_str(),
            Self::Product(product) => product,
        }
    }

    #[inline]
    pub fn product(&self) -> &str {
        match self {
            Self::Exact(id) => id.product(),
            Self::Product(product) => product,
        }
    }

    /// Whether this refers to the module `id`.
    pub fn names(&self, id: &ModuleId) -> bool {
        match self {
            Self::Exact(exact) => exact == id,
            Self::Product(product) => product == id.product(),
        }
    }
}

impl FromStr for ModuleRef {
    type Err = SyntaxError;

    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        match product_length(text) {
            Some(_) => text.parse().map(Self::Exact),
            None => Ok(Self::Product(text.into())),
        }
    }
}

text_type!(ModuleRef);

#[cfg(test)]
mod tests {
    use super::*;

    fn id(text: &str) -> ModuleId {
        text.parse().unwrap()
    }

    #[test]
    fn versions_ascend() {
        let ascending = [
            "a-9",
            "m-1",
            "m-1.0",
            "m-1.0.0-2",
            "m-1.0.0-10",
            "m-1.0.0-SNAPSHOT",
            "m-1.0.0-SNAPSHOT.9",
            "m-1.0.0-SNAPSHOT.10",
            "m-1.0.0",
            "m-1.0.0+10",
            "m-1.0.0+9",
            "m-1.2.0",
            "m-1.10.0",
            "m-1.10.4000001006",
            "m-a-1",
        ];
        for pair in ascending.windows(2) {
            assert!(id(pair[0]) < id(pair[1]), "{pair:?}");
        }
    }

    #[test]
    fn a_prefix_is_made_of_whole_parts() {
        let starts =
            |prefix: &str| id("mod-a-1.20.3-SNAPSHOT.4").starts_with(&prefix.parse().unwrap());
        assert!(starts("mod-a") && starts("mod-a-1") && starts("mod-a-1.20.3-SNAPSHOT"));
        assert!(!starts("mod") && !starts("mod-a-1.2") && !starts("mod-a-1.20.3-SNAP"));
    }

    #[test]
    fn bad_ids_say_why() {
        let error = |text: &str| text.parse::<ModuleId>().unwrap_err().to_string();
        assert_eq!(error("mod-a"), "Missing semantic version for: mod-a");
        assert_eq!(
            error("a-${version}"),
            "Missing semantic version for: a-${version} (an unfilled placeholder)"
        );
        assert_eq!(error("a-1.x"), "Invalid semantic version: a-1.x");
        assert_eq!(
            error("a-1234567890123456789"),
            "Invalid semantic version: a-1234567890123456789"
        );
    }
}
