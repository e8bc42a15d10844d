//! `/_/explain`: runs a made-up request through the real pipeline as a dry run, and reports each
//! decision.

mod permissions;
mod question;

use std::sync::Arc;

use http::{HeaderValue, StatusCode, header::CONTENT_TYPE};
use oribi_http::{Reply, credentials};
use oribi_sandbox::{MASK, find_secret};
use serde_json::Value;

pub use self::question::{ExplainRequest, InvalidExplainRequest};
use crate::{
    pipeline::{self, DryRun, Parent},
    protocol::service::PROBLEM_TYPE,
    snapshot::LocalRequest,
    telemetry::explanation::{Caller, Explanation, Recorder},
};

const MAX_MESSAGE_BYTES: usize = 2000;
/// How every JWT starts.
const TOKEN_START: &str = "eyJ";

/// Explains the request that `question` describes. `request` is the admin request that asked.
pub async fn explain(
    request: &LocalRequest,
    question: ExplainRequest,
) -> Result<Explanation, InvalidExplainRequest> {
    let parent = Parent { is_dry_run: true, ..Parent::of(request) };
    let (message, recorder) = (question.into_request(parent).await?, Arc::new(Recorder::default()));
    let (target, mut headers) = (message.uri().clone(), message.headers().clone());
    let end =
        pipeline::dry_run(request.snapshot.clone(), message, request.peer, recorder.clone()).await;
    let mut explanation = recorder.take();
    // After a switch, the request has been in two tenants.
    if let Some(first) = explanation.tenant.as_ref().and_then(|it| request.snapshot.tenant(&it.id))
    {
        credentials::mark(&mut headers, &first.credential_headers);
    }
    if let Some(last) = request.snapshot.tenant(&end.exchange.tenant) {
        explanation.details =
            last.details_of(target.query(), headers, end.exchange.route.as_deref());
    }
    add_outcome(&mut explanation, end).await;
    match request.snapshot.tenant(&explanation.outcome.tenant) {
        Some(tenant) if tenant.is_eureka && !explanation.permissions.is_empty() => {
            explanation.notes.push(
                "Keycloak decides by the route's pattern and method, and not by these names."
                    .into(),
            );
        }
        _ => permissions::add_permission_sets(parent, &mut explanation).await,
    }
    Ok(explanation)
}

async fn add_outcome(
    explanation: &mut Explanation,
    DryRun { exchange, mut reply, http_user_id }: DryRun,
) {
    let outcome = &mut explanation.outcome;
    (outcome.tenant, outcome.path) = (exchange.tenant.to_string(), exchange.path);
    if !outcome.reaches_handler {
        outcome.status = Some(reply.status.as_u16());
        // Only an error's body is shown, since a filter's other responses may hold tokens that it
        // minted. An error may quote a token too, so tokens are masked.
        let body = reply.body.read(MAX_MESSAGE_BYTES).await.ok();
        outcome.message = body
            .filter(|_| reply.status >= StatusCode::BAD_REQUEST)
            .map(|body| without_tokens(&message_in(&reply, &body), exchange.token.as_ref()));
    }
    explanation.caller = match exchange.caller.map(Arc::unwrap_or_clone) {
        Some(caller) => Some(Caller {
            subject: Some(caller.subject).filter(|subject| !subject.is_empty()),
            user_id: caller.user_id,
            carries: [caller.permissions, caller.module_permissions].concat(),
        }),
        None => http_user_id.map(|id| Caller { user_id: Some(id), ..Caller::default() }),
    };
}

/// The message of a refusal. For a problem document or a Eureka error, it is taken out of the JSON.
fn message_in(refusal: &Reply, body: &[u8]) -> String {
    let is_problem = refusal.headers.get(CONTENT_TYPE).is_some_and(|it| it == PROBLEM_TYPE);
    let json = serde_json::from_slice::<Value>(body).unwrap_or_default();
    let detail = json
        .pointer(if is_problem { "/detail" } else { "/errors/0/message" })
        .and_then(Value::as_str);
    detail.map_or_else(|| String::from_utf8_lossy(body).into(), Into::into)
}

fn without_tokens(text: &str, own: Option<&HeaderValue>) -> String {
    let own = own.and_then(|token| token.to_str().ok());
    let is_token = |word: &str| {
        word.contains(TOKEN_START) || own.is_some_and(|own| find_secret(word, own).next().is_some())
    };
    let words = text.split(' ').map(|word| if is_token(word) { MASK } else { word });
    words.collect::<Vec<_>>().join(" ")
}
