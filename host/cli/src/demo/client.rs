use std::{fmt, time::Duration};

use http::Request;
use oribi_gateway::upstream::Endpoint;
use oribi_sandbox::message::Payload;
use serde_json::Value;

use crate::error::{Error, Result};

const TIMEOUT: Duration = Duration::from_secs(60);
const MAX_ANSWER_BYTES: usize = 1 << 20;

pub struct Client(Endpoint);

fn failed(error: impl ToString) -> Error {
    Error::Demo(error.to_string())
}

impl Client {
    pub fn new(url: &str) -> Result<Self> {
        url.parse().map(Self).map_err(failed)
    }

    /// Returns the status and the body.
    pub async fn send(
        &self,
        method: &str,
        path: &str,
        headers: &[(&str, &str)],
        body: String,
    ) -> Result<(u16, String)> {
        let request =
            Request::builder().method(method).uri(self.0.target(path, None).map_err(failed)?);
        let request =
            headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
        let mut reply = self
            .0
            .send(request.body(Payload::whole(body)).map_err(failed)?, TIMEOUT)
            .await
            .map_err(failed)?;
        let body = reply.body.read(MAX_ANSWER_BYTES).await.map_err(failed)?;
        Ok((reply.status.as_u16(), String::from_utf8_lossy(&body).into()))
    }

    pub async fn admin(&self, method: &str, path: &str, body: Value) -> Result<()> {
        match self.send(method, path, &[], body.to_string()).await? {
            (200..300, _) => Ok(()),
            (status, text) => Err(failed(format!("{method} {path} got {status}: {text}"))),
        }
    }
}

impl fmt::Display for Client {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}
