//! Modules that are part of the binary: the admin API and the directory.

use std::{net::IpAddr, sync::Arc};

use async_trait::async_trait;
use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method};
use oribi_http::{Query, Reply};
use oribi_sandbox::Identity;
use percent_encoding::percent_decode_str;

use super::Snapshot;

#[async_trait]
pub trait LocalModule: Send + Sync {
    async fn handle(&self, request: LocalRequest) -> Reply;
}

/// A request that has passed auth and the rules for admin access.
pub struct LocalRequest {
    pub snapshot: Arc<Snapshot>,
    pub id: String,
    pub tenant: Arc<str>,
    pub peer: IpAddr,
    pub method: Method,
    pub path: String,
    /// The pattern of the matched route, for which the permissions were checked.
    pub pattern: String,
    pub query: Query,
    pub headers: HeaderMap,
    pub body: Bytes,
    pub auth: LocalAuth,
    /// The request is a look-up for `/_/explain`, so the calls that it causes are dry runs too.
    pub(crate) is_dry_run: bool,
}

/// What auth found out about the caller.
#[derive(Default)]
pub struct LocalAuth {
    /// The caller is the gateway itself, holds the admin token, or is in a tenant with no auth.
    pub is_operator: bool,
    /// This is absent if only HTTP filters checked the request.
    pub caller: Option<Identity>,
    /// The caller's account in this tenant.
    pub user_id: Option<String>,
    /// The granted permissions among the required and desired.
    pub permissions: Vec<String>,
    pub token: Option<HeaderValue>,
}

impl LocalRequest {
    /// The decoded segment that `{name}` took, if the route has one.
    pub fn optional_param(&self, name: &str) -> Option<String> {
        let mut segments = self.pattern.split('/').zip(self.path.split('/'));
        let (_, value) = segments.find(|(part, _)| {
            part.strip_prefix('{').and_then(|rest| rest.strip_suffix('}')) == Some(name)
        })?;
        Some(percent_decode_str(value).decode_utf8_lossy().into())
    }

    pub fn param(&self, name: &str) -> String {
        self.optional_param(name).unwrap_or_default()
    }
}
