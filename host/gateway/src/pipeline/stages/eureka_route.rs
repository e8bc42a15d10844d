//! The routing rules that apply only in Eureka's tenants.

use std::sync::Arc;

use oribi_catalog::{Module, Route, RouteError};

use crate::{
    pipeline::context::RequestContext,
    snapshot::{Plan, Router, Tenant},
};

/// Chooses between the tenant's current routes and those that it will have after the installs in
/// progress. The latter serve the calls of a module that is being installed, and modules' calls that no
/// current route matches. They never serve a client.
pub fn router_for<'a>(request: &RequestContext, tenant: &'a Tenant) -> &'a Router {
    let Some((installing, caller)) =
        tenant.installing.as_ref().zip(request.calling_module.as_ref())
    else {
        return &tenant.router;
    };
    let (exchange, module_id) = (&request.exchange, request.meta.module_id.as_deref());
    let has_route =
        |id| tenant.routes().handler(exchange.method.as_str(), &exchange.path, id).is_some();
    let is_served = match &request.meta.module_hint {
        Some(hint) => hinted_module(&tenant.router, hint).is_some(),
        None => has_route(None) || has_route(module_id),
    };
    match is_served && tenant.router.modules().contains_key(caller) {
        true => &tenant.router,
        false => installing,
    }
}

/// The module id that the request names, unless its route is outside a `multiple` interface and so
/// ignores that id.
pub fn effective_module_id<'a>(request: &'a RequestContext, router: &Router) -> Option<&'a str> {
    let (method, path) = (request.exchange.method.as_str(), &request.exchange.path);
    request
        .meta
        .module_id
        .as_deref()
        .filter(|id| router.table().handler(method, path, Some(id)).is_some())
}

fn hinted_module<'a>(router: &'a Router, hint: &str) -> Option<&'a Arc<Module>> {
    let mut modules = router.modules().values().filter(|it| it.service().is_none());
    modules.find(|it| it.id.as_str() == hint || it.id.product() == hint)
}

/// The plan for a module's request that names its target, by id or by name, and whether that is a
/// timer. This is how mod-scheduler fires timers. No other system interface is reached in this way.
pub fn plan_for_hint(
    router: &Router,
    hint: &str,
    method: &str,
    path: &str,
) -> Result<(Arc<Plan>, bool), RouteError> {
    let module = hinted_module(router, hint).ok_or(RouteError::NotFound)?;
    if let Some(timer) = module.timers().iter().find(|timer| timer.matches(method, path)) {
        return Ok((router.plan_for(Route::system(&module.id, timer).into()), true));
    }
    // Of several routes that match, the one that any caller would get is preferred.
    let usual =
        router.table().handler(method, path, None).filter(|route| route.module == module.id);
    let own =
        || module.routes().iter().find(|route| route.is_handler() && route.matches(method, path));
    Ok((router.plan_for(usual.or_else(own).ok_or(RouteError::NotFound)?.clone()), false))
}
