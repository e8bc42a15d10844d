//! Takes the holder of the admin token straight to the admin API. No filter runs, so that a broken
//! one can always be removed.

use oribi_http::Reply;

use super::switch::{Entry, Switching};
use crate::{
    pipeline::{
        context::{RequestContext, Source},
        local,
    },
    protocol::{AuthResult, Refusal},
    snapshot::{Backend, LocalModule, ModuleStep, Tenant},
    telemetry::observer::Event,
};

/// The admin API's handler, if the request is for one and has the admin token.
pub fn admin_route(request: &RequestContext, entry: &Entry) -> Option<Box<ModuleStep>> {
    if !request.meta.has_admin_token || matches!(entry.switching, Switching::To(_)) {
        return None;
    }
    let exchange = &request.exchange;
    let handler = entry.tenant.router.handler(exchange.method.as_str(), &exchange.path)?;
    (handler.backend == Backend::AdminApi).then(|| handler.into())
}

pub async fn call(
    request: &mut RequestContext,
    tenant: &Tenant,
    handler: &ModuleStep,
    admin_api: Option<&dyn LocalModule>,
) -> Result<Reply, Refusal> {
    request.exchange.module = Some(handler.module().clone());
    if request.source == Source::DryRun {
        request.reporter.report(Event::HandlerReached);
        return Ok(Reply::default());
    }
    local::call(request, tenant, handler, &AuthResult::default(), admin_api).await
}
