//! HTTP messages as the gateway and its filters handle them: bodies that stream, responses, and
//! the rules for headers and paths. Nothing here knows about tenants or filters.

pub mod compression;
pub mod cookies;
pub mod credentials;
pub mod forwarded;
pub mod headers;
mod payload;
pub mod prefix;
mod query;
pub mod redact;
mod reply;
pub mod stall;
pub mod target;
pub mod tee;

pub use payload::{BoxError, Payload, PayloadError, TransformFailed};
pub use query::{Query, QueryError};
pub use reply::Reply;

/// Whether any byte passes the test. Unlike `Iterator::any` this never stops early, which lets the
/// compiler check many bytes at once.
#[inline]
pub fn contains_any(bytes: &[u8], is_sought: impl Fn(u8) -> bool) -> bool {
    bytes.iter().fold(false, |is_found, byte| is_found | is_sought(*byte))
}
