//! A client for OpenID providers: discovery, the checks of their tokens, and the end of a login.
//!
//! Needs [`Grant::Verify`](crate::Grant::Verify), and [`Grant::Http`](crate::Grant::Http) for the
//! origins of the issuer and of each endpoint that is used. Cache keys that start with `openid/` are
//! taken.

mod check;
mod login;
mod provider;

use serde_json::Value;

pub use check::{Expected, Rejection, check_algorithms, unverified_claims};
pub use login::{Client, ClientAuthentication, Tokens};
pub use provider::Provider;

/// A claim by its name, which may be a URL, or by a JSON pointer such as `/realm_access/roles`. It is
/// `null` if there is none.
///
/// ```
/// # use oribi_sdk::openid::claim;
/// let claims = serde_json::json!({ "https://a.example/groups": 1, "realm": { "roles": 2 } });
/// assert_eq!(claim(&claims, "https://a.example/groups"), 1);
/// assert_eq!(claim(&claims, "/realm/roles"), 2);
/// ```
pub fn claim<'a>(claims: &'a Value, name: &str) -> &'a Value {
    let nested = || name.starts_with('/').then(|| claims.pointer(name)).flatten();
    claims.get(name).or_else(nested).unwrap_or(&Value::Null)
}
