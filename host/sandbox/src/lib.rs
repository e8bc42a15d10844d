//! Runs Wasm filters.
//!
//! A [`Runtime`] compiles a component into a [`Program`], which all tenants share. A [`Filter`] is
//! a program with one tenant's config, grants, limits, instances and state. Running one of its
//! hooks on an [`Exchange`] gives a [`Decision`] or a [`Failure`].

mod bindings;
mod cache;
mod capabilities;
mod code_cache;
mod config_schema;
mod context;
mod crossing;
mod decision;
mod filter;
mod instance;
mod jwks;
mod keys;
mod limits;
mod memory;
pub mod message;
mod peers;
mod pool;
mod program;
mod runtime;
mod services;
mod shadow;
mod supervise;
mod ticker;
mod wasi;

pub use bindings::{
    Answer, Approval, CallerKind, Error, ErrorKind, Header, Identity, Level, NamedTenant, Needs,
    Summary,
};
pub use config_schema::{ConfigSchema, MASK};
pub use context::Usage;
pub use crossing::{Crossing, ORIGIN_ATTRIBUTE, Origin};
pub use decision::{Call, Decision, Failure, Fault};
pub use filter::{Filter, Settings, SetupError};
pub use keys::Keys;
pub use limits::Limits;
pub use peers::{Eviction, Peers};
pub use program::{LoadError, MAX_COMPONENT_BYTES, ManifestSource, Program, digest};
pub use runtime::{Runtime, RuntimeError};
pub use services::{
    Clock, Lineage, ModuleCall, Outbound, Remark, Services, Sink, SystemClock, TraceContext,
};
pub use shadow::{Shadow, ShadowReport};
