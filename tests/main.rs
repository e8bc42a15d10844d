//! Black-box tests: the real binary, real components and real sockets.
//!
//! Those that are ignored need what `scripts/test` builds or installs, and it runs them.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic, reason = "how tests fail")]

mod admin_access;
mod admin_api;
mod authoring;
mod bundled_filters;
mod capabilities;
mod command_line;
mod containment;
mod custom_auth;
mod deployment;
mod descriptors;
mod examples;
mod filter_lifecycle;
mod guard_hooks;
mod http_filters;
mod http_semantics;
mod install;
mod plans;
mod platform;
mod routing;
mod security_model;
mod support;
mod timers;
mod token_routes;
