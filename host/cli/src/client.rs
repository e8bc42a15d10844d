//! The HTTP client with which commands call a running gateway.

use std::{fmt, time::Duration};

use bytes::Bytes;
use http::{HeaderMap, Request};
use oribi_gateway::upstream::Endpoint;
use oribi_http::{Payload, headers::ADMIN_API};
use parking_lot::Mutex;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::{
    error::{Error, Result},
    session::{self, Session, SessionFile},
    settings::secret::Secret,
};

const TIMEOUT: Duration = Duration::from_secs(600);
/// FOLIO's whole registry is several hundred megabytes.
const MAX_ANSWER_BYTES: usize = 2 << 30;
const RESERVED: AsciiSet = NON_ALPHANUMERIC.remove(b'_').remove(b'-').remove(b'.');

/// The flags that give the gateway's URL and the credential for it.
#[derive(clap::Args)]
#[command(next_help_heading = "Gateway")]
pub struct Address {
    /// The URL of the running gateway, or of its --admin-listen address if it has one.
    #[arg(long, global = true, env = "ORIBI_URL", default_value = "http://127.0.0.1:9130")]
    url: String,
    /// The gateway's admin token, or an administrator's access token.
    /// [default: the session of `oribi login`]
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
    pub fn client(&self) -> Result<Client> {
        Client::for_admin_api(&self.url, self.admin_token.clone())
    }

    pub fn client_with_no_credential(&self) -> Result<Client> {
        Ok(Client { is_for_admin_api: true, ..Client::new(&self.url, None)? })
    }
}

pub struct Client {
    endpoint: Endpoint,
    token: Option<String>,
    /// The session of `oribi login`, which is used if there is no token.
    session: Mutex<Option<Session>>,
    /// Whether responses under `/_/` must have the header that marks them as coming from Oribi's admin
    /// API.
    is_for_admin_api: bool,
}

pub struct Response {
    pub status: u16,
    pub headers: HeaderMap,
    pub text: String,
    body: Bytes,
}

/// Percent-encodes text for use as one segment of a path, or one value of a query.
pub fn percent_encoded(text: &str) -> impl fmt::Display {
    utf8_percent_encode(text, &RESERVED)
}

pub fn tenant_path(id: &str) -> String {
    format!("/_/proxy/tenants/{}", percent_encoded(id))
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
            session: Mutex::default(),
            is_for_admin_api: false,
        })
    }

    /// A client for the admin API. With no token, it uses the stored session for this URL.
    pub fn for_admin_api(url: &str, token: Option<String>) -> Result<Self> {
        let client = Self::new(url, token)?;
        let session = client.token.is_none().then(|| session::stored(&client.to_string()));
        Ok(Self {
            session: session.transpose()?.flatten().into(),
            is_for_admin_api: true,
            ..client
        })
    }

    pub fn has_token(&self) -> bool {
        self.token.is_some() || self.session.lock().is_some()
    }

    /// Sends a request with the client's token or session, and returns the response whatever its status.
    pub async fn send(
        &self,
        method: &str,
        target: &str,
        headers: &[(&str, &str)],
        body: Bytes,
    ) -> Result<Response> {
        let session = self.current_session().await?;
        let credential = match (&self.token, &session) {
            (Some(token), _) => vec![("x-okapi-token", token.as_str())],
            (None, Some(it)) => {
                vec![("x-okapi-token", &*it.access_token), ("x-okapi-tenant", &it.tenant)]
            }
            (None, None) => Vec::new(),
        };
        self.send_raw(method, target, &[headers, &credential].concat(), body).await
    }

    /// Renews the session if that is due, and forgets it if the gateway has ended it.
    async fn current_session(&self) -> Result<Option<Session>> {
        let known = self.session.lock().clone();
        if !known.as_ref().is_some_and(Session::needs_renewal) {
            return Ok(known);
        }
        // Another command may have renewed it since it was read.
        let (file, url) = (SessionFile::lock()?, self.to_string());
        let mut current = session::stored(&url)?;
        if let Some(old) = current.take_if(|stored| stored.needs_renewal()) {
            let (target, cookie) =
                (session::authn_path(&old.tenant, "refresh"), old.refresh_cookie());
            let response =
                self.send_raw("POST", &target, &[("cookie", &cookie)], Bytes::new()).await?;
            if response.status >= 500 || response.status == 429 {
                return Err(self.refusal("POST", &target, response));
            }
            current = Session::from_response(&old.tenant, &old.username, &response);
            file.put(&url, current.as_ref())?;
        }
        self.session.lock().clone_from(&current);
        Ok(current)
    }

    /// Sends a request with only the given headers, and so with no credential of the client's.
    async fn send_raw(
        &self,
        method: &str,
        target: &str,
        headers: &[(&str, &str)],
        body: Bytes,
    ) -> Result<Response> {
        let uri = self.endpoint.target(target, None).map_err(failed)?;
        let request = headers
            .iter()
            .fold(Request::builder(), |request, (name, value)| request.header(*name, *value));
        let request = request.method(method).uri(uri).body(Payload::whole(body)).map_err(failed)?;
        let no_response = |error: &dyn fmt::Display| {
            Error::Unreachable(format!("no answer from {self}: {error}"))
        };
        let mut reply = oribi_gateway::upstream::send(&self.endpoint, request, TIMEOUT)
            .await
            .map_err(|error| no_response(&error))?;
        let body = reply.body.read(MAX_ANSWER_BYTES).await.map_err(|error| no_response(&error))?;
        let (status, text) = (reply.status.as_u16(), String::from_utf8_lossy(&body).into());
        Ok(Response { status, headers: reply.headers, text, body })
    }

    /// Like [`Self::send`], but any status other than 2xx is an error.
    pub async fn call(
        &self,
        method: &str,
        target: &str,
        headers: &[(&str, &str)],
        body: Bytes,
    ) -> Result<Response> {
        let response = self.send(method, target, headers, body).await?;
        // Other statuses may come from the gateway's pipeline before the request reaches the admin API,
        // and then lack the header.
        let needs_admin_header = self.is_for_admin_api
            && target.starts_with("/_/")
            && (response.status < 400 || matches!(response.status, 404 | 405 | 501));
        if needs_admin_header && !response.headers.contains_key(ADMIN_API) {
            let request = self.request_line(method, target);
            return Err(Error::OtherServer { request, status: response.status });
        }
        if (200..300).contains(&response.status) {
            return Ok(response);
        }
        Err(self.refusal(method, target, response))
    }

    /// Describes a request for an error message. The query is left out, since it may hold tenant
    /// parameters, and those may hold secrets.
    fn request_line(&self, method: &str, target: &str) -> String {
        format!("{method} {self}{}", target.split('?').next().unwrap_or_default())
    }

    /// Turns an unsuccessful response into an error, with advice where the gateway's words are not enough.
    pub fn refusal(&self, method: &str, target: &str, response: Response) -> Error {
        let Response { status, text: mut cause, .. } = response;
        let lacks_credential =
            status == 401 || (status == 400 && cause.starts_with("Token missing"));
        let advice = match status {
            _ if lacks_credential && self.token.is_none() => {
                ". Sign in with `oribi login`, or set ORIBI_ADMIN_TOKEN"
            }
            // As in Okapi, such an answer is only the id that is unknown.
            404 if !cause.is_empty() && !cause.contains(' ') => {
                ". The gateway has nothing of that name there"
            }
            _ => "",
        };
        // Another server's page of HTML would bury the error.
        if cause.trim_start().starts_with('<') {
            cause = "a web page, which the gateway did not write".into();
        }
        Error::Refused { request: self.request_line(method, target), status, cause, advice }
    }

    pub async fn download(&self, target: &str) -> Result<Bytes> {
        Ok(self.call("GET", target, &[], Bytes::new()).await?.body)
    }

    /// Like [`Self::read`], but returns `None` for a 404.
    pub async fn read_optional<T: DeserializeOwned>(&self, target: &str) -> Result<Option<T>> {
        match self.read(target).await {
            Err(Error::Refused { status: 404, .. }) => Ok(None),
            other => other.map(Some),
        }
    }

    /// Like [`Self::call`], with JSON in both directions. A `body` of `null` sends no body, and a
    /// response that is not JSON is returned as `null`.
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

    /// Like [`Self::json`], with no extra headers.
    pub async fn admin(&self, method: &str, target: &str, body: Value) -> Result<Value> {
        self.json(method, target, &[], body).await
    }

    /// Sends a GET request, and parses the JSON of the response.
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
