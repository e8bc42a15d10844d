//! Decides which backends a request may reach, by the listener that it arrived on. A backend that it
//! may not reach is treated as having no route.

use http::header::ORIGIN;
use oribi_http::target::is_system_path;

use super::context::{ListenerRole, RequestContext};
use crate::{
    protocol::{Refusal, okapi, service},
    snapshot::{Backend, ModuleStep, Tenant},
};

pub(super) fn is_allowed(request: &RequestContext, tenant: &Tenant, handler: &ModuleStep) -> bool {
    let exchange = &request.exchange;
    match handler.backend {
        Backend::Service => {
            let upstream_path = handler.upstream_path(&exchange.path);
            // A catch-all service must not be able to answer auth's look-ups of users.
            let is_from_auth = exchange.is_for_auth()
                || (!tenant.routes().auth_filters().is_empty()
                    && exchange.token.as_ref().is_some_and(okapi::is_auth_modules_token));
            has_services(request)
                && !is_from_auth
                && (upstream_path.len() == exchange.path.len()
                    || is_for_services(request, upstream_path))
        }
        // FOLIO's clients and modules ask about their own tenant's modules and timers.
        Backend::AdminApi if request.listener == ListenerRole::Public => {
            !request.snapshot.is_admin_tenant(&tenant.id)
                && handler.entry().own_tenant_permissions(&tenant.id, &exchange.path).is_some()
        }
        _ => true,
    }
}

/// Whether any service could get the request.
pub(super) fn has_services(request: &RequestContext) -> bool {
    // Through `/_/invoke`, one tenant's pages would be served under another tenant's host name.
    request.snapshot.has_services
        && !request.meta.has_tenant_in_url
        && is_for_services(request, &request.exchange.path)
}

fn is_for_services(request: &RequestContext, path: &str) -> bool {
    match request.listener {
        ListenerRole::Shared => !is_system_path(path),
        ListenerRole::Public => true,
        ListenerRole::Admin | ListenerRole::Install => false,
    }
}

/// Refuses a request that names one tenant but has another tenant's host. A shared service may choose
/// its data by the host, and the client would then bypass the filters of that host's tenant.
pub(super) fn check_host(request: &RequestContext, tenant: &Tenant) -> Result<(), Refusal> {
    let exchange = &request.exchange;
    let is_clients_choice = request.meta.names_tenant && exchange.switch.is_none();
    let host = is_clients_choice.then(|| exchange.public_url.host(&exchange.headers)).flatten();
    match host.and_then(|host| request.snapshot.addresses.by_host(host.to_str().ok()?)) {
        Some(owner) if owner != &*tenant.id => Err(Refusal::HostOfOtherTenant),
        _ => Ok(()),
    }
}

/// Applies the service's CORS rules to a request that names its tenant in a header. Its preflight had
/// no such header, and so was answered by Okapi's rules, which admit any origin.
pub(super) fn check_origin(request: &RequestContext) -> Result<(), Refusal> {
    let exchange = &request.exchange;
    let origin = request.meta.names_tenant.then(|| exchange.headers.get(ORIGIN)).flatten();
    let Some(origin) = origin else { return Ok(()) };
    let origins_host = origin.as_bytes().rsplit(|byte| *byte == b'/').next();
    let is_own =
        exchange.public_url.host(&exchange.headers).map(|it| it.as_bytes()) == origins_host;
    let cors = request.service_route.as_deref().and_then(service::cors::of);
    if is_own || cors.is_some_and(|cors| service::cors::admits(cors, origin)) {
        Ok(())
    } else {
        Err(Refusal::OriginNotAllowed)
    }
}
