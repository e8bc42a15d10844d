//! Runs one filter in Oribi's production sandbox, with no gateway or socket.
//!
//! ```no_run
//! use oribi_harness::{Component, Decision, Hook, Request, Response};
//!
//! # fn main() -> Result<(), oribi_harness::Error> {
//! let component = Component::from_file("target/wasm32-wasip2/release/hello.wasm")?;
//! let harness = component.setup().tenant("ourlib").config(serde_json::json!({ "greeting": "Hej" })).start()?;
//! harness.fake("GET", "/users/*", Response::new(200).body(r#"{"active": true}"#));
//!
//! let outcome = harness.run(Hook::Pre, Request::get("/date"))?;
//! assert_eq!(outcome.decision, Decision::Proceed);
//! assert_eq!(outcome.request.header_value("x-greeting"), Some("Hej"));
//! # Ok(())
//! # }
//! ```
//!
//! The functions here block, so call them from plain `#[test]` functions, not from async ones.

#![warn(missing_docs)]

pub mod cases;
mod component;
mod fakes;
mod harness;
mod message;
mod outcome;
mod pipeline;

pub use component::{Component, Setup};
pub use harness::Harness;
pub use message::{Request, Response};
pub use oribi_catalog::Hook;
pub use oribi_sandbox::{Approval, CallerKind, CallingModule, Histogram, Identity, Limits};
pub use outcome::{Decision, Outcome};

/// Why the harness could not run a filter. A filter that fails is a [`Decision`], not an error.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A file cannot be read.
    #[error("cannot read {}: {cause}", .path.display())]
    Read {
        /// The file.
        path: std::path::PathBuf,
        /// What is wrong with it.
        cause: String,
    },
    /// The bytes are not a Wasm component that can run as a filter.
    #[error("not a usable filter. {0}")]
    Load(String),
    /// The config, grants or limits are invalid for the filter. The admin API would refuse them too.
    #[error("{0}")]
    Setup(String),
    /// The test's request is invalid, so a gateway would never pass it to a filter, or the filter does
    /// not export the hook that the test called.
    #[error("{0}")]
    Request(String),
    /// The sandbox or its store failed.
    #[error("the sandbox failed: {0}")]
    Sandbox(String),
}

impl Error {
    fn sandbox(cause: impl ToString) -> Self {
        Self::Sandbox(cause.to_string())
    }
}
