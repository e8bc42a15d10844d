//! Write Oribi filters in plain Rust.
//!
//! A filter is a struct that holds its config. It implements [`Filter`] and the traits of the
//! hooks that it needs, and names those hooks in [`export!`]:
//!
//! ```
//! use oribi_sdk::prelude::*;
//!
//! #[derive(Deserialize, JsonSchema)]
//! struct Hello {
//!     /// What to say.
//!     greeting: String,
//! }
//!
//! impl Filter for Hello {
//!     fn manifest() -> Manifest {
//!         manifest!().name("Greets every backend")
//!     }
//! }
//!
//! impl Pre for Hello {
//!     fn pre(&self, request: &Request) -> Result<Flow> {
//!         request.set_header("x-greeting", &self.greeting)?;
//!         Ok(Flow::Proceed)
//!     }
//! }
//!
//! export!(Hello: pre);
//! ```
//!
//! Capabilities are plain function calls, in the modules below. One that has to wait suspends
//! only its own request. Under plain `cargo test` they run on the in-memory host of the module
//! `testing`. To test the built component, use `oribi filter test` or the crate `oribi-harness`.

#![warn(missing_docs)]

pub mod cache;
pub mod counts;
pub mod crypto;
pub mod headers;
pub mod host;
pub mod network;
pub mod openid;
pub mod outbound;
pub mod paths;
pub mod secret;
pub mod secrets;
pub mod store;
#[cfg(not(target_arch = "wasm32"))]
pub mod testing;
pub mod tokens;

#[doc(hidden)]
pub mod bindings;
mod client;
mod error;
#[doc(hidden)]
pub mod glue;
mod hooks;
mod manifest;
mod message;
mod unpack;

// What the capabilities call: the sandbox in a component, and the in-memory host anywhere else.
#[cfg(target_arch = "wasm32")]
use bindings::imports;
#[cfg(not(target_arch = "wasm32"))]
use testing::imports;

pub use bindings::{
    authenticate::hook::Decision as Authentication,
    authorize::hook::{Approval, Decision as Authorization, Needs},
    identify::hook::{Decision as Identification, NamedTenant},
    imports::types::{Answer, CallerKind, CallingModule, ErrorKind, Header, Identity},
    log::hook::Summary,
    pre::hook::Decision as Flow,
    switch::hook::Decision as Switching,
    transform::hook::Chunk,
};
pub use client::By;
pub use error::{Error, Result};
pub use hooks::{
    Authenticate, Authorize, Filter, Identify, Log, Post, Pre, Serve, Switch, Tick, Transform,
};
pub use manifest::{Grant, Manifest};
pub use message::{Request, Response};

/// All that a filter usually needs.
pub mod prelude {
    pub use schemars::JsonSchema;
    pub use serde::{Deserialize, Serialize};
    pub use serde_json::json;

    pub use crate::{
        Answer, Approval, Authenticate, Authentication, Authorization, Authorize, CallerKind,
        Chunk, Error, ErrorKind, Filter, Flow, Grant, Identification, Identify, Identity, Log,
        Manifest, NamedTenant, Needs, Post, Pre, Request, Response, Result, Serve, Summary, Switch,
        Switching, Tick, Transform, cache, export, host, manifest, outbound::Outgoing, store,
        tokens,
    };
}
