//! Moves a request to another tenant, if a client or a filter proposes that and the checks in
//! [`crate::switch`] allow it. A request switches at most once.

use std::{net::IpAddr, sync::Arc};

use async_trait::async_trait;
use http::HeaderValue;
use oribi_catalog::{Hook, ModuleId};
use oribi_http::credentials;
use oribi_sandbox::{Call, Decision, Exchange, Failure, Keys, Needs};
use serde_json::Value;

use crate::{
    pipeline::{
        context::{RequestContext, Source},
        forward, hooks,
        subrequest::{self, Parent},
    },
    protocol::{
        AuthResult, Hop, Refusal, eureka,
        okapi::{self, http_filters},
    },
    snapshot::{Binding, Snapshot, Tenant},
    switch::{LookUpFailed, Proposal, Queries, SwitchedCaller, Switcher},
    telemetry::observer::Reporter,
};

/// A request's entry into one tenant.
pub struct Entry<'a> {
    pub tenant: &'a Tenant,
    /// The verified identity of a user who switched here from another tenant. `authenticate` takes it.
    pub switched_caller: Option<Box<SwitchedCaller>>,
    pub switching: Switching<'a>,
}

/// Whether a request will leave the tenant that it has entered.
#[derive(Clone, Copy)]
pub enum Switching<'a> {
    Never,
    /// It leaves if one of the tenant's filters proposes another.
    IfProposed,
    /// The client named this other tenant, so the one entered only says who is calling.
    To(&'a Tenant),
}

/// Chooses the tenant in which a request that names `named` starts. That is the tenant of its token,
/// if the two are related.
pub async fn first_entry<'a>(
    request: &mut RequestContext,
    snapshot: &'a Arc<Snapshot>,
    named: &'a Tenant,
) -> Result<Entry<'a>, Refusal> {
    if request.source == Source::Subrequest {
        return Ok(Entry { tenant: named, switched_caller: None, switching: Switching::Never });
    }
    if named.is_eureka && request.calling_module.is_some() {
        set_tenant(request, named);
        return Ok(Entry { tenant: named, switched_caller: None, switching: Switching::Never });
    }
    let named = session_home(request, snapshot, named).unwrap_or(named);
    let token = request.exchange.token.as_ref();
    let (tenant, switched_caller) = match token.filter(|token| Keys::is_switched(token.as_bytes()))
    {
        Some(token) => {
            let (token, queries) = (token.clone(), PipelineQueries::of(request));
            let switcher = Switcher { snapshot, queries: &*queries, reporter: &request.reporter };
            let (tenant, caller) =
                Box::pin(switcher.readmit(&mut request.exchange, &token)).await?;
            (tenant, Some(Box::new(SwitchedCaller::AlongEdge(caller))))
        }
        None => (home_to_leave(request, snapshot, named).unwrap_or(named), None),
    };
    set_tenant(request, tenant);
    let switching = match () {
        () if tenant.id != named.id => Switching::To(named),
        () if tenant.has_switch_filters() => Switching::IfProposed,
        () => Switching::Never,
    };
    Ok(Entry { tenant, switched_caller, switching })
}

/// Switches, if that is asked for. A switch filter's refusal goes into `auth`.
pub async fn next_entry<'a>(
    request: &mut RequestContext,
    snapshot: &'a Arc<Snapshot>,
    entry: &Entry<'a>,
    auth: &mut AuthResult,
) -> Result<Option<Entry<'a>>, Refusal> {
    let proposal = match entry.switching {
        _ if auth.is_refused => None,
        Switching::Never => None,
        Switching::IfProposed => ask_filters(request, entry.tenant, auth).await?,
        Switching::To(target) => Some(Proposal { target: target.id.to_string(), filter: None }),
    };
    match proposal {
        Some(proposal) => {
            Box::pin(perform_switch(request, snapshot, entry.tenant, proposal)).await.map(Some)
        }
        None => Ok(None),
    }
}

async fn perform_switch<'a>(
    request: &mut RequestContext,
    snapshot: &'a Arc<Snapshot>,
    from: &Tenant,
    proposal: Proposal,
) -> Result<Entry<'a>, Refusal> {
    let queries = PipelineQueries::of(request);
    let switcher = Switcher { snapshot, queries: &*queries, reporter: &request.reporter };
    let (tenant, caller) = switcher.switch(&mut request.exchange, from, &proposal).await?;
    let exchange = &mut *request.exchange;
    if let (SwitchedCaller::AlongEdge(_), Some(token)) = (&caller, &exchange.token) {
        okapi::replace_credentials(&mut exchange.headers, token);
    }
    if tenant.is_eureka {
        eureka::remove_credentials(&mut exchange.headers);
    }
    // The caller, notes and trace lines from the previous tenant must not carry over.
    (exchange.caller, exchange.notes, request.trace_lines) = (None, Vec::new(), Vec::new());
    exchange.calling_module = None;
    request.forget_route();
    set_tenant(request, tenant);
    Ok(Entry { tenant, switched_caller: Some(caller.into()), switching: Switching::Never })
}

fn set_tenant(request: &mut RequestContext, tenant: &Tenant) {
    if request.exchange.tenant != tenant.id {
        request.exchange.tenant = tenant.id.clone();
    }
    if tenant.is_eureka {
        request.protocol = &eureka::Eureka;
        eureka::sanitize_request(&mut request.exchange, &mut request.meta);
    }
    okapi::set_tenant(&mut request.exchange.headers, tenant);
    credentials::mark(&mut request.exchange.headers, &tenant.credential_headers);
}

/// Asks the Wasm filters, and then the HTTP ones that were granted `switch`.
async fn ask_filters(
    request: &mut RequestContext,
    tenant: &Tenant,
    auth: &mut AuthResult,
) -> Result<Option<Proposal>, Refusal> {
    for binding in tenant.filters(Hook::Switch) {
        match hooks::run(binding, Call::Switch, &mut request.exchange, &request.reporter).await? {
            Decision::Switch(name) => return Ok(proposal(request, tenant, &name, &binding.id)),
            Decision::Answer(refusal) => {
                auth.refuse(&mut request.exchange, *refusal);
                return Ok(None);
            }
            _ => {}
        }
    }
    if !tenant.router.has_switch_filters() {
        return Ok(None);
    }
    let exchange = &request.exchange;
    for step in &tenant.router.switch_filters(exchange.method.as_str(), &exchange.path) {
        let hop = Hop { tenant, step, needs: None, auth, responder: None };
        let mut reply = Box::pin(forward::send(request, &hop, None)).await?;
        if !reply.status.is_success() {
            auth.refuse(&mut request.exchange, reply);
            return Ok(None);
        }
        reply.body.discard();
        let name = http_filters::proposed_tenant(&reply.headers);
        if let Some(proposal) = name.and_then(|name| proposal(request, tenant, name, step.module()))
        {
            return Ok(Some(proposal));
        }
    }
    Ok(None)
}

fn proposal(
    request: &RequestContext,
    from: &Tenant,
    name: &str,
    filter: &ModuleId,
) -> Option<Proposal> {
    Proposal::by_filter(&request.snapshot, from, name, filter)
}

/// The tenant of the request's token, if the client means to switch from there to `named`. A
/// consortium's member can never switch to an outside tenant with auth, but such a request still goes
/// through the checks so that it appears in the audit log.
fn home_to_leave<'a>(
    request: &RequestContext,
    snapshot: &'a Snapshot,
    named: &Tenant,
) -> Option<&'a Tenant> {
    let token = request.exchange.token.as_ref().map(HeaderValue::as_bytes)?;
    other_home(snapshot, named, token).filter(|home| {
        snapshot.are_related(&home.id, &named.id)
            || (snapshot.consortia.contains_key(&home.id) && named.has_wasm_auth())
    })
}

/// The home tenant of a request that renews or ends a session. A client that has switched still does
/// both at home. This is not a switch, since the client gets only what naming its home tenant would
/// give it.
fn session_home<'a>(
    request: &RequestContext,
    snapshot: &'a Snapshot,
    named: &Tenant,
) -> Option<&'a Tenant> {
    let token = okapi::session_token(&request.exchange)?;
    let home = other_home(snapshot, named, token);
    home.filter(|home| snapshot.are_related(&home.id, &named.id))
}

/// The tenant that issued a token of the gateway's or of Keycloak's, if that is not the named tenant.
fn other_home<'a>(snapshot: &'a Snapshot, named: &Tenant, token: &[u8]) -> Option<&'a Tenant> {
    if named.is_eureka {
        // The claim only chooses whose filter will verify the token.
        let realm =
            snapshot.consortia.get(&named.id).and_then(|_| eureka::realm_in_token(token))?;
        return snapshot.tenant(&realm).filter(|home| home.is_eureka && home.id != named.id);
    }
    // Reading the token costs more than all of this stage does otherwise.
    let could_switch =
        snapshot.settings.allow_cross_tenant_requests || !snapshot.consortia.is_empty();
    if !could_switch
        || okapi::tenant_in_token(token).is_ok_and(|id| id.as_deref() == Some(&named.id))
    {
        return None;
    }
    let claims = snapshot.services.keys.open(str::from_utf8(token).ok()?)?;
    let claims: Value = serde_json::from_str(&claims).ok()?;
    snapshot.tenant(claims["tenant"].as_str()?).filter(|home| home.id != named.id)
}

/// Implements the look-ups that the switch checks need, with subrequests and calls to filters.
struct PipelineQueries {
    snapshot: Arc<Snapshot>,
    reporter: Reporter,
    request_id: String,
    peer: IpAddr,
    is_dry_run: bool,
}

impl PipelineQueries {
    fn of(request: &RequestContext) -> Box<Self> {
        Box::new(Self {
            snapshot: request.snapshot.clone(),
            reporter: request.reporter.clone(),
            request_id: request.exchange.id.clone(),
            peer: request.exchange.peer,
            is_dry_run: request.exchange.is_dry_run(),
        })
    }
}

#[async_trait]
impl Queries for PipelineQueries {
    async fn look_up(
        &self,
        tenant: &Tenant,
        target: &str,
        permissions: &[&str],
    ) -> Result<Option<Value>, LookUpFailed> {
        let Self { snapshot, request_id, peer, is_dry_run, .. } = self;
        let parent = Parent { snapshot, id: request_id, peer: *peer, is_dry_run: *is_dry_run };
        subrequest::look_up(parent, tenant, target, permissions).await
    }

    async fn authorize(
        &self,
        tenant: &Tenant,
        authorizer: &Binding,
        needs: &Needs,
        auth_request: &mut Box<Exchange>,
    ) -> Result<Decision, Failure> {
        okapi::set_tenant(&mut auth_request.headers, tenant);
        hooks::run(authorizer, Call::Authorize(needs), auth_request, &self.reporter).await
    }
}
