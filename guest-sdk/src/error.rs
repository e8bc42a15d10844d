//! The error type of hooks and capabilities.

use std::fmt;

use crate::{ErrorKind, bindings::imports::types};

/// The result of hooks and capabilities.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why something failed. If a hook returns it, the request fails with 503.
///
/// `?` converts any standard error. The text of those goes to the gateway's log, not the client.
#[derive(Debug, Clone, PartialEq)]
pub struct Error(pub(crate) types::Error);

impl Error {
    /// The filter's own failure.
    pub fn new(message: impl fmt::Display) -> Self {
        Self(types::Error { kind: ErrorKind::Other, message: message.to_string() })
    }

    /// What sort of failure it is.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.0.message)
    }
}

impl<E: std::error::Error> From<E> for Error {
    fn from(error: E) -> Self {
        Self::new(error)
    }
}
