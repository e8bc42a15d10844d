//! The data path: a request comes in through the [`listener`], passes the [`pipeline`] of its
//! tenant, and reaches a backend through [`upstream`]. All it knows is in one [`Snapshot`].

mod admin;
mod binding;
mod compression;
mod cors;
mod headers;
mod listener;
mod nested;
mod pipeline;
mod refusal;
mod snapshot;
mod system;
pub mod upstream;

pub use admin::{Admin, AdminRequest, GRANT_PERMISSION};
pub use binding::{Binding, OnFailure};
pub use listener::serve;
pub use snapshot::{Current, Instances, Settings, Snapshot, Tenant};
pub use system::{SystemCall, SystemError};
