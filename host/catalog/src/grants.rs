//! The hooks that a Wasm filter can export, and the grants that say what it is allowed to do.

use std::{collections::BTreeSet, fmt, str::FromStr};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::SyntaxError;

/// The hooks, in the order in which a request meets them.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "lowercase")]
pub enum Hook {
    Identify,
    Authenticate,
    Switch,
    Authorize,
    Pre,
    Serve,
    Post,
    Log,
}

impl Hook {
    #[doc(hidden)]
    pub const ALL: [Self; 8] = [
        Self::Identify,
        Self::Authenticate,
        Self::Switch,
        Self::Authorize,
        Self::Pre,
        Self::Serve,
        Self::Post,
        Self::Log,
    ];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Identify => "identify",
            Self::Authenticate => "authenticate",
            Self::Switch => "switch",
            Self::Authorize => "authorize",
            Self::Pre => "pre",
            Self::Serve => "serve",
            Self::Post => "post",
            Self::Log => "log",
        }
    }

    /// The grant without which the hook may not be exported.
    pub fn grant(self) -> Option<Grant> {
        match self {
            Self::Identify => Some(Grant::Identify),
            Self::Authenticate => Some(Grant::Authenticate),
            Self::Switch => Some(Grant::Switch),
            Self::Authorize => Some(Grant::Authorize),
            Self::Serve => Some(Grant::Serve),
            Self::Pre | Self::Post | Self::Log => None,
        }
    }

    pub fn is_auth(self) -> bool {
        matches!(self, Self::Authenticate | Self::Authorize)
    }

    /// Whether the hook decides who gets in, and so must never be skipped.
    pub fn guards(self) -> bool {
        self <= Self::Authorize
    }
}

impl fmt::Display for Hook {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(self.as_str())
    }
}

/// Something that a filter is allowed to do. It is written as a word such as `body`, or as
/// `call:<permission>` or `http:<origin>`.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(try_from = "String", into = "String")]
pub enum Grant {
    AccessLog,
    Authenticate,
    Authorize,
    Body,
    /// Calls to modules that need no permission.
    Call,
    CallWith(String),
    Credentials,
    /// Choosing among a backend's groups of instances.
    Group,
    Http(Origin),
    Identify,
    Rewrite,
    /// Reading the tenant's secrets.
    Secrets,
    Serve,
    Sign,
    Store,
    Switch,
    Tick,
    Verify,
}

pub type Grants = BTreeSet<Grant>;

const WORDS: [(&str, Grant); 16] = [
    ("access-log", Grant::AccessLog),
    ("authenticate", Grant::Authenticate),
    ("authorize", Grant::Authorize),
    ("body", Grant::Body),
    ("call", Grant::Call),
    ("credentials", Grant::Credentials),
    ("group", Grant::Group),
    ("identify", Grant::Identify),
    ("rewrite", Grant::Rewrite),
    ("secrets", Grant::Secrets),
    ("serve", Grant::Serve),
    ("sign", Grant::Sign),
    ("store", Grant::Store),
    ("switch", Grant::Switch),
    ("tick", Grant::Tick),
    ("verify", Grant::Verify),
];

impl Grant {
    /// A bit that no other grant has. The grants that carry a value have none.
    #[inline]
    pub fn flag(&self) -> Option<u16> {
        let position = match self {
            Self::CallWith(_) | Self::Http(_) => return None,
            Self::AccessLog => 0,
            Self::Authenticate => 1,
            Self::Authorize => 2,
            Self::Body => 3,
            Self::Call => 4,
            Self::Credentials => 5,
            Self::Identify => 6,
            Self::Rewrite => 7,
            Self::Serve => 8,
            Self::Sign => 9,
            Self::Store => 10,
            Self::Switch => 11,
            Self::Verify => 12,
            Self::Group => 13,
            Self::Tick => 14,
            Self::Secrets => 15,
        };
        Some(1 << position)
    }
}

impl FromStr for Grant {
    type Err = SyntaxError;

    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        match text.split_once(':') {
            Some(("call", permission)) if !permission.is_empty() => {
                return Ok(Self::CallWith(permission.into()));
            }
            Some(("http", origin)) => return origin.parse().map(Self::Http),
            _ => {}
        }
        let words = WORDS.map(|(word, _)| word);
        WORDS.into_iter().find(|(word, _)| *word == text).map(|(_, grant)| grant).ok_or_else(|| {
            SyntaxError(match oribi_input::nearest(text, words) {
                Some(right) => format!("unknown grant `{text}` (did you mean `{right}`?)"),
                None => format!(
                    "unknown grant `{text}` (known: {}, call:<permission>, http:<origin>)",
                    words.join(", ")
                ),
            })
        })
    }
}

impl fmt::Display for Grant {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::CallWith(permission) => write!(f, "call:{permission}"),
            Self::Http(origin) => write!(f, "http:{}", origin.0),
            _ => WORDS
                .iter()
                .filter(|(_, grant)| grant == self)
                .try_for_each(|(word, _)| f.write_str(word)),
        }
    }
}

impl TryFrom<String> for Grant {
    type Error = SyntaxError;

    fn try_from(text: String) -> Result<Self, SyntaxError> {
        text.parse()
    }
}

impl From<Grant> for String {
    fn from(grant: Grant) -> Self {
        grant.to_string()
    }
}

/// A scheme, host and port, in lower case and without a default port.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Origin(String);

impl Origin {
    /// The origin of a whole URL.
    pub fn of_url(url: &str) -> Option<Self> {
        let (scheme, rest) = url.split_once("://")?;
        format!("{scheme}://{}", rest.split(['/', '?', '#']).next()?).parse().ok()
    }
}

impl FromStr for Origin {
    type Err = SyntaxError;

    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        let lower = text.strip_suffix('/').unwrap_or(text).to_ascii_lowercase();
        let is_plain = |host: &str| {
            !host.is_empty()
                && host.chars().all(|c| c.is_ascii_alphanumeric() || "-._:[]".contains(c))
        };
        let default_port = match lower.split_once("://") {
            Some(("http", host)) if is_plain(host) => ":80",
            Some(("https", host)) if is_plain(host) => ":443",
            _ => {
                return Err(SyntaxError(format!(
                    "`{text}` is not an origin such as https://id.example.org"
                )));
            }
        };
        Ok(Self(lower.strip_suffix(default_port).unwrap_or(&lower).into()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_two_grants_share_a_flag() {
        let flags = BTreeSet::from_iter(WORDS.map(|(_, grant)| grant.flag().unwrap()));
        assert_eq!(flags.len(), WORDS.len());
    }

    #[test]
    fn grants_have_one_spelling() {
        let canonical = |text: &str| {
            text.parse::<Grant>().map(|grant| grant.to_string()).map_err(|error| error.to_string())
        };
        assert_eq!(canonical("call:users.item.get").unwrap(), "call:users.item.get");
        assert_eq!(
            canonical("http:HTTPS://Id.Example.org:443/").unwrap(),
            "http:https://id.example.org"
        );
        assert_eq!(canonical("stor").unwrap_err(), "unknown grant `stor` (did you mean `store`?)");
        for bad in ["http:https://a.org/path", "http:https://user@a.org", "http:*", "call:"] {
            assert!(canonical(bad).is_err(), "{bad}");
        }
    }
}
