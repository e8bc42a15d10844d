//! Runs Wasm filters.
//!
//! A [`Runtime`] compiles a component into a [`Program`], which all tenants share. A [`Filter`] is
//! a program with one tenant's config, grants, limits, instances and state. Running one of its
//! hooks on an [`Exchange`] gives a [`Decision`] or a [`Failure`].
//!
//! Each module uses only those after it in this list: `filter`, `component`, `engine`,
//! `capabilities`, `state`, `hook`, `services`, `tokens`, and then the single files.

mod bindings;
mod capabilities;
mod component;
mod engine;
mod filter;
mod hook;
mod limits;
mod per_worker;
mod services;
mod state;
mod text;
mod tokens;

pub use bindings::{
    Answer, Approval, CallerKind, CallingModule, Error, ErrorKind, Header, Identity, Level,
    NamedTenant, Needs, ORIGIN_ATTRIBUTE, Summary,
};
pub use component::{ConfigSchema, LoadError, MAX_COMPONENT_BYTES, ManifestSource, Program};
pub use engine::{
    CompilerCommand, Runtime, RuntimeError, RuntimeSettings, digest, serve_one_compile,
};
pub use filter::{Filter, Settings, SetupError, Shadow, ShadowReport};
pub use hook::{
    Call, CallbackFailure, Choices, Decision, Exchange, Failure, Fault, Note, RouteInfo,
};
pub use limits::{ChosenLimits, Limits};
pub use per_worker::{PerWorker, set_worker_number};
pub use services::{
    Clock, Eviction, NoSecrets, Peers, Secrets, Services, Sink, SystemClock,
    outbound::{CallChain, ModuleCall, Outbound, Timeout, TraceContext},
};
pub use state::{context::Usage, metrics::Histogram};
pub use text::{MASK, find_secret};
pub use tokens::{Keys, Origin, TenantSwitch};
