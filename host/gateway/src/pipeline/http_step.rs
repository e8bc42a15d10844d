//! Calls one HTTP filter or handler, in the way that its routing type says.

use std::mem;

use oribi_catalog::ProxyType;
use oribi_http::{Payload, Reply, tee};
use oribi_sandbox::Exchange;

use super::{context::RequestContext, forward, progress::Progress, stages::route::Route};
use crate::{
    protocol::{Hop, Refusal, Responder, okapi::http_filters},
    snapshot::ModuleStep,
};

pub(super) async fn call(
    request: &mut RequestContext,
    route: &Route<'_>,
    step: &ModuleStep,
    progress: &mut Progress,
) -> Result<(), Refusal> {
    let (proxy_type, responder) = (step.entry().proxy_type(), progress.responder);
    let hop = Hop {
        tenant: route.tenant,
        step,
        needs: Some(&route.plan.needs),
        auth: &progress.auth,
        responder,
    };
    let body = body_in_flight(&mut request.exchange, responder);
    let body = match proxy_type {
        ProxyType::Headers => None,
        ProxyType::RequestLog => {
            send_copy(request, &hop)?;
            if step.is_handler() {
                let body = body_in_flight(&mut request.exchange, responder).take_for_forwarding();
                progress.answer(
                    &mut request.exchange,
                    Reply { body, ..Reply::default() },
                    Responder::Handler,
                );
            }
            return Ok(());
        }
        ProxyType::RequestOnly | ProxyType::RequestResponseBuffered => {
            Box::pin(body.read(request.snapshot.settings.max_buffered_bytes)).await?;
            Some(body.take_for_forwarding())
        }
        _ => Some(body.take_for_forwarding()),
    };
    let reply = forward::send(request, &hop, body).await?;
    take_reply(request, step, reply, progress)
}

/// The body that the next step gets: the request's until a handler has answered, and then the
/// response's.
fn body_in_flight(exchange: &mut Exchange, responder: Option<Responder>) -> &mut Payload {
    match responder {
        Some(Responder::Handler) => &mut exchange.response.body,
        _ => &mut exchange.body,
    }
}

/// A module of the type `request-log` gets a copy of the body as it passes.
fn send_copy(request: &mut RequestContext, hop: &Hop) -> Result<(), Refusal> {
    let module = hop.step.module();
    let instance = request.snapshot.instance_of(module).cloned();
    let instance = instance.ok_or_else(|| Refusal::NoInstance(module.clone()))?;
    let copy = tee::split(body_in_flight(&mut request.exchange, hop.responder));
    forward::send_in_background(request, hop, instance, copy)
}

fn take_reply(
    request: &mut RequestContext,
    step: &ModuleStep,
    mut reply: Reply,
    progress: &mut Progress,
) -> Result<(), Refusal> {
    let (exchange, is_ok) = (&mut *request.exchange, reply.status.is_success());
    let gives_body =
        !matches!(step.entry().proxy_type(), ProxyType::Headers | ProxyType::RequestOnly);
    if step.is_auth_filter() {
        let auth = &mut progress.auth;
        http_filters::read_auth_reply(step.module(), &reply.headers, auth)?;
        (auth.is_granted, auth.is_granted_over_http) = (is_ok, is_ok);
        request.http_user_id =
            auth.user_id.as_ref().and_then(|id| id.to_str().ok()).map(Into::into);
    }
    progress.is_stopped = gives_body && http_filters::asks_to_stop(&reply.headers);
    http_filters::pass_headers_on(&reply.headers, gives_body, &mut exchange.headers);

    let is_refusal = !is_ok && (!step.is_pre_or_post_filter() || step.may_veto);
    if step.is_handler() {
        if !gives_body && is_ok {
            let passing = body_in_flight(exchange, progress.responder).take_for_forwarding();
            mem::replace(&mut reply.body, passing).discard();
        }
        progress.answer(exchange, reply, Responder::Handler);
    } else if matches!(progress.responder, Some(Responder::Auth | Responder::Filter)) {
        // The first refusal stands.
        if gives_body {
            exchange.body = reply.body;
        }
    } else if is_refusal || (progress.is_stopped && progress.responder.is_none()) {
        let is_by_auth = step.is_auth_filter() && !is_ok;
        if is_by_auth {
            reply = request.protocol.reword_auth_refusal(exchange, reply);
        }
        progress.answer(
            exchange,
            reply,
            if is_by_auth { Responder::Auth } else { Responder::Filter },
        );
    } else if gives_body {
        *body_in_flight(exchange, progress.responder) = reply.body;
    } else {
        reply.body.discard();
    }
    Ok(())
}
