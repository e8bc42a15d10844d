//! Finds the plan for a request in its tenant, and with it the protocol.

use std::sync::Arc;

use oribi_catalog::{RouteError, lenient_readings};
use oribi_http::target::{lenient_reading, without_parameters};

use super::{
    eureka_route,
    switch::{Entry, Switching},
};
use crate::{
    pipeline::{context::RequestContext, reachability},
    protocol::{Refusal, eureka, service},
    snapshot::{Backend, Binding, ModuleStep, Plan, Step, Tenant},
    telemetry::observer::Event,
};

pub struct Route<'a> {
    pub tenant: &'a Tenant,
    pub plan: Arc<Plan>,
    /// The path as lenient servers would read it, where that differs from the path as sent.
    other_readings: Vec<String>,
}

impl Route<'_> {
    /// Whether a Wasm `pre` or `post` filter runs on the path, however a server may read that.
    pub fn is_covered_by(&self, binding: &Binding, path: &str) -> bool {
        binding.covers(path) || self.other_readings.iter().any(|it| binding.covers(it))
    }
}

/// Finds the request's route. The outer error ends the request. The inner error says why this tenant
/// has no route, and counts only if the request does not switch to another tenant, which may have one.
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

/// The service that would get the request that a preflight asks about, or else the preflight itself.
pub fn service_for_preflight(
    request: &RequestContext,
    tenant: &Tenant,
    method: &str,
) -> Option<ModuleStep> {
    let handler = |method| tenant.router.handler(method, &request.exchange.path);
    let step = handler(method).or_else(|| handler("OPTIONS"))?;
    (step.backend == Backend::Service && reachability::is_allowed(request, tenant, &step))
        .then_some(step)
}

fn find_in<'a>(request: &mut RequestContext, tenant: &'a Tenant) -> Result<Route<'a>, Refusal> {
    request.reporter.report(Event::Routing);
    let exchange = &request.exchange;
    // Another tenant may have the same backend, and not the filter that guards this path.
    if request.snapshot.tenant_in_path(&exchange.path).is_some_and(|named| named.id != tenant.id) {
        return Err(Refusal::TenantInPathDiffers);
    }
    let (method, router) = (exchange.method.as_str(), eureka_route::router_for(request, tenant));
    let module_id = match tenant.is_eureka {
        true => eureka_route::effective_module_id(request, router),
        false => request.meta.module_id.as_deref(),
    };
    let find = |path: &str| match &request.meta.module_hint {
        Some(hint) => eureka_route::plan_for_hint(router, hint, method, path),
        None => router.plan(method, path, module_id).map(|plan| (plan, false)),
    };
    let (plan, is_timer) = find(&exchange.path).map_err(|error| match error {
        RouteError::MethodNotAllowed(_) if !reachability::has_services(request) => {
            RouteError::NotFound
        }
        other => other,
    })?;
    let handler =
        plan.handler().filter(|handler| reachability::is_allowed(request, tenant, handler));
    let handler = handler.ok_or(RouteError::NotFound)?;
    let is_service = handler.backend == Backend::Service;
    if !is_service && request.meta.has_different_tokens {
        return Err(Refusal::DifferentTokens);
    }

    // The path is forwarded unchanged, so no backend may be able to read it as a route that was not
    // checked. Services have paths of every kind, so for them an ambiguous path is not refused: it
    // requires the permissions of every route that it could mean.
    let mut other_readings = Vec::from_iter(lenient_reading(&exchange.path));
    if !is_service {
        other_readings.extend(without_parameters(&exchange.path));
    }
    let mut others = other_readings.iter().filter_map(|path| Some(find(path).ok()?.0));
    let is_checked = |other: &ModuleStep| {
        (other.is_handler() && (is_service || other.backend == Backend::Service))
            || plan.modules.iter().any(|own| Arc::ptr_eq(&own.link.route, &other.link.route))
    };
    if others.any(|other| !other.modules.iter().all(is_checked)) {
        return Err(Refusal::AmbiguousPath);
    }

    request.route_to(handler);
    request.exchange.calling_module.iter_mut().for_each(|module| module.is_timer = is_timer);
    if handler.is_eureka && !is_service {
        eureka::check_for_module(&request.exchange, &request.meta)?;
    }
    check_backends(request, tenant, &plan)?;
    let mut route = Route { tenant, plan, other_readings };
    if is_service {
        prepare_for_service(request, &mut route)?;
    }
    request.exchange.route = (!tenant.bindings.is_empty()).then(|| route.plan.route_info.clone());
    Ok(route)
}

fn check_backends(request: &RequestContext, tenant: &Tenant, plan: &Plan) -> Result<(), Refusal> {
    // Auth's own look-ups go on, and the admin API has its own rules.
    let is_for_auth = request.exchange.is_for_auth();
    for step in plan.modules.iter().filter(|step| step.is_handler()) {
        if let Some(awaited) = tenant.awaited_by(step.module())
            && !is_for_auth
            && step.backend != Backend::AdminApi
        {
            let awaited = Vec::from_iter(awaited.iter().cloned()).join(" and ");
            return Err(Refusal::Withheld { module: step.module().clone(), awaited });
        }
    }
    match request.snapshot.missing_instance(plan) {
        Some(module) if is_for_auth => Err(Refusal::NoInstanceForAuth(module.clone())),
        Some(module) => Err(Refusal::NoInstance(module.clone())),
        None => Ok(()),
    }
}

/// A service may ignore the case of a path, its encoding or a slash at its end, and may let a header
/// change the method. So the request must also be allowed as each route that it could be taken for.
fn prepare_for_service(request: &mut RequestContext, route: &mut Route) -> Result<(), Refusal> {
    reachability::check_host(request, route.tenant)?;
    reachability::check_origin(request)?;
    service::sanitize_request(&mut request.exchange, &request.meta);
    let (exchange, table) = (&request.exchange, route.tenant.routes());
    if route.plan.steps.iter().any(|step| !matches!(step, Step::Module(_))) {
        route.other_readings.extend(lenient_readings(&exchange.path));
    }
    let Some(chosen) = &request.service_route else { return Ok(()) };
    let lists_methods = chosen.of_service.as_ref().is_some_and(|own| own.route.methods.is_some());
    if !lists_methods && !table.has_guarded_services() {
        return Ok(());
    }
    let overriding = service::overriding_method(&exchange.headers)?;
    if let Some(method) = overriding.filter(|_| lists_methods) {
        let plan = route.tenant.router.plan(method, &exchange.path, None)?;
        // The request goes to the chosen service, whichever backend has a route for that method.
        plan.handler().filter(|it| *it.module() == chosen.module).ok_or(RouteError::NotFound)?;
    }
    if table.has_guarded_services() {
        let more = overriding.into_iter().chain([exchange.method.as_str()]).flat_map(|method| {
            table.permissions_of_lenient_matches(chosen, method, &exchange.path)
        });
        if let Some(stricter) = route.plan.also_requiring(more) {
            // Keycloak is asked about one route, and knows nothing of further permissions.
            if route.tenant.is_eureka {
                return Err(Refusal::AmbiguousPath);
            }
            route.plan = stricter.into();
        }
    }
    Ok(())
}
