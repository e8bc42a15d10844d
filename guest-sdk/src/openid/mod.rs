//! A client for OpenID providers: discovery, the checks of their tokens, and a browser's login.
//!
//! Needs [`Grant::Verify`](crate::Grant::Verify), and [`Grant::Http`](crate::Grant::Http) for the origins
//! of the issuer and of each endpoint that is used. This module uses the cache keys that start with
//! `openid/`.

mod check;
mod login;
mod provider;

use serde_json::Value;

pub use check::{Expected, Rejection, check_algorithms, unverified_claims};
pub use login::{Client, ClientAuthentication, Login, Tokens};
pub use provider::{Provider, check_issuer};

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

/// The roles that a [claim] lists. A string is one role, since a role's name may hold spaces. Only
/// `scope` and `scp` are a list of words (RFC 8693 §4.2).
pub fn roles<'a>(claims: &'a Value, name: &str) -> Vec<&'a str> {
    let are_scopes = matches!(name.rsplit('/').next(), Some("scope" | "scp"));
    match claim(claims, name) {
        Value::Array(roles) => roles.iter().filter_map(Value::as_str).collect(),
        Value::String(scopes) if are_scopes => scopes.split(' ').collect(),
        Value::String(role) => vec![role],
        _ => Vec::new(),
    }
}
