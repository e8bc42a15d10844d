//! Requests to a running gateway.

use std::{fmt, time::Duration};

use http::Request;
use oribi_gateway::upstream::Endpoint;
use oribi_sandbox::message::Payload;
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::error::{Error, Result};

const TIMEOUT: Duration = Duration::from_secs(600);
/// FOLIO's whole registry is several hundred megabytes.
const MAX_ANSWER_BYTES: usize = 2 << 30;

pub struct Client {
    endpoint: Endpoint,
    /// For the admin API.
    token: Option<String>,
}

fn failed(error: impl ToString) -> Error {
    Error::Request(error.to_string())
}

impl Client {
    pub fn new(url: &str, token: Option<String>) -> Result<Self> {
        Ok(Self {
            endpoint: url.parse().map_err(|error| failed(format!("the URL is {error}")))?,
            token,
        })
    }

    /// Returns the status and the body.
    pub async fn send(
        &self,
        method: &str,
        target: &str,
        headers: &[(&str, &str)],
        body: String,
    ) -> Result<(u16, String)> {
        let request = Request::builder()
            .method(method)
            .uri(self.endpoint.target(target, None).map_err(failed)?);
        let request =
            headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
        let sent =
            self.endpoint.send(request.body(Payload::whole(body)).map_err(failed)?, TIMEOUT).await;
        let mut reply = sent.map_err(|error| failed(format!("no answer from {self}: {error}")))?;
        let body = reply.body.read(MAX_ANSWER_BYTES).await.map_err(failed)?;
        Ok((reply.status.as_u16(), String::from_utf8_lossy(&body).into()))
    }

    /// A JSON request that must succeed. An answer that is no JSON reads as `null`.
    pub async fn json(
        &self,
        method: &str,
        target: &str,
        headers: &[(&str, &str)],
        body: Value,
    ) -> Result<Value> {
        let headers = [headers, &[("content-type", "application/json")]].concat();
        match self.send(method, target, &headers, body.to_string()).await? {
            (200..300, text) => Ok(serde_json::from_str(&text).unwrap_or_default()),
            (status, text) => Err(failed(format!("{method} {target} got {status}: {text}"))),
        }
    }

    pub async fn read<T: DeserializeOwned>(&self, target: &str) -> Result<T> {
        let token = self.token.as_deref().map(|token| ("x-okapi-token", token));
        match self.send("GET", target, token.as_slice(), String::new()).await? {
            (200, text) => serde_json::from_str(&text).map_err(|error| {
                failed(format!("{self}{target}: unexpected JSON at line {}", error.line()))
            }),
            (status, text) => Err(failed(format!("{self}{target} got {status}: {text}"))),
        }
    }

    pub async fn admin(&self, method: &str, target: &str, body: Value) -> Result<Value> {
        let token = self.token.as_deref().map(|token| ("x-okapi-token", token));
        self.json(method, target, token.as_slice(), body).await
    }
}

impl fmt::Display for Client {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.endpoint.fmt(f)
    }
}
