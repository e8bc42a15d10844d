//! What passes between the gateway and a hook: the request, the call and the decision.

mod call;
mod exchange;
mod failure;
pub(crate) mod header_access;

pub(crate) use self::call::{Callback, Returned};
pub use self::{
    call::{Call, Decision},
    exchange::{Choices, Exchange, Note, RouteInfo},
    failure::{CallbackFailure, Failure, Fault},
};
