//! `/_/explain`: runs a made-up request through the real pipeline as a dry run, and tells what it met.

mod permissions;
mod question;

use std::sync::Arc;

use http::{HeaderValue, StatusCode};
use oribi_sandbox::MASK;

pub use self::question::{BadQuestion, Question};
use crate::{
    pipeline::{self, DryRun, Parent},
    snapshot::LocalRequest,
    telemetry::explanation::{Caller, Explanation, Recorder},
};

const MAX_MESSAGE_BYTES: usize = 2000;
/// How every JWT starts.
const TOKEN_START: &str = "eyJ";

/// Answers the question that an admin request asks.
pub async fn explain(
    request: &LocalRequest,
    question: Question,
) -> Result<Explanation, BadQuestion> {
    let parent = Parent { is_dry_run: true, ..Parent::of(request) };
    let (message, recorder) = (question.into_request(parent).await?, Arc::new(Recorder::default()));
    let end =
        pipeline::dry_run(request.snapshot.clone(), message, request.peer, recorder.clone()).await;
    let mut explanation = recorder.take();
    add_outcome(&mut explanation, end).await;
    permissions::add_permission_sets(parent, &mut explanation).await;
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
        // A filter's other answers may hold what it has minted, and even a refusal may quote a token.
        let body = reply.body.read(MAX_MESSAGE_BYTES).await.ok();
        outcome.message = body
            .filter(|_| reply.status >= StatusCode::BAD_REQUEST)
            .map(|body| without_tokens(&String::from_utf8_lossy(&body), exchange.token.as_ref()));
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

fn without_tokens(text: &str, own: Option<&HeaderValue>) -> String {
    let own = own.and_then(|token| token.to_str().ok());
    let is_token =
        |word: &str| word.contains(TOKEN_START) || own.is_some_and(|own| word.contains(own));
    let words = text.split(' ').map(|word| if is_token(word) { MASK } else { word });
    words.collect::<Vec<_>>().join(" ")
}
