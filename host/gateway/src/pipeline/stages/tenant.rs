//! Finds the tenant that a request names.

use oribi_catalog::{Hook, SUPERTENANT};
use oribi_http::{credentials, target::is_system_path};
use oribi_sandbox::{Call, Decision};

use crate::{
    pipeline::{
        context::{ListenerRole, RequestContext, Source},
        hooks,
    },
    protocol::{Refusal, okapi},
    snapshot::{Snapshot, Tenant},
    telemetry::observer::Event,
};

pub async fn resolve<'a>(
    request: &mut RequestContext,
    snapshot: &'a Snapshot,
) -> Result<&'a Tenant, Refusal> {
    if request.source == Source::Subrequest {
        return find(snapshot, &request.exchange.tenant);
    }
    let tenant = match request.meta.named_tenant.take() {
        Some((id, named_in)) => enter(request, snapshot, &id, named_in)?,
        None => infer(request, snapshot).await?,
    };
    // The path is final only now, since a tenant's prefix may have been cut off.
    if tenant.is_public(&request.exchange.path) {
        request.exchange.token.clone_from(&request.meta.explicit_token);
    }
    Ok(tenant)
}

/// For a client that names no tenant, these count in order: the `identify` filters, a tenant's
/// host, its prefix, a filter's `tenantPaths`, the token's claim, and the default tenant.
async fn infer<'a>(
    request: &mut RequestContext,
    snapshot: &'a Snapshot,
) -> Result<&'a Tenant, Refusal> {
    let supertenant = enter(request, snapshot, SUPERTENANT, "default")?;
    // No filter can keep the holder of the admin token from the admin API.
    let is_operator = request.listener == ListenerRole::Admin
        || (request.meta.has_admin_token && request.exchange.path.starts_with("/_/"));
    for binding in supertenant.filters(Hook::Identify).iter().filter(|_| !is_operator) {
        match hooks::run(binding, Call::Identify, &mut request.exchange, &request.reporter).await? {
            Decision::Answer(refusal) => return Err(Refusal::ByFilter(refusal)),
            Decision::Tenant(named) => {
                if let Some(prefix) = named.strip_prefix {
                    let cause = "its prefix is not whole leading segments of the path";
                    request.exchange.path = without_prefix(&request.exchange.path, &prefix)
                        .ok_or_else(|| binding.invalid_decision(Hook::Identify, cause))?
                        .into();
                    request.exchange.public_url.prefix =
                        (!prefix.is_empty()).then(|| prefix.into());
                }
                return enter(request, snapshot, &named.tenant, binding.id.as_str());
            }
            _ => {}
        }
    }
    // Under `/_/`, every host name leads to the admin API, as long as that is on this listener.
    let is_for_admin = match request.listener {
        ListenerRole::Shared => {
            snapshot.has_tenant_addresses() && is_system_path(&request.exchange.path)
        }
        other => other == ListenerRole::Admin,
    };
    if !is_for_admin && let Some((id, found_by)) = by_address(request, snapshot) {
        return enter(request, snapshot, id, found_by);
    }
    if let Some(tenant) = snapshot.tenant_in_path(&request.exchange.path) {
        return enter(request, snapshot, &tenant.id, "the path");
    }
    let default = snapshot.settings.default_tenant.as_deref().filter(|_| !is_for_admin);
    match (claimed_tenant(request, snapshot, default.unwrap_or(SUPERTENANT))?, default) {
        (Some(id), _) => enter(request, snapshot, &id, "the token's claim"),
        (None, Some(id)) => enter(request, snapshot, id, "default"),
        (None, None) => Ok(supertenant),
    }
}

/// The tenant that has the host, or else the one that has the path's prefix, which is then cut off.
/// On a tenant's host no other tenant's prefix counts, since its pages could use that host's cookies.
fn by_address<'a>(
    request: &mut RequestContext,
    snapshot: &'a Snapshot,
) -> Option<(&'a str, &'static str)> {
    let (exchange, index) = (&mut *request.exchange, &snapshot.addresses);
    let host = index.has_hosts().then(|| exchange.public_url.host(&exchange.headers)).flatten();
    let by_host = host.and_then(|host| index.by_host(host.to_str().ok()?));
    if let Some((prefix, id)) = index.by_prefix(&exchange.path, by_host) {
        exchange.path = without_prefix(&exchange.path, prefix)?.into();
        exchange.public_url.prefix = Some(prefix.into());
        return Some((id, "its prefix"));
    }
    Some((by_host?, "its host"))
}

/// The tenant that the token claims. The claim is unverified, and only chooses whose auth filter checks
/// the token.
fn claimed_tenant(
    request: &RequestContext,
    snapshot: &Snapshot,
    default: &str,
) -> Result<Option<String>, Refusal> {
    let exchange = &request.exchange;
    let Some(token) = &exchange.token else { return Ok(None) };
    let claim = || okapi::tenant_in_token(token.as_bytes());
    if !snapshot.has_services || request.meta.explicit_token.is_some() {
        return claim();
    }
    // The token may be a service's own. It then need not be a JWT, and a `tenant` claim in it may mean
    // something else.
    let routes = snapshot.tenant(default).map(Tenant::routes);
    match routes.and_then(|it| it.handler(exchange.method.as_str(), &exchange.path, None)) {
        Some(route) if route.of_service.is_some() => Ok(None),
        Some(_) => claim(),
        None => Ok(claim().ok().flatten()),
    }
}

fn find<'a>(snapshot: &'a Snapshot, id: &str) -> Result<&'a Tenant, Refusal> {
    snapshot.tenant(id).ok_or_else(|| Refusal::NoSuchTenant(id.into()))
}

fn enter<'a>(
    request: &mut RequestContext,
    snapshot: &'a Snapshot,
    id: &str,
    found_by: &str,
) -> Result<&'a Tenant, Refusal> {
    request.reporter.report(Event::TenantNamed { id, found_by });
    let tenant = find(snapshot, id)?;
    if request.exchange.tenant != tenant.id {
        request.exchange.tenant = tenant.id.clone();
    }
    // The request may be refused and logged before it gets any further.
    credentials::mark(&mut request.exchange.headers, &tenant.credential_headers);
    Ok(tenant)
}

fn without_prefix<'a>(path: &'a str, prefix: &str) -> Option<&'a str> {
    match path.strip_prefix(prefix)? {
        "" => Some("/"),
        rest => rest.starts_with('/').then_some(rest),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prefix_is_whole_leading_segments() {
        assert_eq!(without_prefix("/lib/users", "/lib"), Some("/users"));
        assert_eq!(without_prefix("/lib", "/lib"), Some("/"));
        assert_eq!(without_prefix("/library", "/lib"), None);
        assert_eq!(without_prefix("/users", "/lib"), None);
    }
}
