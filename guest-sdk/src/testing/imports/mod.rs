//! The functions that a component imports from the sandbox, done in memory. Each module has the
//! name and the signatures of the generated one that it stands in for.

mod basics;
pub(crate) mod cache;
pub(crate) mod counts;
pub(crate) mod crypto;
pub(crate) mod exchange;
pub(super) mod messages;
pub(crate) mod metrics;
pub(crate) mod outbound;
pub(crate) mod secrets;
pub(crate) mod store;
pub(crate) mod tokens;

pub(crate) use self::basics::{access_log, clock, config, logging, random};
