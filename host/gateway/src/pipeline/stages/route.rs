//! Finds the plan for a request in its tenant.

use std::sync::Arc;

use oribi_catalog::RouteError;
use oribi_http::target::lenient_reading;

use super::switch::{Entry, Switching};
use crate::{
    pipeline::context::RequestContext,
    protocol::Refusal,
    snapshot::{Backend, Binding, ModuleStep, Plan, Tenant},
    telemetry::observer::Event,
};

pub struct Route<'a> {
    pub tenant: &'a Tenant,
    pub plan: Arc<Plan>,
    /// The path as a lenient server would read it, if that differs from the path as sent.
    lenient_path: Option<String>,
}

impl Route<'_> {
    /// Whether a Wasm `pre` or `post` filter runs on the path, however a server may read that.
    pub fn is_covered_by(&self, binding: &Binding, path: &str) -> bool {
        binding.covers(path) || self.lenient_path.as_ref().is_some_and(|path| binding.covers(path))
    }
}

/// The inner error says why this tenant has no route. It counts only if the request does not switch,
/// since the other tenant may have a route that this one lacks.
pub fn find<'a>(
    request: &mut RequestContext,
    entry: &Entry<'a>,
) -> Result<Result<Route<'a>, Refusal>, Refusal> {
    match entry.switching {
        Switching::Never => find_in(request, entry.tenant).map(Ok),
        Switching::IfProposed => Ok(find_in(request, entry.tenant)),
        Switching::To(_) => Ok(Err(RouteError::NotFound.into())),
    }
}

fn find_in<'a>(request: &mut RequestContext, tenant: &'a Tenant) -> Result<Route<'a>, Refusal> {
    request.reporter.report(Event::Routing);
    let (snapshot, exchange) = (&request.snapshot, &mut *request.exchange);
    // Another tenant may have the same backend, and not the filter that guards this path.
    if snapshot.tenant_in_path(&exchange.path).is_some_and(|named| named.id != tenant.id) {
        return Err(Refusal::TenantInPathDiffers);
    }
    let (method, module_id) = (exchange.method.as_str(), request.meta.module_id.as_deref());
    let plan = tenant.router.plan(method, &exchange.path, module_id)?;

    // The path is forwarded as it came, so no backend may read it as a route that was not checked.
    let lenient_path = lenient_reading(&exchange.path);
    let other =
        lenient_path.as_ref().and_then(|path| tenant.router.plan(method, path, module_id).ok());
    let is_checked = |other: &ModuleStep| {
        plan.modules.iter().any(|own| Arc::ptr_eq(&own.link.route, &other.link.route))
    };
    if other.is_some_and(|other| !other.modules.iter().all(is_checked)) {
        return Err(Refusal::AmbiguousPath);
    }

    let handler = plan.handler().ok_or(RouteError::NotFound)?;
    exchange.module = Some(handler.module().clone());
    request.has_own_cors = request.meta.has_tenant_in_url && handler.entry().delegate_cors;
    request.reporter.report(Event::Routed(&handler.link.route));
    // Auth's own look-ups go on, and the admin API has its own rules.
    let is_for_auth = exchange.call_chain.as_ref().is_some_and(|chain| chain.is_for_auth);
    for step in plan.modules.iter().filter(|step| step.is_handler()) {
        if let Some(awaited) = tenant.awaited_by(step.module())
            && !is_for_auth
            && step.backend != Backend::AdminApi
        {
            let awaited = Vec::from_iter(awaited.iter().cloned()).join(" and ");
            return Err(Refusal::Withheld { module: step.module().clone(), awaited });
        }
    }
    match snapshot.missing_instance(&plan) {
        Some(module) if is_for_auth => Err(Refusal::NoInstanceForAuth(module.clone())),
        Some(module) => Err(Refusal::NoInstance(module.clone())),
        None => Ok(Route { tenant, plan, lenient_path }),
    }
}
