//! HTTP messages as the gateway and its filters handle them: bodies that stream, responses, and
//! the rules for headers and paths. Nothing here knows about tenants or filters.

pub mod compression;
pub mod cookies;
pub mod headers;
mod payload;
mod query;
mod reply;
pub mod stall;
pub mod target;
pub mod tee;

pub use payload::{BoxError, Payload, PayloadError};
pub use query::{Query, QueryError};
pub use reply::Reply;
