//! What the gateway tells about the requests that it serves.

pub mod access_log;
pub mod details;
pub mod diagnostics;
pub mod explanation;
pub mod metrics;
pub(crate) mod observer;
pub mod recent;
pub mod trace;
