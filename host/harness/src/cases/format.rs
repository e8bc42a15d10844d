//! The shape of a cases file. `docs/filters/testing.md` describes it.

use std::{collections::BTreeMap, net::IpAddr, time::Duration};

use serde::Deserialize;
use serde_json::Value;

use super::expect::Expect;
use crate::{CallerKind, CallingModule, Error, Harness, Hook, Identity, Limits, Request, Response};

pub(super) type StringMap = BTreeMap<String, String>;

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
    hook: Option<Hook>,
    pub tenant: Option<String>,
    pub config: Option<Value>,
    pub grants: Option<Vec<String>>,
    pub time: Option<u64>,
    repeat: Option<u32>,
    #[serde(default)]
    pub fake: Vec<Fake>,
    #[serde(default)]
    pub store: StringMap,
    #[serde(default)]
    pub secrets: StringMap,
    request: Option<GivenRequest>,
    response: Option<GivenResponse>,
    expect: Option<Expect>,
    #[serde(default, alias = "steps")]
    step: Vec<Step>,
}

/// One step of a case. It adds its fakes, moves the clock, calls the filter, and then checks `expect`.
#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Step {
    pub fake: Vec<Fake>,
    /// How many seconds to move the clock forward.
    pub advance: Option<f64>,
    pub tick: bool,
    pub stop: bool,
    pub hook: Option<Hook>,
    pub request: Option<GivenRequest>,
    pub response: Option<GivenResponse>,
    pub repeat: Option<u32>,
    pub expect: Option<Expect>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Fake {
    method: Option<String>,
    target: String,
    response: GivenResponse,
    #[serde(default)]
    delay_ms: u64,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(super) struct GivenRequest {
    method: Option<String>,
    /// The path, with its query if it has one.
    path: Option<String>,
    headers: StringMap,
    body: Option<Value>,
    peer: Option<IpAddr>,
    /// The token itself, or claims to sign.
    token: Option<Value>,
    caller: Option<GivenCaller>,
    required: Vec<String>,
    desired: Vec<String>,
    /// The id of the module that makes the request.
    made_by: Option<String>,
    route: Option<String>,
    groups: Vec<String>,
    chunk_bytes: Option<usize>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct GivenCaller {
    subject: String,
    /// A caller with a user id is a user, and one without is an external party.
    user_id: Option<String>,
    #[serde(default)]
    permissions: Vec<String>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct GivenResponse {
    status: Option<u16>,
    headers: StringMap,
    body: Option<Value>,
}

/// The text of a body: a string as it is, and any other value as JSON.
fn body_text(body: &Option<Value>) -> String {
    match body {
        Some(Value::String(text)) => text.clone(),
        Some(other) => other.to_string(),
        None => String::new(),
    }
}

impl GivenResponse {
    fn to_response(&self) -> Response {
        let response = Response::new(self.status.unwrap_or(200)).body(body_text(&self.body));
        self.headers.iter().fold(response, |response, (name, value)| response.header(name, value))
    }
}

impl Fake {
    pub fn add_to(&self, harness: &Harness) {
        let response = self.response.to_response().delayed(Duration::from_millis(self.delay_ms));
        harness.fake(self.method.as_deref().unwrap_or("GET"), &self.target, response);
    }
}

impl Case {
    /// Takes the case's steps. A case that lists none is one step, made of the case's own request. If
    /// that names no hook and the filter has only one, it goes to that hook.
    pub fn take_steps(&mut self, hooks: &[Hook]) -> Result<Vec<Step>, Error> {
        let own = Step {
            hook: self.hook,
            request: self.request.take(),
            response: self.response.take(),
            repeat: self.repeat,
            expect: self.expect.take(),
            ..Step::default()
        };
        if self.step.is_empty() {
            let hook = own.hook.or(hooks.first().copied().filter(|_| hooks.len() == 1));
            return Ok(vec![Step { hook, request: Some(own.request.unwrap_or_default()), ..own }]);
        }
        if own.has_request() || own.repeat.is_some() || own.expect.is_some() {
            return Err(Error::Request(
                "a case with steps has its hook, request, response, repeat and expect in those"
                    .into(),
            ));
        }
        Ok(std::mem::take(&mut self.step))
    }
}

impl Step {
    pub fn has_request(&self) -> bool {
        self.hook.is_some() || self.request.is_some() || self.response.is_some()
    }

    pub fn to_request(&self, harness: &Harness) -> Result<Request, Error> {
        let (blank, tenant) = (GivenRequest::default(), &harness.scope.tenant);
        let given = self.request.as_ref().unwrap_or(&blank);
        let request = Request::new(
            given.method.as_deref().unwrap_or("GET"),
            given.path.as_deref().unwrap_or("/"),
        )
        .body(body_text(&given.body))
        .requires(&given.required)
        .desires(&given.desired)
        .groups(&given.groups)
        .in_chunks_of(given.chunk_bytes.unwrap_or(usize::MAX))
        .answered_with(
            self.response.as_ref().map_or(Response::new(200), GivenResponse::to_response),
        );
        let mut request = given
            .headers
            .iter()
            .fold(request, |request, (name, value)| request.header(name, value));
        if let Some(pattern) = &given.route {
            request = request.route(pattern);
        }
        if let Some(id) = &given.made_by {
            let id: oribi_catalog::ModuleId =
                id.parse().map_err(|error| Error::Request(format!("madeBy: {error}")))?;
            let (id, name) = (id.to_string(), id.product().into());
            request = request.made_by(CallingModule {
                id,
                name,
                has_system_user: false,
                is_timer: false,
            });
        }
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
