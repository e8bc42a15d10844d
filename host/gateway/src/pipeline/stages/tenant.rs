//! Finds the tenant that a request names.

use oribi_catalog::{Hook, SUPERTENANT};
use oribi_http::credentials;
use oribi_sandbox::{Call, Decision};

use crate::{
    pipeline::{
        context::{RequestContext, Source},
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
    // Only now is the path known, if a filter has cut a prefix off.
    if tenant.is_public(&request.exchange.path) {
        request.exchange.token.clone_from(&request.meta.explicit_token);
    }
    Ok(tenant)
}

/// For a client that names no tenant, these count in order: the `identify` filters, the path, the
/// token's claim, and `supertenant`.
async fn infer<'a>(
    request: &mut RequestContext,
    snapshot: &'a Snapshot,
) -> Result<&'a Tenant, Refusal> {
    let supertenant = enter(request, snapshot, SUPERTENANT, "default")?;
    // No filter can keep the holder of the admin token from the admin API.
    let is_operator = request.meta.has_admin_token && request.exchange.path.starts_with("/_/");
    for binding in supertenant.filters(Hook::Identify).iter().filter(|_| !is_operator) {
        match hooks::run(binding, Call::Identify, &mut request.exchange, &request.reporter).await? {
            Decision::Answer(refusal) => return Err(Refusal::ByFilter(refusal)),
            Decision::Tenant(named) => {
                if let Some(prefix) = named.strip_prefix {
                    let cause = "its prefix is not whole leading segments of the path";
                    request.exchange.path = without_prefix(&request.exchange.path, &prefix)
                        .ok_or_else(|| binding.invalid_decision(Hook::Identify, cause))?
                        .into();
                    request.removed_prefix = (!prefix.is_empty()).then(|| prefix.into());
                }
                return enter(request, snapshot, &named.tenant, binding.id.as_str());
            }
            _ => {}
        }
    }
    if let Some(tenant) = snapshot.tenant_in_path(&request.exchange.path) {
        return enter(request, snapshot, &tenant.id, "the path");
    }
    // The claim only chooses whose auth filter will check the token.
    let token = request.exchange.token.as_ref();
    let claim = token.map(|token| okapi::tenant_in_token(token.as_bytes())).transpose()?;
    claim.flatten().map_or(Ok(supertenant), |id| enter(request, snapshot, &id, "the token's claim"))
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
