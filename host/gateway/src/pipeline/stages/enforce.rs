//! The host's own check, after every auth filter has run. A route that requires permissions is refused
//! unless a filter granted it, and the routes that the gateway serves itself have further rules.

use std::net::IpAddr;

use http::{
    HeaderMap, Uri,
    header::{HOST, ORIGIN},
    uri::Authority,
};
use oribi_catalog::list;

use super::route::Route;
use crate::{
    pipeline::{
        context::{ListenerRole, RequestContext},
        progress::Progress,
    },
    protocol::{Refusal, okapi, service},
    snapshot::{Backend, ModuleStep, Snapshot, Tenant},
    telemetry::observer::Event,
};

pub fn check(
    request: &mut RequestContext,
    Route { tenant, plan, .. }: &Route,
    Progress { auth, responder, .. }: &Progress,
) -> Result<(), Refusal> {
    if responder.is_some() {
        // The request has its refusal already, and will not reach the handler.
        return Ok(());
    }
    let exchange = &request.exchange;
    if tenant.has_auth() && !auth.is_granted {
        if let Some(missing) = plan.needs.required.first() {
            return Err(Refusal::NotGranted(missing.clone()));
        }
        if exchange.token.is_some() && exchange.caller.is_none() {
            return Err(Refusal::UnrecognisedCredential);
        }
    }
    if request.service_route.is_some() {
        service::check_user_name(exchange)?;
    }
    let is_guarded = |step: &&ModuleStep| {
        step.is_handler() && !list(&step.entry().permissions_required).is_empty()
    };
    for handler in plan.modules.iter().filter(is_guarded) {
        match handler.backend {
            Backend::Service => continue,
            Backend::AdminApi => check_admin_access(request, tenant, handler)?,
            Backend::Native | Backend::Wasm(_) if exchange.calling_service().is_none() => {
                check_auth_or_open(request, tenant)?;
            }
            _ => {}
        }
        if tenant.has_auth() && request.snapshot.is_admin_tenant(&tenant.id) {
            // Anyone who can edit this tenant's users can create administrators.
            check_not_cross_site(request)?;
        }
    }

    let exchange = &mut request.exchange;
    exchange.permissions = auth.held.clone().unwrap_or_default();
    // From here on, filters see the user that auth vouches for and not the one claimed.
    okapi::set_user(&mut exchange.headers, auth.user_id.as_ref());
    request.reporter.report(Event::Granted);
    Ok(())
}

fn check_admin_access(
    request: &RequestContext,
    tenant: &Tenant,
    handler: &ModuleStep,
) -> Result<(), Refusal> {
    let exchange = &request.exchange;
    let is_about_own_tenant =
        handler.entry().own_tenant_permissions(&tenant.id, &exchange.path).is_some()
            && (exchange.has_credential() || !tenant.has_auth());
    if !is_about_own_tenant && !request.snapshot.is_admin_tenant(&tenant.id) {
        return Err(Refusal::NotAdminTenant);
    }
    check_auth_or_open(request, tenant)?;
    if is_about_own_tenant { Ok(()) } else { check_not_cross_site(request) }
}

/// Guards against CSRF. Any web page can make a browser send a request with the user's cookies and from
/// the user's address, and CORS admits every origin. So a cross-origin request must carry a token in a
/// header.
fn check_not_cross_site(
    RequestContext { meta, exchange, .. }: &RequestContext,
) -> Result<(), Refusal> {
    let knows_a_token = meta.has_admin_token || meta.explicit_token.is_some();
    if knows_a_token || is_same_origin(&exchange.headers) {
        Ok(())
    } else {
        Err(Refusal::AdminByCookie)
    }
}

/// What the gateway serves itself is never open just because its tenant has no auth filter.
fn check_auth_or_open(request: &RequestContext, tenant: &Tenant) -> Result<(), Refusal> {
    if tenant.has_auth() || request.meta.has_admin_token {
        return Ok(());
    }
    if request.listener == ListenerRole::Public {
        return Err(Refusal::AdminClosed);
    }
    check_open_access(&request.snapshot, &request.exchange.headers)
}

/// Admits a request with no credential, if the admin API is meant to be open to it.
fn check_open_access(snapshot: &Snapshot, headers: &HeaderMap) -> Result<(), Refusal> {
    let settings = &snapshot.settings;
    if !snapshot.is_admin_open() {
        return Err(Refusal::AdminClosed);
    }
    if !settings.listens_on_loopback && !settings.open_admin {
        return Err(Refusal::AdminExposed);
    }
    // Any web page can make a browser call loopback, also under a name of its own (DNS rebinding).
    let is_own_name = |name: &str| {
        name.eq_ignore_ascii_case("localhost")
            || name.trim_matches(['[', ']']).parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
            || authority_of(settings.url.as_bytes())
                .is_some_and(|own| own.host().eq_ignore_ascii_case(name))
    };
    let is_own_host = !settings.listens_on_loopback
        || !headers.contains_key(HOST)
        || host_of(headers).is_some_and(|host| is_own_name(host.host()));
    if is_same_origin(headers) && is_own_host { Ok(()) } else { Err(Refusal::AdminForeign) }
}

fn host_of(headers: &HeaderMap) -> Option<Authority> {
    Authority::try_from(headers.get(HOST)?.as_bytes()).ok()
}

fn authority_of(url: &[u8]) -> Option<Authority> {
    Uri::try_from(url).ok().filter(|url| url.scheme().is_some())?.into_parts().authority
}

/// Whether `Origin` matches `Host`. This is also true without `Origin`, as when no browser sent the
/// request.
fn is_same_origin(headers: &HeaderMap) -> bool {
    headers.get_all(ORIGIN).iter().all(|origin| {
        host_of(headers).is_some_and(|host| authority_of(origin.as_bytes()) == Some(host))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_origin_is_the_same_only_with_the_same_host_and_port() {
        let mut headers = HeaderMap::new();
        headers.insert(HOST, "localhost:9130".parse().unwrap());
        assert!(is_same_origin(&headers));
        for (origin, is_same) in [
            ("http://localhost:9130", true),
            ("http://localhost:3000", false),
            ("http://other.example:9130", false),
            ("null", false),
        ] {
            headers.insert(ORIGIN, origin.parse().unwrap());
            assert_eq!(is_same_origin(&headers), is_same, "{origin}");
        }
    }
}
