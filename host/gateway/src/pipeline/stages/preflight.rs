//! Answers a CORS preflight. No filter runs on one.

use http::{
    Method,
    header::{ACCESS_CONTROL_REQUEST_METHOD, ORIGIN},
};
use oribi_http::{Payload, Reply, credentials};

use super::{admit, respond};
use crate::{
    pipeline::{
        context::{RequestContext, Source},
        forward,
    },
    protocol::{AuthResult, Hop, Refusal, okapi},
    snapshot::{Backend, ModuleStep, Snapshot, Tenant},
    telemetry::observer::Event,
};

/// The method that a preflight asks about, if the request is one.
pub fn method_asked_about(request: &RequestContext) -> Option<String> {
    let exchange = &request.exchange;
    let is_preflight = exchange.method == Method::OPTIONS
        && request.source != Source::Subrequest
        && exchange.headers.contains_key(ORIGIN);
    let method = is_preflight.then(|| exchange.headers.get(ACCESS_CONTROL_REQUEST_METHOD))??;
    method.to_str().ok().map(Into::into)
}

pub async fn answer(
    request: &mut RequestContext,
    snapshot: &Snapshot,
    method: &str,
) -> Result<Reply, Refusal> {
    let Some((tenant, step)) = delegate(request, snapshot, method) else {
        return Ok(okapi::answer_preflight());
    };
    admit::as_stranger(request, tenant)?;
    request.has_own_cors = true;
    if request.source == Source::DryRun {
        request.reporter.report(Event::HandlerReached);
        return Ok(Reply::default());
    }
    // No auth filter checks a preflight, so it must not carry a token.
    request.exchange.token = None;
    credentials::mark(&mut request.exchange.headers, &tenant.credential_headers);
    let auth = &AuthResult::default();
    let hop = Hop { tenant, step: &step, needs: None, auth, responder: None };
    let reply = forward::send(request, &hop, None).await?;
    request.exchange.response = Reply { body: Payload::default(), ..reply };
    Ok(respond::take_response(request, auth))
}

/// The handler that answers its own preflights, if the request is for one.
fn delegate<'a>(
    request: &RequestContext,
    snapshot: &'a Snapshot,
    method: &str,
) -> Option<(&'a Tenant, ModuleStep)> {
    let (id, _) = request.meta.named_tenant.as_ref().filter(|_| request.meta.has_tenant_in_url)?;
    let tenant = snapshot.tenant(id)?;
    let step = tenant.router.handler(method, &request.exchange.path)?;
    (step.entry().delegate_cors && step.backend == Backend::Http).then_some((tenant, step))
}
