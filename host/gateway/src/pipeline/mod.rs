//! The life of a request. [`run`] lists its stages in order, and each stage is a file in `stages`.
//!
//! A request enters through `client`, `subrequest` or `dry_run`. `hooks`, `forward` and `local` are how
//! the stages call Wasm filters, HTTP backends and the modules inside the binary. `reachability` says
//! which backends each listener leads to.

mod client;
mod context;
mod dry_run;
mod forward;
mod hooks;
mod http_step;
mod local;
mod log_queue;
mod progress;
mod reachability;
mod requeue;
mod response_body;
mod stages;
mod subrequest;
mod system;
mod websocket;

use oribi_http::Reply;

pub(crate) use self::{
    client::{ClientRequest, serve_client},
    context::{ClientConnection, ListenAddress},
    dry_run::{DryRun, dry_run},
    log_queue::LogQueue,
    response_body::ResponseBody,
    stages::accept::MAX_HEADER_LINES,
    subrequest::{Parent, call_for_host, look_up},
};
use self::{
    context::RequestContext,
    stages::{
        admit, authenticate, authorize, bypass, enforce, module_call, operator,
        preflight::{self, Preflight},
        respond, route, steps, switch, tenant,
    },
};
pub use self::{
    subrequest::{call_as_caller, call_as_host},
    system::{SystemCall, SystemError, forward_install_call, system_call},
};
use crate::{protocol::Refusal, snapshot::LocalModule};

/// Runs the stages from after `accept` to the response. `log` runs when the response has been sent.
///
/// Without `admin_api`, the request cannot reach the admin API. On the install listener, that argument
/// is the handler of install calls instead.
async fn run(
    request: &mut RequestContext,
    admin_api: Option<&dyn LocalModule>,
) -> Result<Reply, Refusal> {
    let snapshot = &request.snapshot.clone();
    if bypass::is_possible(request)
        && let Some(reply) = Box::pin(bypass::answer(request, snapshot, admin_api)).await?
    {
        return Ok(reply);
    }
    let named = match preflight::requested_method(request) {
        None => tenant::resolve(request, snapshot).await?,
        Some(method) => match Box::pin(preflight::answer(request, snapshot, &method)).await? {
            Preflight::Answered(reply) => return Ok(reply),
            Preflight::PassedOn(tenant) => tenant,
        },
    };
    if let Some(module) = request.calling_module.clone() {
        module_call::enter(request, snapshot, named, &module)?;
    }
    admit::on_arrival(request, named)?;

    // A request that switches tenant passes these stages twice, once in each tenant.
    let mut entry = switch::first_entry(request, snapshot, named).await?;
    let (route, mut auth) = loop {
        if let Some(handler) = operator::admin_route(request, &entry) {
            return Box::pin(operator::call(request, entry.tenant, &handler, admin_api)).await;
        }
        // A path with no route gets its 404 before auth, unless the request may yet switch.
        let route = route::find(request, &entry)?;
        let auth_permit = match admit::must_wait(request, entry.tenant) {
            Some(over_limit) => {
                Some(Box::pin(admit::wait_for_auth_permit(entry.tenant, over_limit)).await?)
            }
            None => None,
        };
        let mut auth = authenticate::run(request, &mut entry, &route).await?;
        drop(auth_permit);
        admit::after_authentication(request, entry.tenant)?;
        match switch::next_entry(request, snapshot, &entry, &mut auth).await? {
            Some(next) => entry = next,
            None => break (route, auth),
        }
    };
    let mut route = match route {
        Ok(route) => route,
        Err(_) if auth.is_refused => return Ok(respond::take_response(request, &auth)),
        Err(no_route) => return Err(no_route),
    };

    authorize::run(request, &mut route, &mut auth).await?;
    let mut progress = steps::begin(request, &route, auth);
    steps::run(request, &route, &route.plan.auth_steps, &mut progress, admin_api).await?;
    admit::remember_tokens(request, route.tenant, &progress.auth);
    enforce::check(request, &route, &progress)?;
    steps::run(request, &route, &route.plan.steps, &mut progress, admin_api).await?;
    steps::check_answered(&progress)?;
    Ok(respond::take_response(request, &progress.auth))
}
