//! Handles the requests that bypass a tenant's routes and filters: an install call from Eureka's
//! manager, a module's request for the list of its tenants, and a request to one of Eureka's managers.

use oribi_catalog::{RouteError, SUPERTENANT};
use oribi_http::Reply;

use super::{admit, module_call, respond};
use crate::{
    pipeline::{
        context::{ListenerRole, RequestContext, Source},
        forward, local,
    },
    protocol::{AuthResult, Hop, Refusal, eureka},
    snapshot::{LocalModule, ModuleStep, Snapshot},
    telemetry::observer::Event,
};

/// A cheap check of whether [`answer`] could handle the request.
pub fn is_possible(request: &RequestContext) -> bool {
    request.listener == ListenerRole::Install
        || request.calling_module.is_some()
        || request.snapshot.managers.is_some()
}

pub async fn answer(
    request: &mut RequestContext,
    snapshot: &Snapshot,
    local: Option<&dyn LocalModule>,
) -> Result<Option<Reply>, Refusal> {
    if request.listener == ListenerRole::Install {
        let tenant = request.meta.named_tenant.take().filter(|_| !request.meta.has_tenant_in_url);
        let (installs, (tenant, _)) = local.zip(tenant).ok_or(RouteError::NotFound)?;
        return local::call_for_install(request, &tenant, installs).await.map(Some);
    }
    if let Some(answer) =
        request.calling_module.as_ref().and_then(|it| module_call::list_tenants(request, it))
    {
        return answer.map(Some);
    }
    match manager_for(request, snapshot) {
        Some(step) => call_manager(request, snapshot, &step).await.map(Some),
        None => Ok(None),
    }
}

/// The manager's route that matches the request. A route of the tenant's own takes precedence.
fn manager_for(request: &RequestContext, snapshot: &Snapshot) -> Option<ModuleStep> {
    let (exchange, method) = (&request.exchange, request.exchange.method.as_str());
    let step = snapshot.managers.as_ref()?.handler(method, &exchange.path)?;
    let tenant =
        snapshot.tenant(&exchange.tenant).filter(|it| it.is_eureka || *it.id == *SUPERTENANT)?;
    let is_tenants = tenant.routes().handler(method, &exchange.path, None).is_some();
    // A manager must not be able to read the path as one that it has not declared.
    let is_plain = oribi_http::target::lenient_reading(&exchange.path).is_none();
    (!is_tenants && is_plain && request.source != Source::Subrequest).then_some(step)
}

/// The managers check their callers themselves.
async fn call_manager(
    request: &mut RequestContext,
    snapshot: &Snapshot,
    step: &ModuleStep,
) -> Result<Reply, Refusal> {
    let tenant = snapshot.tenant(&request.exchange.tenant).ok_or(RouteError::NotFound)?;
    admit::as_anonymous(request, tenant)?;
    request.route_to(step);
    if request.meta.has_different_tokens {
        return Err(Refusal::DifferentTokens);
    }
    if request.source == Source::DryRun {
        request.reporter.report(Event::HandlerReached);
        return Ok(Reply::default());
    }
    eureka::sanitize_request(&mut request.exchange, &mut request.meta);
    let (auth, body) = (&AuthResult::default(), request.exchange.body.take_for_forwarding());
    let hop = Hop { tenant, step, needs: None, auth, responder: None };
    request.exchange.response = forward::send(request, &hop, Some(body)).await?;
    Ok(respond::take_response(request, auth))
}
