//! Black-box tests: the real binary, real components and real sockets.
//!
//! Those that are ignored need what `scripts/test` builds or installs, and it runs them.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic, reason = "how tests fail")]

mod auth;
mod authors;
mod cluster;
mod consortia;
mod directory;
mod eureka;
mod filters;
mod folio;
mod iiif;
mod manual;
mod okapi;
mod operators;
mod released;
mod services;
mod support;
mod traffic;
mod trust;
