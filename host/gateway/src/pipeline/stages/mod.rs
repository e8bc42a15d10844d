//! The stages of the pipeline, a file for each. `pipeline::run` calls them in order.

pub(super) mod accept;
pub(super) mod admit;
pub(super) mod authenticate;
pub(super) mod authorize;
pub(super) mod bypass;
pub(super) mod enforce;
mod eureka_route;
pub(super) mod log;
pub(super) mod module_call;
pub(super) mod operator;
pub(super) mod preflight;
pub(super) mod respond;
pub(super) mod route;
pub(super) mod steps;
pub(super) mod switch;
pub(super) mod tenant;
