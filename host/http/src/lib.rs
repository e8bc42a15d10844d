//! HTTP messages as the gateway and its filters handle them: bodies that stream, responses, and
//! the rules for headers and paths. Nothing here knows about tenants or filters.

pub mod compression;
pub mod headers;
mod payload;
mod reply;
pub mod target;
pub mod tee;

pub use payload::{BoxError, Payload, PayloadError};
pub use reply::Reply;
