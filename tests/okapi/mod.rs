//! Okapi's protocol: its admin API, routing, HTTP filters, installs and timers.

mod admin_api;
mod deployment;
mod descriptors;
mod http_filters;
pub mod install;
mod plans;
mod platform;
mod routing;
mod takeover;
mod timers;
