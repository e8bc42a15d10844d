//! Runs the steps of a plan: HTTP filters, Wasm `pre` and `post` filters, and the handler.

use http::header::{ACCEPT_ENCODING, ACCESS_CONTROL_ALLOW_ORIGIN};
use oribi_catalog::{Hook, RouteError};
use oribi_http::Reply;
use oribi_sandbox::{Call, Decision, Eviction, Exchange};

use super::route::Route;
use crate::{
    pipeline::{
        context::{RequestContext, Source},
        forward, hooks, http_step, local,
        progress::Progress,
    },
    protocol::{AuthResult, Refusal, Responder, okapi},
    snapshot::{Backend, Binding, LocalModule, ModuleStep, Step},
    telemetry::observer::Event,
};

pub fn begin(request: &mut RequestContext, route: &Route, auth: AuthResult) -> Progress {
    let exchange = &mut request.exchange;
    let wasm_readers =
        route.tenant.filters(Hook::Post).iter().filter(|binding| {
            binding.reads_bodies() && route.is_covered_by(binding, &exchange.path)
        });
    // If one step reads the body of another's response, that body must not be compressed.
    if route.plan.body_readers + wasm_readers.count() > 1 {
        exchange.headers.remove(ACCEPT_ENCODING);
    }
    Progress { responder: auth.is_refused.then_some(Responder::Auth), auth, is_stopped: false }
}

pub async fn run(
    request: &mut RequestContext,
    route: &Route<'_>,
    steps: &[Step],
    progress: &mut Progress,
    admin_api: Option<&dyn LocalModule>,
) -> Result<(), Refusal> {
    for step in steps {
        let (call, position) = match *step {
            Step::Module(position) => {
                let module = &route.plan.modules[position];
                if should_call(module, &request.exchange, progress) {
                    call_module(request, route, module, progress, admin_api).await?;
                }
                continue;
            }
            Step::Pre(position) if progress.responder.is_none() => (Call::Pre, position),
            // A dry run has no response for a `post` filter to see.
            Step::Post(position) if request.source != Source::DryRun => (Call::Post, position),
            Step::Pre(_) | Step::Post(_) => continue,
        };
        let binding = &route.tenant.filters(call.hook())[position];
        let RequestContext { exchange, reporter, .. } = request;
        if !route.is_covered_by(binding, &exchange.path)
            || is_auth_look_up(exchange, &progress.auth)
        {
            continue;
        }
        match (hooks::edit(binding, call, exchange, reporter).await?, call) {
            (Some(reply), Call::Pre) => progress.answer(exchange, reply, Responder::Filter),
            (Some(reply), _) => exchange.response = reply,
            (None, _) => {}
        }
    }
    Ok(())
}

/// Only a handler of the type `redirect` leaves a request with no answer.
pub fn check_answered(progress: &Progress) -> Result<(), RouteError> {
    progress.responder.map(drop).ok_or(RouteError::NotFound)
}

/// After a refusal or a handler's error, only HTTP `pre` and `post` filters are still called.
fn should_call(step: &ModuleStep, exchange: &Exchange, progress: &Progress) -> bool {
    let is_going_well = match progress.responder {
        None => true,
        Some(Responder::Handler) => exchange.response.status.is_success(),
        Some(Responder::Auth | Responder::Filter) => false,
    };
    !progress.is_stopped && (is_going_well || step.is_pre_or_post_filter())
}

/// Whether auth itself made the request, for example to look up a user. `pre` and `post` filters need
/// no grant, so they are skipped on such a request and cannot forge its answer.
fn is_auth_look_up(exchange: &Exchange, auth: &AuthResult) -> bool {
    // mod-authtoken's look-ups come over HTTP, with a token that it has just verified.
    exchange.is_for_auth()
        || (auth.is_granted_over_http
            && exchange.token.as_ref().is_some_and(okapi::is_auth_modules_token))
}

async fn call_module(
    request: &mut RequestContext,
    route: &Route<'_>,
    step: &ModuleStep,
    progress: &mut Progress,
    admin_api: Option<&dyn LocalModule>,
) -> Result<(), Refusal> {
    if request.source == Source::DryRun && !step.is_auth_filter() {
        skip_in_dry_run(request, step, progress);
        return Ok(());
    }
    let tenant = route.tenant;
    // The guard evicts however the write ends, also if the client leaves in the middle of it. Auth
    // filters learn of a write from its answer, so if there is none, their caches go too.
    let may_change_users = okapi::users::may_change_users(&request.exchange.method, step);
    let mut evict = may_change_users.then(|| {
        let eviction = Eviction::Users(tenant.id.to_string());
        scopeguard::guard((request.snapshot.clone(), eviction), |(snapshot, eviction)| {
            snapshot.evict_everywhere(eviction);
        })
    });
    let reply = match step.backend {
        Backend::Http | Backend::Service => {
            http_step::call(request, route, step, progress).await.map(|()| None)?
        }
        Backend::Wasm(position) => Some(
            Box::pin(serve_in_wasm(request, &tenant.filters(Hook::Serve)[position], step)).await?,
        ),
        Backend::AdminApi | Backend::Native => {
            Some(Box::pin(local::call(request, tenant, step, &progress.auth, admin_api)).await?)
        }
    };
    if let Some(reply) = reply {
        progress.answer(&mut request.exchange, reply, Responder::Handler);
    }
    if let Some((_, eviction)) = evict.as_deref_mut() {
        *eviction = Eviction::Accounts(tenant.id.to_string());
    }
    Ok(())
}

/// Reports a call that a dry run must skip, since the call could have an effect.
fn skip_in_dry_run(request: &mut RequestContext, step: &ModuleStep, progress: &mut Progress) {
    if step.is_handler() {
        request.reporter.report(Event::HandlerReached);
        progress.answer(&mut request.exchange, Reply::default(), Responder::Handler);
    } else {
        forward::report_filter(request, step, &"not called", None);
    }
}

async fn serve_in_wasm(
    request: &mut RequestContext,
    server: &Binding,
    step: &ModuleStep,
) -> Result<Reply, Refusal> {
    let RequestContext { exchange, reporter, .. } = request;
    // A filter tells its routes apart by path, so it must see the one that was authorised.
    exchange.rewritten_path = step.link.path.as_deref().map(Into::into);
    let Decision::Answer(reply) = hooks::run(server, Call::Serve, exchange, reporter).await? else {
        return Err(RouteError::NotFound.into());
    };
    request.has_own_cors |= reply.headers.contains_key(ACCESS_CONTROL_ALLOW_ORIGIN);
    Ok(*reply)
}
