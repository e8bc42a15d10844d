//! The routes that list a tenant's routing table and its recent requests.

use oribi_catalog::{Module, OKAPI_PRODUCT, Route, list};
use oribi_gateway::telemetry::{explanation::MatchedRoute, recent::RecentRequest};
use oribi_http::Reply;
use schemars::JsonSchema;
use serde::Serialize;
use serde_with::skip_serializing_none;

use crate::{
    api::{call::Call, json::ok},
    error::{Result, not_found},
    state::State,
};

#[skip_serializing_none]
#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct TenantRoute<'a> {
    #[serde(flatten)]
    route: MatchedRoute,
    /// The name of the service, or the id of the module or filter.
    to: &'a str,
    /// `service`, `module` or `filter`.
    kind: &'static str,
    permissions: &'a [String],
    strip_prefix: Option<&'a str>,
}

fn view<'a>(state: &State, module: &'a Module, route: &'a Route) -> TenantRoute<'a> {
    let (kind, to) = match module.service() {
        Some(service) => ("service", service.name.as_str()),
        None if state.components.contains_key(&module.id) => ("filter", module.id.as_str()),
        None => ("module", module.id.as_str()),
    };
    TenantRoute {
        route: MatchedRoute::of(route),
        to,
        kind,
        permissions: list(&route.entry.permissions_required),
        strip_prefix: route.of_service.as_ref().and_then(|own| own.route.strip_prefix.as_deref()),
    }
}

pub async fn routes(call: Call) -> Result<Reply> {
    let state = &*call.state().await;
    let modules = state.all_modules_of(&call.tenant())?;
    let all = modules.values().flat_map(|module| {
        let handlers = module.routes().iter().filter(|route| route.is_handler());
        handlers.map(move |route| view(state, module, route))
    });
    let mut all = Vec::from_iter(all);
    all.sort_by(|a, b| a.route.pattern.cmp(&b.route.pattern));
    ok(&all)
}

pub async fn requests(call: Call) -> Result<Reply> {
    let id = call.tenant();
    let tenant = call.snapshot.tenants.get(id.as_str()).ok_or_else(|| not_found(&id))?;
    let mut page =
        tenant.runtime.recent.read(call.query.get("after"), call.query.flag("details", false)?);
    // Reads of this list are left out, or they would fill it for a client that polls supertenant's
    // requests.
    let is_such_a_read = |request: &RecentRequest| {
        request.module.as_ref().is_some_and(|module| module.product() == OKAPI_PRODUCT)
            && request.path.ends_with("/requests")
            && request.status == 200
    };
    page.requests.retain(|request| !is_such_a_read(request));
    ok(&page)
}
