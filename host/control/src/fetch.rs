//! The control plane's own requests to other servers.

use std::time::Duration;

use bytes::Bytes;
use http::{Method, Request, StatusCode, request::Builder};
use oribi_gateway::upstream::{self, Endpoint, UpstreamError};
use oribi_http::{Payload, PayloadError};

/// A request whose whole response is read into memory.
pub(crate) struct Fetch<'a> {
    server: &'a Endpoint,
    target: String,
    head: Builder,
    body: String,
}

#[derive(Debug, thiserror::Error)]
pub enum FetchError {
    #[error("the request's path or one of its headers has a character that HTTP does not allow")]
    Malformed,
    #[error(transparent)]
    Upstream(#[from] UpstreamError),
    #[error(transparent)]
    Body(#[from] PayloadError),
    #[error("the answer was not complete after {0:?}")]
    Timeout(Duration),
}

impl<'a> Fetch<'a> {
    /// `target` is a path below the server's URL, with any query.
    pub fn get(server: &'a Endpoint, target: impl Into<String>) -> Self {
        Self { server, target: target.into(), head: Builder::new(), body: String::new() }
    }

    pub fn post(server: &'a Endpoint, target: impl Into<String>) -> Self {
        Self { head: Builder::new().method(Method::POST), ..Self::get(server, target) }
    }

    pub fn header(self, name: &'static str, value: &str) -> Self {
        Self { head: self.head.header(name, value), ..self }
    }

    pub fn body(self, content_type: &str, body: String) -> Self {
        Self { body, ..self.header("content-type", content_type) }
    }

    /// `time` is the limit for the whole exchange.
    pub async fn send(
        self,
        time: Duration,
        max_bytes: usize,
    ) -> Result<(StatusCode, Bytes), FetchError> {
        let target = self.server.target(&self.target, None).map_err(|_| FetchError::Malformed)?;
        let request: Request<_> = self
            .head
            .uri(target)
            .body(Payload::whole(self.body))
            .map_err(|_| FetchError::Malformed)?;
        let exchange = async {
            let mut reply = upstream::send(self.server, request, time).await?;
            Ok((reply.status, reply.body.read(max_bytes).await?))
        };
        tokio::time::timeout(time, exchange).await.unwrap_or(Err(FetchError::Timeout(time)))
    }
}
