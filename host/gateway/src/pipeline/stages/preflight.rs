//! Answers a CORS preflight, unless it is a service's to answer.

use http::{
    Method,
    header::{ACCESS_CONTROL_REQUEST_METHOD, ORIGIN},
};
use oribi_http::{Payload, Reply, credentials};

use super::{admit, respond, route, tenant};
use crate::{
    pipeline::{
        context::{RequestContext, Source},
        forward,
    },
    protocol::{AuthResult, Hop, Refusal, eureka, okapi, service},
    snapshot::{Backend, ModuleStep, Snapshot, Tenant},
    telemetry::observer::Event,
};

pub enum Preflight<'a> {
    Answered(Reply),
    /// It is for a service of this tenant that has no `cors`, and goes on as any other request does.
    PassedOn(&'a Tenant),
}

/// The method that a preflight asks about, if the request is one.
pub fn requested_method(request: &RequestContext) -> Option<String> {
    let exchange = &request.exchange;
    let is_preflight = exchange.method == Method::OPTIONS
        && request.source != Source::Subrequest
        && request.calling_module.is_none()
        && exchange.headers.contains_key(ORIGIN);
    let method = is_preflight.then(|| exchange.headers.get(ACCESS_CONTROL_REQUEST_METHOD))??;
    method.to_str().ok().map(Into::into)
}

/// Answers a preflight, or passes it on to a service. Only `identify` filters run on one that is
/// answered here.
pub async fn answer<'a>(
    request: &mut RequestContext,
    snapshot: &'a Snapshot,
    method: &str,
) -> Result<Preflight<'a>, Refusal> {
    if let Some((tenant, step)) = delegate(request, snapshot, method) {
        return ask_module(request, tenant, &step).await.map(Preflight::Answered);
    }
    // A preflight has none of the headers in which FOLIO's clients name their tenant.
    if snapshot.has_services
        && let Ok(tenant) = tenant::resolve(request, snapshot).await
        && let Some(step) = route::service_for_preflight(request, tenant, method)
    {
        let Some(cors) = service::cors::of(&step.link.route) else {
            return Ok(Preflight::PassedOn(tenant));
        };
        request.route_to(&step);
        return service::cors::answer_preflight(cors, &request.exchange.headers)
            .map(Preflight::Answered);
    }
    // The preflight does not name its tenant, so Eureka's rules apply, which are the stricter ones.
    if snapshot.settings.follows_eureka {
        request.protocol = &eureka::Eureka;
        return Ok(Preflight::Answered(eureka::answer_preflight(&request.exchange.headers)));
    }
    Ok(Preflight::Answered(okapi::answer_preflight()))
}

async fn ask_module(
    request: &mut RequestContext,
    tenant: &Tenant,
    step: &ModuleStep,
) -> Result<Reply, Refusal> {
    admit::as_anonymous(request, tenant)?;
    request.has_own_cors = true;
    if request.source == Source::DryRun {
        request.reporter.report(Event::HandlerReached);
        return Ok(Reply::default());
    }
    // No auth filter checks a preflight, so it must not carry a token.
    request.exchange.token = None;
    credentials::mark(&mut request.exchange.headers, &tenant.credential_headers);
    let auth = &AuthResult::default();
    let hop = Hop { tenant, step, needs: None, auth, responder: None };
    let reply = forward::send(request, &hop, None).await?;
    request.exchange.response = Reply { body: Payload::default(), ..reply };
    Ok(respond::take_response(request, auth))
}

/// The module's handler that answers its own preflights, if the request is for one.
fn delegate<'a>(
    request: &RequestContext,
    snapshot: &'a Snapshot,
    method: &str,
) -> Option<(&'a Tenant, ModuleStep)> {
    let (id, _) = request.meta.named_tenant.as_ref().filter(|_| request.meta.has_tenant_in_url)?;
    let tenant = snapshot.tenant(id)?;
    let step = tenant.router.handler(method, &request.exchange.path)?;
    (step.entry().delegate_cors && step.backend == Backend::Http && !tenant.is_eureka)
        .then_some((tenant, step))
}
