//! What is needed to repeat a request in a filter's test, besides its method and its path.

use std::collections::BTreeMap;

use http::HeaderMap;
use oribi_http::redact::{self, KnownSecrets};
use oribi_sandbox::RouteInfo;
use schemars::JsonSchema;
use serde::Serialize;

/// The details of a request, without its body, its credentials, or any header or parameter that looks
/// like a secret.
#[derive(Clone, Default, Serialize, JsonSchema)]
pub struct RequestDetails {
    pub query: String,
    pub headers: BTreeMap<String, String>,
    /// The pattern of its route.
    pub route: Option<String>,
    /// The permissions that the route requires.
    pub required: Vec<String>,
    /// The groups of instances that the route's backend has.
    pub groups: Vec<String>,
}

impl RequestDetails {
    /// The credentials that filters have declared must have been marked in `headers`.
    pub(crate) fn new(
        query: Option<&str>,
        headers: &HeaderMap,
        route: Option<&RouteInfo>,
        secrets: KnownSecrets,
    ) -> Self {
        let RouteInfo { pattern, required_permissions, groups } =
            route.cloned().unwrap_or_default();
        Self {
            query: query.map(|query| redact::query(query, secrets)).unwrap_or_default(),
            headers: redact::headers(headers, secrets),
            route: route.map(|_| pattern),
            required: required_permissions,
            groups,
        }
    }
}
