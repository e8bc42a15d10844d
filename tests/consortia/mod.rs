//! Moving a request from one tenant of a consortium to another.

mod clients;
mod model;
pub mod switching;
