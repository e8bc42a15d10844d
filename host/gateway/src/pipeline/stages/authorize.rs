//! Asks the tenant's Wasm authorizers whether the caller may use the route. All must agree.

use oribi_catalog::Hook;
use oribi_sandbox::{Call, Decision};

use super::route::Route;
use crate::{
    pipeline::{context::RequestContext, hooks},
    protocol::{AuthResult, Refusal},
    telemetry::observer::Event,
};

pub async fn run(
    request: &mut RequestContext,
    route: &mut Route<'_>,
    auth: &mut AuthResult,
) -> Result<(), Refusal> {
    let (RequestContext { exchange, reporter, .. }, tenant) = (request, route.tenant);
    if route.plan.has_own_tenant_permissions && exchange.has_credential() {
        route.plan = route.plan.for_own_tenant(tenant.routes(), &tenant.id, &exchange.path).into();
    }
    let needs = &route.plan.needs;
    reporter.report(Event::PermissionsRequired(&needs.required));

    if let Some(service) = exchange.calling_service() {
        // A filter holds its `call` grants and no more, whatever the tenant's auth thinks.
        if let Some(missing) =
            needs.required.iter().find(|name| !service.permissions.contains(name))
        {
            return Err(Refusal::NotGranted(missing.clone()));
        }
        auth.is_granted = true;
    }
    let authorizers = tenant.filters(Hook::Authorize);
    if authorizers.is_empty() || auth.is_refused {
        return Ok(());
    }
    for binding in authorizers {
        match hooks::run(binding, Call::Authorize(needs), exchange, reporter).await? {
            Decision::Grant(approval) => auth.add_approval(binding, approval)?,
            Decision::Answer(refusal) => {
                auth.refuse(exchange, *refusal);
                return Ok(());
            }
            _ => return Err(Refusal::NotGranted(needs.required.join(","))),
        }
    }
    auth.is_granted = true;
    Ok(())
}
