//! Holds a client's request to the limits of rate and concurrency of every tenant that it enters.
//!
//! A request that is over its tenant's limits still goes on to `authenticate`, since it is served
//! if it turns out to be a signed-in caller's. The holder of the admin token is exempt, so that no
//! flood can keep them from raising a limit.

use http::StatusCode;
use oribi_sandbox::CallerKind;

use crate::{
    pipeline::context::{RequestContext, Source},
    protocol::{AuthResult, Refusal},
    snapshot::{Share, Tenant},
};

fn is_exempt(request: &RequestContext) -> bool {
    request.source != Source::Client || request.meta.has_admin_token
}

/// Counts a request against the tenant that it names.
pub fn on_arrival(request: &mut RequestContext, tenant: &Tenant) -> Result<(), Refusal> {
    if tenant.has_auth() && !is_exempt(request) {
        request.in_flight = Some(tenant.admit(&request.snapshot.settings, request.arrived)?);
        return Ok(());
    }
    as_stranger(request, tenant)
}

/// The same for a request whose caller nobody will ask about.
pub fn as_stranger(request: &mut RequestContext, tenant: &Tenant) -> Result<(), Refusal> {
    if !is_exempt(request) {
        let in_flight = tenant.admit(&request.snapshot.settings, request.arrived)?;
        request.in_flight.insert(in_flight).check()?;
    }
    Ok(())
}

/// Whether the request must wait for a turn in `authenticate`.
pub fn is_over_limit(request: &RequestContext) -> bool {
    request.in_flight.as_ref().is_some_and(|in_flight| in_flight.check().is_err())
}

/// Decides for good, once the caller is known in the named tenant or in one that it switched to.
pub fn once_known(request: &mut RequestContext, tenant: &Tenant) -> Result<(), Refusal> {
    if is_exempt(request) {
        return Ok(());
    }
    let is_signed_in = is_signed_in(request, tenant);
    let RequestContext { snapshot, exchange, in_flight, in_other_tenants, arrived, .. } = request;
    let counted = match in_flight.as_mut().filter(|in_flight| in_flight.is_in(tenant)) {
        Some(counted) => counted,
        None => in_other_tenants.push_mut(tenant.admit(&snapshot.settings, *arrived)?),
    };
    // Whoever renews a session has no current token, but is no stranger.
    let has_session = || {
        let token = request.protocol.session_token(exchange).and_then(|it| str::from_utf8(it).ok());
        token.is_some_and(|token| {
            snapshot.services.keys.is_current_in(token, &tenant.id, request.arrived_ms)
        })
    };
    let is_module = exchange.caller.as_ref().is_some_and(|it| !it.module_permissions.is_empty());
    let share = match () {
        () if is_signed_in => Share::SignedIn,
        () if counted.check().is_ok() => return Ok(()),
        () if is_module => Share::Modules,
        () if has_session() => Share::Sessions,
        () => return Ok(counted.check()?),
    };
    counted.claim(share, *arrived)?;
    Ok(counted.check()?)
}

fn is_signed_in(request: &RequestContext, tenant: &Tenant) -> bool {
    let exchange = &request.exchange;
    exchange.caller.as_ref().is_some_and(|caller| caller.kind != CallerKind::Anonymous)
        || (!tenant.routes().auth_filters().is_empty()
            && exchange
                .token
                .as_ref()
                .is_some_and(|token| tenant.runtime.admission.knows_token(token.as_bytes())))
}

/// A user's tokens count as signed in from when an HTTP auth filter accepts them until it does not.
pub fn remember_tokens(request: &RequestContext, tenant: &Tenant, auth: &AuthResult) {
    let (Some(token), admission) = (&request.exchange.token, &tenant.runtime.admission) else {
        return;
    };
    if auth.is_granted_over_http && auth.user_id.is_some() {
        let tokens = auth.minted_tokens().chain([token]);
        tokens.for_each(|token| admission.remember_token(token.as_bytes()));
    } else if !tenant.routes().auth_filters().is_empty()
        && request.exchange.response.status == StatusCode::UNAUTHORIZED
    {
        admission.forget_token(token.as_bytes());
    }
}
