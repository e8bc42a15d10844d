//! Requests to a running gateway.

use std::{fmt, time::Duration};

use bytes::Bytes;
use http::{Request, header::LOCATION};
use oribi_gateway::upstream::Endpoint;
use oribi_http::Payload;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::{
    error::{Error, Result},
    settings::secret::Secret,
};

const TIMEOUT: Duration = Duration::from_secs(600);
/// FOLIO's whole registry is several hundred megabytes.
const MAX_ANSWER_BYTES: usize = 2 << 30;
const RESERVED: AsciiSet = NON_ALPHANUMERIC.remove(b'_').remove(b'-').remove(b'.');

/// How a command finds the gateway.
#[derive(clap::Args)]
#[command(next_help_heading = "Gateway")]
pub struct Address {
    /// The running gateway.
    #[arg(long, global = true, env = "ORIBI_URL", default_value = "http://127.0.0.1:9130")]
    url: String,
    /// The admin token, or an administrator's token, if the admin API is closed.
    #[arg(
        long,
        global = true,
        value_name = "TOKEN",
        env = "ORIBI_ADMIN_TOKEN",
        hide_env_values = true
    )]
    admin_token: Option<String>,
}

impl Address {
    pub fn client(self) -> Result<Client> {
        Client::new(&self.url, self.admin_token)
    }
}

pub struct Client {
    endpoint: Endpoint,
    token: Option<String>,
}

pub struct Answer {
    pub status: u16,
    pub location: Option<String>,
    pub text: String,
}

/// Makes any text one segment of a path, or one value of a query.
pub fn escaped(text: &str) -> impl fmt::Display {
    utf8_percent_encode(text, &RESERVED)
}

pub fn tenant_path(id: &str) -> String {
    format!("/_/proxy/tenants/{}", escaped(id))
}

fn failed(error: impl ToString) -> Error {
    Error::Request(error.to_string())
}

impl Client {
    pub fn new(url: &str, token: Option<String>) -> Result<Self> {
        let endpoint = url.parse().map_err(|error| Error::Usage(format!("the URL is {error}")))?;
        let token = token.filter(|token| !token.trim().is_empty());
        let token = token.map(|token| Secret::Token.check(&token)).transpose();
        Ok(Self {
            endpoint,
            token: token.map_err(|cause| Error::Usage(format!("the token: {cause}")))?,
        })
    }

    pub fn has_token(&self) -> bool {
        self.token.is_some()
    }

    pub async fn send(
        &self,
        method: &str,
        target: &str,
        headers: &[(&str, &str)],
        body: Bytes,
    ) -> Result<Answer> {
        let uri = self.endpoint.target(target, None).map_err(failed)?;
        let token = self.token.as_deref().map(|token| ("x-okapi-token", token));
        let request = headers
            .iter()
            .chain(&token)
            .fold(Request::builder(), |request, (name, value)| request.header(*name, *value));
        let request = request.method(method).uri(uri).body(Payload::whole(body)).map_err(failed)?;
        let silence = |error: &dyn fmt::Display| {
            Error::Unreachable(format!("no answer from {self}: {error}"))
        };
        let mut reply = oribi_gateway::upstream::send(&self.endpoint, request, TIMEOUT)
            .await
            .map_err(|error| silence(&error))?;
        let body = reply.body.read(MAX_ANSWER_BYTES).await.map_err(|error| silence(&error))?;
        Ok(Answer {
            status: reply.status.as_u16(),
            location: reply
                .headers
                .get(LOCATION)
                .and_then(|value| value.to_str().ok())
                .map(Into::into),
            text: String::from_utf8_lossy(&body).into(),
        })
    }

    /// A request that must succeed.
    pub async fn call(
        &self,
        method: &str,
        target: &str,
        headers: &[(&str, &str)],
        body: Bytes,
    ) -> Result<Answer> {
        let answer = self.send(method, target, headers, body).await?;
        if (200..300).contains(&answer.status) {
            return Ok(answer);
        }
        // A query may hold tenant parameters, and those may hold secrets.
        let path = target.split('?').next().unwrap_or_default();
        Err(Error::Refused {
            request: format!("{method} {self}{path}"),
            status: answer.status,
            cause: answer.text,
        })
    }

    /// The same in JSON. `null` sends no body, and an answer that is no JSON reads as `null`.
    pub async fn json(
        &self,
        method: &str,
        target: &str,
        headers: &[(&str, &str)],
        body: Value,
    ) -> Result<Value> {
        let headers = [headers, &[("content-type", "application/json")]].concat();
        let body = if body.is_null() { String::new() } else { body.to_string() };
        Ok(serde_json::from_str(&self.call(method, target, &headers, body.into()).await?.text)
            .unwrap_or_default())
    }

    pub async fn admin(&self, method: &str, target: &str, body: Value) -> Result<Value> {
        self.json(method, target, &[], body).await
    }

    pub async fn read<T: DeserializeOwned>(&self, target: &str) -> Result<T> {
        serde_json::from_str(&self.call("GET", target, &[], Bytes::new()).await?.text).map_err(
            |error| failed(format!("{self}{target}: unexpected JSON at line {}", error.line())),
        )
    }
}

impl fmt::Display for Client {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.endpoint.fmt(f)
    }
}
