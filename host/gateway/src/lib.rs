//! The data path. A request comes in through the `listener`, passes the stages of the `pipeline`,
//! and reaches a backend through [`upstream`]. All that it needs to know is in one [`Snapshot`].
//!
//! Each folder uses only those after it in this list: `listener`, [`explain`], `pipeline`,
//! `protocol`, `switch`, `snapshot`, [`telemetry`], [`upstream`], `tcp`.

pub mod explain;
mod listener;
mod pipeline;
mod protocol;
mod snapshot;
mod switch;
mod tcp;
pub mod telemetry;
pub mod upstream;

pub use listener::{ControlPlane, ListenerKind, Tls, TlsError, serve};
pub use pipeline::{
    SystemCall, SystemError, call_as_caller, call_as_host, forward_install_call, system_call,
};
pub use protocol::okapi::cookies::{ACCESS_COOKIE, REFRESH_COOKIE};
pub use snapshot::{
    Binding, Current, InFlight, Instances, LocalAuth, LocalModule, LocalRequest, ModuleAddresses,
    OnFailure, RouterCache, Settings, Snapshot, Tenant, TenantLimits, TenantOptions, TenantRuntime,
};
