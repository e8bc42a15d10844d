//! Finds out who is calling. Wasm filters say so here, and HTTP auth filters among the steps.

use std::sync::Arc;

use http::HeaderValue;
use oribi_catalog::Hook;
use oribi_sandbox::{Call, CallerKind, Decision, Identity, ORIGIN_ATTRIBUTE};

use super::{module_call, route::Route, switch::Entry};
use crate::{
    pipeline::{
        context::{RequestContext, Source},
        hooks,
    },
    protocol::{AuthResult, Refusal, okapi},
    snapshot::Tenant,
    switch::SwitchedCaller,
};

/// Authenticates the request, and stores the caller in the exchange.
pub async fn run(
    request: &mut RequestContext,
    entry: &mut Entry<'_>,
    route: &Result<Route<'_>, Refusal>,
) -> Result<AuthResult, Refusal> {
    let mut auth = AuthResult::default();
    match entry.switched_caller.take() {
        Some(caller) => Box::pin(after_switch(request, entry.tenant, *caller, &mut auth)).await?,
        None => {
            if let Some(caller) = module_call::system_user(request, entry.tenant)
                .or_else(|| explained_user(request, entry.tenant))
            {
                request.exchange.token = None;
                set_caller(request, caller, &mut auth);
            } else {
                let http_auth_follows = route.as_ref().is_ok_and(|route| route.plan.has_http_auth);
                ask_filters(request, entry.tenant, http_auth_follows, &mut auth).await?;
            }
        }
    }
    Ok(auth)
}

fn set_caller(request: &mut RequestContext, caller: Identity, auth: &mut AuthResult) {
    auth.user_id = caller.user_id.as_deref().and_then(|id| id.try_into().ok());
    request.exchange.caller = Some(caller.into());
}

/// The user that a dry run in a Eureka tenant is made as. The gateway cannot sign Keycloak's tokens, so
/// this user is treated like one from another tenant, and gets a token by token exchange.
fn explained_user(request: &RequestContext, tenant: &Tenant) -> Option<Identity> {
    let token = request
        .exchange
        .token
        .as_ref()
        .filter(|_| request.source == Source::DryRun && tenant.is_eureka)?;
    let keys = &request.snapshot.services.keys;
    let claims = keys.current_claims_in(token.to_str().ok()?, &tenant.id, request.arrived_ms)?;
    Some(Identity {
        user_id: Some(claims["user_id"].as_str()?.into()),
        attributes: vec![(ORIGIN_ATTRIBUTE.into(), tenant.id.to_string())],
        ..Identity::new(CallerKind::User, claims["sub"].as_str()?, &tenant.id)
    })
}

async fn ask_filters(
    request: &mut RequestContext,
    tenant: &Tenant,
    http_auth_follows: bool,
    auth: &mut AuthResult,
) -> Result<(), Refusal> {
    let RequestContext { exchange, protocol, reporter, service_route, .. } = request;
    let is_eurekas_module = tenant.is_eureka && exchange.calling_module.is_some();
    if exchange.token.is_none() && !is_eurekas_module {
        // An auth filter compares the claimed user with a token. With none, it might echo the claim.
        okapi::set_user(&mut exchange.headers, None);
    }
    if !tenant.has_auth() || exchange.calling_service().is_some() {
        return Ok(());
    }
    for binding in tenant.filters(Hook::Authenticate) {
        match hooks::run(binding, Call::Authenticate, exchange, reporter).await? {
            Decision::Answer(refusal) => auth.refuse_by(binding, *protocol, exchange, *refusal),
            Decision::Caller(caller) if *caller.tenant != *tenant.id => {
                auth.refuse(exchange, protocol.refuse(Refusal::ForeignIdentity));
            }
            Decision::Caller(caller) => {
                let cause = "the user id holds a control character";
                let user_id = caller.user_id.as_deref().map(HeaderValue::from_str).transpose();
                auth.user_id =
                    user_id.map_err(|_| binding.invalid_decision(Hook::Authenticate, cause))?;
                exchange.caller = Some(caller);
            }
            _ => continue,
        }
        return Ok(());
    }
    if service_route.is_some() && !http_auth_follows {
        // A credential that no filter recognises is the service's own.
        exchange.token = None;
    }
    match exchange.token {
        Some(_) if !http_auth_follows => {
            auth.refuse(exchange, protocol.refuse(Refusal::UnrecognisedCredential));
        }
        None if tenant.has_wasm_auth() => {
            exchange.caller = Some(Identity::new(CallerKind::Anonymous, "", &tenant.id).into());
        }
        _ => {}
    }
    Ok(())
}

/// Sets the caller after a tenant switch. The host decides the identity and its permissions. The target
/// tenant's filters may still refuse the user, and may add module permissions and attributes.
async fn after_switch(
    request: &mut RequestContext,
    tenant: &Tenant,
    switched: SwitchedCaller,
    auth: &mut AuthResult,
) -> Result<(), Refusal> {
    let caller = match switched {
        SwitchedCaller::CrossTenant(caller) => caller,
        SwitchedCaller::AlongEdge(caller) => {
            ask_filters(request, tenant, false, auth).await?;
            match request.exchange.caller.take().map(Arc::unwrap_or_clone) {
                _ if auth.is_refused => return Ok(()),
                None => caller,
                Some(seen) if seen.user_id != caller.user_id => {
                    return Err(Refusal::ForeignIdentity);
                }
                Some(Identity { module_permissions, attributes, .. }) => Identity {
                    module_permissions,
                    attributes: [caller.attributes.clone(), attributes].concat(),
                    ..caller
                },
            }
        }
    };
    set_caller(request, caller, auth);
    Ok(())
}
