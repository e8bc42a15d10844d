//! The tenant's realm, and the requests to it.

use std::time::Duration;

use oribi_sdk::prelude::*;
use serde_json::Value;

const TIMEOUT: Duration = Duration::from_secs(4);

pub struct Realm {
    /// It is the tenant's id.
    pub name: String,
    /// The `iss` of its tokens, exactly.
    pub issuer: String,
    /// Where it is asked. No token has a say in that.
    pub url: String,
    pub login_client: String,
    pub impersonation_client: String,
    /// How long a yes is kept.
    pub decision_time: Duration,
}

/// Keycloak's answer. The body is null if it is no JSON.
pub struct Reply {
    pub status: u16,
    pub body: Value,
}

impl Reply {
    /// For an answer that is neither a yes nor a no. It names Keycloak's code for the error.
    pub fn unexpected(&self, question: &str) -> Error {
        let code = self.body["error"].as_str().unwrap_or("with no code");
        Error::new(format!("Keycloak answered {} ({code:.100}) to {question}", self.status))
    }
}

impl Realm {
    fn endpoint(&self, name: &str) -> String {
        format!("{}/protocol/openid-connect/{name}", self.url)
    }

    pub fn get(&self, endpoint: &str) -> Result<Reply> {
        send(Outgoing::get(self.endpoint(endpoint)))
    }

    pub fn post(
        &self,
        endpoint: &str,
        form: &[(&str, &str)],
        bearer: Option<&str>,
    ) -> Result<Reply> {
        let body = form_urlencoded::Serializer::new(String::new()).extend_pairs(form).finish();
        let request =
            Outgoing { body: body.into(), ..Outgoing::new("POST", self.endpoint(endpoint)) };
        let request = request.with_header("content-type", "application/x-www-form-urlencoded");
        send(
            bearer.iter().fold(request, |it, token| {
                it.with_header("authorization", format!("Bearer {token}"))
            }),
        )
    }
}

fn send(request: Outgoing) -> Result<Reply> {
    // As the filter's own error, the cause and Keycloak's address go to the log and to no client.
    let answer =
        request.query(TIMEOUT).map_err(|error| Error::new(format!("Keycloak: {error}")))?;
    Ok(Reply { status: answer.status, body: answer.parse().unwrap_or_default() })
}
