//! Requests to the tenant's modules and to other origins.
//!
//! ```no_run
//! # use oribi_sdk::prelude::*;
//! # fn example() -> Result<()> {
//! let user: serde_json::Value = Outgoing::get("/users/42").call()?.parse()?;
//! Outgoing::new("POST", "https://hooks.example.org/seen").with_json(&user["id"])?.send()?;
//! # Ok(())
//! # }
//! ```

use std::{fmt, time::Duration};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use crate::bindings::imports::outbound::Outgoing;
use crate::{Answer, Error, Header, Result, host::millis, imports::outbound};

/// A URL in a config, to which the filter sends requests. The filter then needs the grant
/// `http:<origin>` for it, which the operator approves on enabling the filter.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(inline, description = "", extend("x-oribi-http" = true))]
pub struct Url(pub String);

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl From<&Url> for String {
    fn from(url: &Url) -> Self {
        url.0.clone()
    }
}

impl Outgoing {
    /// A request with no body. The target must be percent-encoded: see [`encode`].
    pub fn new(method: &str, target: impl Into<String>) -> Self {
        Self { method: method.into(), target: target.into(), headers: Vec::new(), body: Vec::new() }
    }

    /// A GET request.
    pub fn get(target: impl Into<String>) -> Self {
        Self::new("GET", target)
    }

    /// Adds a header line.
    pub fn with_header(mut self, name: &str, value: impl AsRef<[u8]>) -> Self {
        self.headers.push(Header::new(name, value));
        self
    }

    /// Sets a JSON body.
    pub fn with_json(self, value: &impl Serialize) -> Result<Self> {
        Ok(Self { body: serde_json::to_vec(value)?, ..self }
            .with_header("content-type", "application/json"))
    }

    /// Sends it to a module of the tenant, through the gateway. Needs
    /// [`Grant::Call`](crate::Grant::Call), or [`Grant::CallWith`](crate::Grant::CallWith) for
    /// each permission that the route requires.
    pub fn call(&self) -> Result<Answer> {
        outbound::call(self).map_err(Error)
    }

    /// Sends it to its URL. Needs [`Grant::Http`](crate::Grant::Http) for the origin.
    pub fn send(&self) -> Result<Answer> {
        outbound::http(self).map_err(Error)
    }

    /// As [`send`](Self::send), for a request with no side effects, whatever its method. Unlike other
    /// requests, it is also sent during the dry run of `oribi explain`.
    pub fn query(&self, timeout: Duration) -> Result<Answer> {
        outbound::query(self, millis(timeout)).map_err(Error)
    }

    /// Sends it as [`send_all`] does, and gives up after `timeout`.
    pub fn send_within(&self, timeout: Duration) -> Result<Answer> {
        let outcome = send_all(std::slice::from_ref(self), timeout)?.pop();
        outcome.unwrap_or_else(|| Err(Error::new("the host gave no outcome")))
    }
}

/// Sends up to 16 requests at once, and returns their outcomes in the same order.
///
/// A target that starts with `/` is sent as by [`Outgoing::call`], and any other as by
/// [`Outgoing::send`]. A request with no whole answer within `timeout` is
/// [`Unavailable`](crate::ErrorKind::Unavailable). The answers share the filter's limit for one body.
pub fn send_all(requests: &[Outgoing], timeout: Duration) -> Result<Vec<Result<Answer>>> {
    let outcomes = outbound::send_all(requests, millis(timeout)).map_err(Error)?;
    Ok(outcomes.into_iter().map(|outcome| outcome.map_err(Error)).collect())
}

/// Percent-encodes text for use as one path segment or query value.
///
/// ```
/// assert_eq!(oribi_sdk::outbound::encode("a/b ü"), "a%2Fb%20%C3%BC");
/// ```
pub fn encode(text: &str) -> String {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-._~".contains(&byte);
    let mut encoded = String::with_capacity(text.len());
    for byte in text.bytes() {
        match is_plain(byte) {
            true => encoded.push(byte.into()),
            false => encoded.push_str(&format!("%{byte:02X}")),
        }
    }
    encoded
}
