//! What passes between the gateway and a hook: the request, the question and the decision.

mod call;
mod exchange;
mod failure;
pub(crate) mod header_access;

pub use self::{
    call::{Call, Decision},
    exchange::{Exchange, Note},
    failure::{Failure, Fault},
};
