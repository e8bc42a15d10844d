//! Black-box tests: the real binary, real components and real sockets.
//!
//! Those that are ignored need what `scripts/test` builds or installs, and it runs them.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic, reason = "how tests fail")]

mod admin_access;
mod admin_api;
mod authors;
mod bundled_filters;
mod capabilities;
mod cluster;
mod command_line;
mod consortia;
mod consortia_clients;
mod consortia_model;
mod containment;
mod custom_auth;
mod deployment;
mod descriptors;
mod directory_login;
mod directory_permissions;
mod directory_users;
mod eureka;
mod filter_lifecycle;
mod folio;
mod guard_hooks;
mod http_filters;
mod http_semantics;
mod iiif;
mod install;
mod openid;
mod operators;
mod permissions_lint;
mod plans;
mod platform;
mod released;
mod routing;
mod security_model;
mod services;
mod support;
mod takeover;
mod timers;
mod token_routes;
mod traffic;
mod trust;
mod warm_caches;
