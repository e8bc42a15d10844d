//! Path patterns for a filter's config. `{name}` takes one segment, and a final `*` the rest.

use schemars::JsonSchema;
use serde::Deserialize;

use crate::{Error, Request};

/// Whether a request's path could hold this text as it stands.
pub fn is_path(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_graphic() && !b"?#".contains(&byte))
}

/// Refuses a pattern that could never match.
pub fn check_pattern(pattern: &str) -> Result<(), &'static str> {
    match pattern.starts_with('/')
        && is_path(pattern)
        && !pattern.trim_end_matches('*').contains('*')
    {
        true => Ok(()),
        false => {
            Err("must start with /, may have * only at its end, and must be encoded as in a URL")
        }
    }
}

/// Compares the path as it was sent: case-sensitive, and not decoded.
///
/// ```
/// # use oribi_sdk::paths::matches;
/// assert!(matches("/users/{id}/*", "/users/7/loans/1"));
/// assert!(!matches("/users/{id}", "/users/7/loans"));
/// ```
pub fn matches(pattern: &str, path: &str) -> bool {
    let mut segments = path.split('/');
    for part in pattern.split('/') {
        let Some(segment) = segments.next() else { return false };
        let literal = part.trim_end_matches('*');
        let is_variable = literal.starts_with('{') && literal.ends_with('}') && !segment.is_empty();
        if literal != part {
            return is_variable || segment.starts_with(literal);
        }
        if !is_variable && segment != literal {
            return false;
        }
    }
    segments.next().is_none()
}

/// Whether some server could take the path for one that the pattern [`matches()`]. Use it where a
/// client would gain by avoiding the match, as with a limit.
///
/// It ignores case, percent-encoding, `;parameters`, and doubled or final slashes.
///
/// ```
/// # use oribi_sdk::paths::covers;
/// assert!(covers("/login", "//%4Cogin;a=b/"));
/// assert!(covers("/login", "/login;%2Fa"));
/// assert!(covers("/users/{id}", "/Users/a%2Fb"));
/// assert!(covers("/api/*", "/API/"));
/// assert!(!covers("/login", "/login/help"));
/// ```
pub fn covers(pattern: &str, path: &str) -> bool {
    let is_plain = |text: &str| {
        !text.contains("//") && !text.ends_with('/') && text.bytes().all(is_plain_byte)
    };
    if matches(pattern, path) {
        return true;
    }
    if is_plain(pattern) && is_plain(path) {
        return false;
    }
    let ways = [Parameters::AfterDecoding, Parameters::BeforeDecoding, Parameters::Never];
    ways.into_iter().flat_map(|way| [(way, true), (way, false)]).any(
        |(parameters, splits_on_encoded)| {
            let [pattern, path] =
                [pattern, path].map(|it| normalize(it, parameters, splits_on_encoded));
            matches(&pattern, &path) || matches(&pattern, &(path + "/"))
        },
    )
}

fn is_plain_byte(byte: u8) -> bool {
    !byte.is_ascii_uppercase() && !b"%;\\".contains(&byte)
}

/// When a server drops the `;parameters` of a segment.
#[derive(Clone, Copy, PartialEq)]
enum Parameters {
    AfterDecoding,
    BeforeDecoding,
    Never,
}

/// Normalizes a path as one kind of server would. With `splits_on_encoded`, a backslash or an encoded slash
/// starts a new segment.
fn normalize(path: &str, parameters: Parameters, splits_on_encoded: bool) -> String {
    let cut = |text: &str, when| {
        text.split(|it| it == ';' && parameters == when).next().unwrap_or_default().to_owned()
    };
    let mut read = String::new();
    for sent in path.split('/') {
        let decoded = decoded_in_lower_case(&cut(sent, Parameters::BeforeDecoding));
        let segments = decoded.split(|it| splits_on_encoded && matches!(it, '/' | '\\'));
        let segments = segments.map(|it| cut(it, Parameters::AfterDecoding).replace('/', "%2f"));
        read.extend(segments.filter(|it| !it.is_empty()).map(|it| format!("/{it}")));
    }
    read
}

fn decoded_in_lower_case(text: &str) -> String {
    let mut pieces = text.split('%');
    let mut bytes = Vec::from(pieces.next().unwrap_or_default());
    for piece in pieces {
        match piece.get(..2).and_then(|digits| u8::from_str_radix(digits, 16).ok()) {
            Some(byte) => bytes.extend([byte].iter().chain(&piece.as_bytes()[2..])),
            None => bytes.extend(b"%".iter().chain(piece.as_bytes())),
        }
    }
    String::from_utf8_lossy(&bytes).to_ascii_lowercase()
}

/// Patterns in a config. With none, every path counts.
#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[schemars(inline, description = "")]
pub struct Paths(#[schemars(length(max = 256))] Vec<String>);

impl Paths {
    /// Refuses a pattern that could never match. Call it from [`Filter::check`](crate::Filter::check).
    pub fn check(&self, field: &str) -> crate::Result<()> {
        self.0.iter().enumerate().try_for_each(|(index, pattern)| {
            check_pattern(pattern).map_err(|cause| Error::new(format!("{field}[{index}]: {cause}")))
        })
    }

    /// Whether there are no patterns.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether there are no patterns, or one of them [`covers`] the request's path.
    pub fn include(&self, request: &Request) -> bool {
        self.is_empty() || {
            let path = request.path();
            self.0.iter().any(|pattern| covers(pattern, &path))
        }
    }
}
