//! Holds a client's request to the limits of rate and concurrency of every tenant that it enters.
//!
//! A request that is over its tenant's limits still goes on to `authenticate`, since it is served
//! if it turns out to be a signed-in caller's. The holder of the admin token is exempt, so that no
//! flood can keep them from raising a limit.

use http::{HeaderValue, StatusCode};
use oribi_sandbox::CallerKind;
use serde_json::Value;

use crate::{
    pipeline::context::{RequestContext, Source},
    protocol::{AuthResult, Refusal, okapi},
    snapshot::{AuthPermit, InFlight, OverLimit, PriorityClass, Tenant},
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
    as_anonymous(request, tenant)
}

/// Counts a request that will not be authenticated, and refuses it at once if the tenant is over a
/// limit.
pub fn as_anonymous(request: &mut RequestContext, tenant: &Tenant) -> Result<(), Refusal> {
    if !is_exempt(request) {
        let in_flight = tenant.admit(&request.snapshot.settings, request.arrived)?;
        request.in_flight.insert(in_flight).check()?;
    }
    Ok(())
}

/// Returns the limit that the request is over, if it must therefore wait for a permit to run
/// `authenticate`. A request with a known token, or from one of the tenant's modules, skips that queue
/// so that it never waits behind anonymous callers.
pub fn must_wait(request: &RequestContext, tenant: &Tenant) -> Option<OverLimit> {
    let over_limit = request.in_flight.as_ref()?.check().err()?;
    let token = request.exchange.token.as_ref().map(HeaderValue::as_bytes);
    let is_known = token.is_some_and(|token| {
        tenant.runtime.admission.knows_token(token)
            || current_claims(request, tenant, token).is_some()
    });
    (!is_known && request.exchange.calling_module.is_none()).then_some(over_limit)
}

pub async fn wait_for_auth_permit(
    tenant: &Tenant,
    over_limit: OverLimit,
) -> Result<AuthPermit<'_>, Refusal> {
    Ok(tenant.runtime.admission.acquire_auth_permit().await.ok_or(over_limit)?)
}

fn current_claims(request: &RequestContext, tenant: &Tenant, token: &[u8]) -> Option<Value> {
    let keys = &request.snapshot.services.keys;
    keys.current_claims_in(str::from_utf8(token).ok()?, &tenant.id, request.arrived_ms)
}

/// Whether the request renews or ends a session with an authentic token. Such a caller may have no
/// current access token, but is not anonymous. A token that never expires does not count, since its
/// owner may have left long ago.
fn has_session(request: &RequestContext, tenant: &Tenant) -> bool {
    let token = okapi::session_token(&request.exchange);
    let claims = token.and_then(|token| current_claims(request, tenant, token));
    claims.is_some_and(|claims| claims["exp"].is_number())
}

/// Makes the final admission decision, now that the caller is known. This runs in each tenant that the
/// request enters.
pub fn after_authentication(request: &mut RequestContext, tenant: &Tenant) -> Result<(), Refusal> {
    if is_exempt(request) {
        return Ok(());
    }
    let is_counted = request.in_flight.as_ref().is_some_and(|in_flight| in_flight.is_in(tenant));
    if !is_counted {
        request.in_other_tenants.push(tenant.admit(&request.snapshot.settings, request.arrived)?);
    }
    let own = if is_counted { request.in_flight.as_ref() } else { request.in_other_tenants.last() };
    let within_limits = own.map_or(Ok(()), InFlight::check);
    let caller = request.exchange.caller.as_ref();
    let class = match () {
        () if is_signed_in(request, tenant) => PriorityClass::SignedIn,
        () if within_limits.is_ok() => return Ok(()),
        () if caller.is_some_and(|caller| !caller.module_permissions.is_empty()) => {
            PriorityClass::Modules
        }
        () if has_session(request, tenant) => PriorityClass::Sessions,
        () => return Ok(within_limits?),
    };
    let own =
        if is_counted { request.in_flight.as_mut() } else { request.in_other_tenants.last_mut() };
    Ok(own.map_or(Ok(()), |own| own.claim(class, request.arrived))?)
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

/// The gateway cannot verify the tokens of an HTTP auth filter, or Keycloak's. So it remembers those
/// that auth has accepted, until auth no longer does.
pub fn remember_tokens(request: &RequestContext, tenant: &Tenant, auth: &AuthResult) {
    let (Some(token), admission) = (&request.exchange.token, &tenant.runtime.admission) else {
        return;
    };
    if auth.is_granted_over_http && auth.user_id.is_some() {
        let tokens = auth.minted_tokens().chain([token]);
        tokens.for_each(|token| admission.remember_token(token.as_bytes()));
    } else if tenant.is_eureka && auth.is_granted && auth.user_id.is_some() {
        admission.remember_token(token.as_bytes());
    } else if (tenant.is_eureka || !tenant.routes().auth_filters().is_empty())
        && request.exchange.response.status == StatusCode::UNAUTHORIZED
    {
        admission.forget_token(token.as_bytes());
    }
}
