//! Modules that are part of the binary: the admin API and the directory.

use std::{net::IpAddr, sync::Arc};

use async_trait::async_trait;
use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, Request};
use oribi_http::{Payload, Reply};
use oribi_sandbox::Identity;
use percent_encoding::percent_decode_str;

use crate::{Snapshot, nested::Cause};

#[async_trait]
pub trait LocalModule: Send + Sync {
    async fn handle(&self, request: LocalRequest) -> Reply;
}

/// A request that has passed auth and the admin-access rules.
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
    pub standing: Standing,
}

/// What auth made of the caller.
#[derive(Default)]
pub struct Standing {
    /// The gateway itself, the holder of the admin token, or anyone where there is no auth filter.
    pub is_operator: bool,
    /// Absent if only HTTP filters judged.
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

    /// Calls a module of `tenant`, holding `permissions`.
    pub async fn call(
        &self,
        tenant: &str,
        permissions: &[&str],
        request: Request<Payload>,
    ) -> Reply {
        self.snapshot.call_as_host(self.cause(), tenant, permissions, request).await
    }

    /// Calls a module of the request's tenant, with the caller's own token.
    pub async fn call_as_caller(&self, request: Request<Payload>) -> Reply {
        self.snapshot
            .call_with_token(self.cause(), &self.tenant, self.standing.token.clone(), request)
            .await
    }

    pub(crate) fn cause(&self) -> Cause<'_> {
        Cause { id: &self.id, peer: self.peer }
    }
}

#[derive(Default)]
pub struct Query(Vec<(String, String)>);

#[derive(Debug, thiserror::Error)]
pub enum QueryError {
    #[error("Bad boolean for parameter {0}: {1}")]
    Boolean(String, String),
    #[error("Bad integer for parameter '{0}'")]
    Integer(String),
}

impl Query {
    pub fn parse(text: &str) -> Self {
        Self(form_urlencoded::parse(text.as_bytes()).into_owned().collect())
    }

    /// Names match in any case, as in Okapi.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.0
            .iter()
            .find(|(key, _)| key.eq_ignore_ascii_case(name))
            .map(|(_, value)| value.as_str())
    }

    pub fn flag(&self, name: &str, default: bool) -> Result<bool, QueryError> {
        self.get(name).map_or(Ok(default), |value| {
            value.parse().map_err(|_| QueryError::Boolean(name.into(), value.into()))
        })
    }

    pub fn count(&self, name: &str) -> Result<Option<usize>, QueryError> {
        self.get(name).map(str::parse).transpose().map_err(|_| QueryError::Integer(name.into()))
    }
}
