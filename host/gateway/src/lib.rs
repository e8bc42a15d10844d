//! The data path: a request comes in through the [`listener`], passes the [`pipeline`] of its
//! tenant, and reaches a backend through [`upstream`]. All it knows is in one [`Snapshot`].

mod admin;
mod binding;
mod compression;
mod cookies;
mod cors;
mod headers;
mod listener;
mod local;
mod nested;
mod pipeline;
mod refusal;
mod snapshot;
mod switch;
mod system;
pub mod upstream;

pub use binding::{Binding, OnFailure};
pub use cookies::{ACCESS_COOKIE, REFRESH_COOKIE, cookie_values};
pub use listener::serve;
pub use local::{LocalModule, LocalRequest, Query, QueryError, Standing};
pub use snapshot::{Current, HttpFilterRights, Instances, Settings, Snapshot, Tenant};
pub use switch::{AUDIT_TARGET, Accounts};
pub use system::{SystemCall, SystemError};
