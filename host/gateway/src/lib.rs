//! The data path: a request comes in through the [`listener`], passes the [`pipeline`] of its
//! tenant, and reaches a backend through [`upstream`]. All it knows is in one [`Snapshot`].

mod admin;
mod admission;
mod binding;
mod cookies;
mod cors;
mod evict;
pub mod explanation;
mod headers;
mod listener;
mod local;
pub mod meter;
mod nested;
mod permission_chains;
mod pipeline;
mod refusal;
mod snapshot;
mod stall;
mod switch;
mod system;
mod tenant;
pub mod trace;
pub mod upstream;

pub use admission::TenantLimits;
pub use binding::{Binding, OnFailure};
pub use cookies::{ACCESS_COOKIE, REFRESH_COOKIE, cookie_values};
pub use listener::{Door, Tls, TlsError, serve};
pub use local::{LocalModule, LocalRequest, Query, QueryError, Standing};
pub use pipeline::BadQuestion;
pub use snapshot::{Current, Instances, Settings, Snapshot};
pub use switch::{AUDIT_TARGET, Accounts};
pub use system::{SystemCall, SystemError};
pub use tenant::{Running, Tenant, TenantOptions};
