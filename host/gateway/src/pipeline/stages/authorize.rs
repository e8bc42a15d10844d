//! Asks the tenant's Wasm authorizers whether the caller may use the route. All must agree.

use oribi_catalog::Hook;
use oribi_sandbox::{Call, CallerKind, Decision, Exchange, Needs};

use super::{module_call, route::Route};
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
    let RequestContext { exchange, reporter, protocol, service_route, .. } = request;
    let tenant = route.tenant;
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
    if auth.is_refused {
        return Ok(());
    }
    if authorizers.is_empty() {
        if service_route.is_some() && !route.plan.has_http_auth && !needs.required.is_empty() {
            grant_from_credential(exchange, needs, auth)?;
        }
        return Ok(());
    }
    for binding in authorizers {
        match hooks::run(binding, Call::Authorize(needs), exchange, reporter).await? {
            Decision::Grant(approval) => auth.add_approval(binding, approval)?,
            Decision::Answer(refusal) => {
                auth.refuse_by(binding, *protocol, exchange, *refusal);
                return Ok(());
            }
            _ => return Err(Refusal::NotGranted(needs.required.join(","))),
        }
    }
    auth.is_granted = true;
    if let Some(module) = &request.calling_module {
        module_call::add_module_permissions(tenant, module, needs, auth);
    }
    Ok(())
}

/// Authorizes a request to a service by the permissions in the caller's credential. A service needs no
/// minted tokens, so its tenant can do without an `authorize` filter.
fn grant_from_credential(
    exchange: &Exchange,
    needs: &Needs,
    auth: &mut AuthResult,
) -> Result<(), Refusal> {
    let caller = exchange.caller.as_ref().filter(|caller| caller.kind != CallerKind::Anonymous);
    let is_held = |name: &&String| caller.is_some_and(|caller| caller.permissions.contains(name));
    match needs.required.iter().find(|name| !is_held(name)) {
        Some(missing) if caller.is_some() => Err(Refusal::NotGranted(missing.clone())),
        Some(missing) => Err(Refusal::NoCredential(missing.clone())),
        None => {
            auth.is_granted = true;
            auth.add_held(needs.required.clone());
            Ok(())
        }
    }
}
