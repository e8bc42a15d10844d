//! Runs a request through the pipeline for `/_/explain`, up to its handler and with no effect.

use std::{mem, net::IpAddr, sync::Arc, time::Duration};

use http::{HeaderValue, Request, StatusCode};
use oribi_catalog::Link;
use oribi_http::{Payload, Reply};
use oribi_sandbox::{MASK, Remark};
use percent_encoding::{AsciiSet, utf8_percent_encode};
use serde_json::{Value, json};

use super::{
    Visit, accept,
    run::{Progress, Run},
};
use crate::{
    LocalModule, LocalRequest, Snapshot,
    explanation::{Caller, Explanation, Question},
    headers,
    nested::Cause,
};

const TOKEN_SECONDS: u64 = 30;
const MAX_MESSAGE_BYTES: usize = 2000;
/// How every JWT starts.
const TOKEN_START: &str = "eyJ";
/// What people type in a CQL query, and a client or the listener would encode.
const UNFIT_FOR_TARGET: &AsciiSet =
    &AsciiSet::EMPTY.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`');

#[derive(Debug, thiserror::Error)]
pub enum BadQuestion {
    #[error("method, path, token or headers: {0}")]
    NoRequest(#[from] http::Error),
    #[error("user: give a tenant with it, and no token")]
    UserAlone,
    #[error("headers: more than {}", accept::MAX_HEADER_LINES)]
    TooManyHeaders,
    #[error("user: the tenant has no such user, or no module that serves /users")]
    NoSuchUser,
}

impl LocalRequest {
    /// `admin` is never called: the pipeline only needs to know that there is one.
    pub async fn rehearse(
        &self,
        question: Question,
        admin: &dyn LocalModule,
    ) -> Result<Explanation, BadQuestion> {
        let explanation = Arc::default();
        let snapshot = Arc::new(Snapshot {
            rehearsal: Some(Arc::clone(&explanation)),
            ..(*self.snapshot).clone()
        });
        let request = snapshot.request_for(self.cause(), question).await?;
        Box::pin(rehearse(snapshot.clone(), request, self.peer, admin)).await;
        let mut explanation = mem::take(&mut *explanation.lock());
        snapshot.trace_permissions(self.cause(), &mut explanation).await;
        Ok(explanation)
    }
}

async fn rehearse(
    snapshot: Arc<Snapshot>,
    request: Request<Payload>,
    peer: IpAddr,
    admin: &dyn LocalModule,
) {
    let (exchange, accepted) = accept::accept(request, peer, &snapshot);
    let mut visit = Visit::nested(snapshot.clone(), exchange);
    let outcome = match accepted {
        Ok(arrival) => visit.handle(arrival, admin).await,
        Err(refusal) => Err(refusal),
    };
    let mut reply = outcome.unwrap_or_else(Reply::from);
    // A filter's other answers may hold what it has minted, and even a refusal may quote a token.
    let body = reply
        .body
        .read(MAX_MESSAGE_BYTES)
        .await
        .ok()
        .filter(|_| reply.status >= StatusCode::BAD_REQUEST);
    let (exchange, user_id) = (&visit.exchange, visit.user_id.clone());
    let message =
        body.map(|body| without_tokens(&String::from_utf8_lossy(&body), exchange.token.as_ref()));
    snapshot.explain_with(exchange, |explanation| {
        let outcome = &mut explanation.outcome;
        (outcome.tenant, outcome.path) = (exchange.tenant.to_string(), exchange.path.clone());
        if !outcome.reaches_handler {
            (outcome.status, outcome.message) = (Some(reply.status.as_u16()), message);
        }
        explanation.caller = match exchange.caller.clone() {
            Some(caller) => Some(Caller {
                subject: Some(caller.subject).filter(|subject| !subject.is_empty()),
                user_id: caller.user_id,
                carries: [caller.permissions, caller.module_permissions].concat(),
            }),
            None => user_id.map(|id| Caller { user_id: Some(id), ..Caller::default() }),
        };
    });
}

fn without_tokens(text: &str, own: Option<&HeaderValue>) -> String {
    let own = own.and_then(|token| token.to_str().ok());
    let is_token =
        |word: &str| word.contains(TOKEN_START) || own.is_some_and(|own| word.contains(own));
    text.split(' ')
        .map(|word| if is_token(word) { MASK } else { word })
        .collect::<Vec<_>>()
        .join(" ")
}

impl Snapshot {
    async fn request_for(
        self: &Arc<Self>,
        cause: Cause<'_>,
        question: Question,
    ) -> Result<Request<Payload>, BadQuestion> {
        let Question { tenant, method, path, token, user, headers } = question;
        let token = match (user, &tenant, token) {
            (None, _, token) => token,
            (Some(user), Some(tenant), None) => {
                Some(self.token_of(cause, tenant, &user).await.ok_or(BadQuestion::NoSuchUser)?)
            }
            _ => return Err(BadQuestion::UserAlone),
        };
        if headers.len() > accept::MAX_HEADER_LINES {
            return Err(BadQuestion::TooManyHeaders);
        }
        let has_host = headers.keys().any(|name| name.eq_ignore_ascii_case("host"));
        let ours = [
            (headers::TENANT, tenant),
            (headers::TOKEN, token),
            (http::header::HOST, (!has_host).then(|| "localhost".into())),
        ];
        let ours = ours.into_iter().filter_map(|(name, value)| Some((name.to_string(), value?)));
        let request = Request::builder()
            .method(method.as_deref().unwrap_or("GET"))
            .uri(utf8_percent_encode(&path, UNFIT_FOR_TARGET).to_string());
        let lines = headers.into_iter().chain(ours);
        Ok(lines
            .fold(request, |request, (name, value)| request.header(name, value))
            .body(Payload::default())?)
    }

    /// A token such as a login would give. It never leaves the pipeline.
    async fn token_of(
        self: &Arc<Self>,
        cause: Cause<'_>,
        tenant: &str,
        user: &str,
    ) -> Option<String> {
        let literal: String = user
            .chars()
            .flat_map(|c| "\\\"*?^".contains(c).then_some('\\').into_iter().chain([c]))
            .collect();
        let is_id =
            user.len() == 36 && user.bytes().all(|byte| byte.is_ascii_hexdigit() || byte == b'-');
        let query = format!("{}==\"{literal}\"", if is_id { "id" } else { "username" });
        let target = format!(
            "/users?query={}",
            form_urlencoded::byte_serialize(query.as_bytes()).collect::<String>()
        );
        let permissions =
            ["users.collection.get", "users.basic-read.execute", "users.restricted-read.execute"];
        let found =
            self.look_up(cause, self.tenants.get(tenant)?, &target, &permissions).await.ok()??;
        let (account, now) = (found["users"].get(0)?, self.services.clock.now_ms() / 1000);
        let subject: &Value = account.get("username").unwrap_or(&account["id"]);
        let claims = json!({ "type": "access", "sub": subject, "user_id": account["id"], "tenant": tenant, "iat": now, "exp": now + TOKEN_SECONDS });
        Some(self.services.keys.sign(&claims.to_string()))
    }
}

impl Run<'_> {
    pub fn is_explaining(&self) -> bool {
        self.visit.snapshot.is_explaining(&self.visit.exchange)
    }

    pub fn explain_with(&self, write: impl FnOnce(&mut Explanation)) {
        self.visit.snapshot.explain_with(&self.visit.exchange, write);
    }

    pub fn remark_on(&self, link: &Link, decision: impl ToString, time: Option<Duration>) {
        self.explain_with(|explanation| {
            let hook = link.route.entry.phase.map_or("pre", |phase| phase.as_str());
            let (filter, tenant) = (link.route.module.clone(), self.tenant.id.to_string());
            explanation
                .filters
                .push(Remark { filter, tenant, hook, decision: decision.to_string(), time }.into());
        });
    }

    /// Stands in for a call that could have an effect.
    pub fn pretend_to_call(&mut self, link: &Link) {
        if link.route.is_handler() {
            self.explain_with(|explanation| explanation.outcome.reaches_handler = true);
            self.settle(Reply::default(), Progress::Handled);
        } else {
            self.remark_on(link, "not called", None);
        }
    }
}
