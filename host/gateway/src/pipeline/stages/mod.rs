//! The stages of the pipeline, a file for each. `pipeline::run` calls them in order.

pub(super) mod accept;
pub(super) mod admit;
pub(super) mod authenticate;
pub(super) mod authorize;
pub(super) mod enforce;
pub(super) mod log;
pub(super) mod operator;
pub(super) mod preflight;
pub(super) mod respond;
pub(super) mod route;
pub(super) mod steps;
pub(super) mod switch;
pub(super) mod tenant;
