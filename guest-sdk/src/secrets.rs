//! The tenant's secrets, which the gateway reads from Vault, from variables or from files. Needs
//! [`Grant::Secrets`](crate::Grant::Secrets).

use crate::{Error, Result, imports::secrets};

/// Reads a secret. Nothing is cached, so a change takes effect at once. Keep the value out of log lines.
///
/// A name is words of letters and digits, joined by single hyphens. It may start with the tenant's id.
pub fn get(name: &str) -> Result<Option<String>> {
    secrets::get(name).map_err(Error)
}
