//! The shape of a cases file. `docs/testing-filters.md` describes it.

use std::{collections::BTreeMap, net::IpAddr};

use serde::Deserialize;
use serde_json::Value;

use super::expect::Expect;
use crate::{CallerKind, Error, Harness, Hook, Identity, Limits, Request, Response};

pub(super) type Texts = BTreeMap<String, String>;

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct File {
    pub tenant: Option<String>,
    pub config: Option<Value>,
    pub grants: Option<Vec<String>>,
    pub limits: Limits,
    pub time: Option<u64>,
    pub fake: Vec<Fake>,
    #[serde(alias = "cases")]
    pub case: Vec<Case>,
}

#[derive(Deserialize)]
pub(super) struct Case {
    pub name: String,
    pub hook: Option<Hook>,
    pub tenant: Option<String>,
    pub config: Option<Value>,
    pub grants: Option<Vec<String>>,
    pub time: Option<u64>,
    pub repeat: Option<u32>,
    #[serde(default)]
    pub fake: Vec<Fake>,
    #[serde(default)]
    pub store: Texts,
    #[serde(default)]
    request: GivenRequest,
    #[serde(default)]
    response: GivenResponse,
    pub expect: Expect,
}

#[derive(Deserialize)]
pub(super) struct Fake {
    pub method: Option<String>,
    pub target: String,
    pub response: GivenResponse,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct GivenRequest {
    method: Option<String>,
    /// With its query, if it has one.
    path: Option<String>,
    headers: Texts,
    body: Option<Value>,
    peer: Option<IpAddr>,
    /// The token itself, or claims to sign.
    token: Option<Value>,
    caller: Option<GivenCaller>,
    required: Vec<String>,
    desired: Vec<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct GivenCaller {
    subject: String,
    /// With one the caller is a user, and without one an external party.
    user_id: Option<String>,
    #[serde(default)]
    permissions: Vec<String>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct GivenResponse {
    status: Option<u16>,
    headers: Texts,
    body: Option<Value>,
}

/// A string stands for itself, and anything else for its JSON.
fn body_text(body: &Option<Value>) -> String {
    match body {
        Some(Value::String(text)) => text.clone(),
        Some(other) => other.to_string(),
        None => String::new(),
    }
}

impl GivenResponse {
    pub fn to_response(&self) -> Response {
        let response = Response::new(self.status.unwrap_or(200)).body(body_text(&self.body));
        self.headers.iter().fold(response, |response, (name, value)| response.header(name, value))
    }
}

impl Case {
    pub fn to_request(&self, harness: &Harness, tenant: &str) -> Result<Request, Error> {
        let given = &self.request;
        let request = Request::new(
            given.method.as_deref().unwrap_or("GET"),
            given.path.as_deref().unwrap_or("/"),
        )
        .body(body_text(&given.body))
        .requires(&given.required)
        .desires(&given.desired)
        .answered_with(self.response.to_response());
        let mut request = given
            .headers
            .iter()
            .fold(request, |request, (name, value)| request.header(name, value));
        if let Some(peer) = given.peer {
            request = request.peer(peer);
        }
        if let Some(GivenCaller { subject, user_id, permissions }) = &given.caller {
            let kind = if user_id.is_some() { CallerKind::User } else { CallerKind::External };
            request = request.caller(Identity {
                user_id: user_id.clone(),
                permissions: permissions.clone(),
                ..Identity::new(kind, subject, tenant)
            });
        }
        Ok(match &given.token {
            Some(Value::String(token)) => request.token(token),
            Some(claims) => request.token(&harness.sign(claims)?),
            None => request,
        })
    }
}
