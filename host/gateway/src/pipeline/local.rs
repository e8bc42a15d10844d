//! Calls a module that is part of the binary: the admin API or the directory.

use std::{sync::Arc, time::Instant};

use oribi_catalog::RouteError;
use oribi_http::{Query, Reply};
use oribi_sandbox::{CallerKind, Exchange};

use super::{context::RequestContext, forward};
use crate::{
    protocol::{AuthResult, Refusal},
    snapshot::{Backend, LocalAuth, LocalModule, LocalRequest, ModuleStep, Snapshot, Tenant},
};

/// The body limit for everything except admin API writes. It is small because anyone may send a login
/// or a health check.
const MAX_BODY_BYTES: usize = 1 << 20;

/// Buffers the request's body and builds a [`LocalRequest`] that has no route or caller yet.
async fn read(
    snapshot: &Arc<Snapshot>,
    exchange: &mut Exchange,
    limit: usize,
) -> Result<LocalRequest, Refusal> {
    Ok(LocalRequest {
        body: exchange.body.read(limit).await?,
        snapshot: snapshot.clone(),
        id: exchange.id.clone(),
        tenant: exchange.tenant.clone(),
        peer: exchange.peer,
        method: exchange.method.clone(),
        path: exchange.path.clone(),
        pattern: String::new(),
        query: Query::parse(exchange.query.as_deref().unwrap_or_default()),
        headers: exchange.headers.clone(),
        auth: LocalAuth::default(),
        is_dry_run: exchange.is_dry_run(),
    })
}

/// Passes an install call to the control plane. The tenant may be too new to be in the snapshot.
pub(super) async fn call_for_install(
    request: &mut RequestContext,
    tenant: &str,
    installs: &dyn LocalModule,
) -> Result<Reply, Refusal> {
    let call = read(&request.snapshot, &mut request.exchange, MAX_BODY_BYTES).await?;
    Ok(installs.handle(LocalRequest { tenant: tenant.into(), ..call }).await)
}

pub(super) async fn call(
    request: &mut RequestContext,
    tenant: &Tenant,
    step: &ModuleStep,
    auth: &AuthResult,
    admin_api: Option<&dyn LocalModule>,
) -> Result<Reply, Refusal> {
    let (snapshot, exchange) = (&request.snapshot, &mut *request.exchange);
    let is_admin_api = step.backend == Backend::AdminApi;
    let module = if is_admin_api { admin_api } else { snapshot.native(step.module()) };
    // Permissions were checked for the path that the client sent, not a redirect's.
    let module = module.filter(|_| step.link.path.is_none()).ok_or(RouteError::NotFound)?;
    let is_change = is_admin_api && !exchange.method.is_safe();
    let limit = if is_change { snapshot.settings.max_buffered_bytes } else { MAX_BODY_BYTES };

    let has_account = exchange.caller.as_ref().is_none_or(|caller| caller.kind == CallerKind::User);
    let user_id = auth.user_id.as_ref().and_then(|id| id.to_str().ok());
    let local_request = LocalRequest {
        pattern: step.entry().pattern_or_path().into(),
        auth: LocalAuth {
            is_operator: (request.meta.has_admin_token && is_admin_api) || !tenant.has_auth(),
            caller: exchange.caller.as_deref().cloned(),
            user_id: user_id.filter(|_| has_account).map(Into::into),
            permissions: exchange.permissions.clone(),
            token: exchange.token.clone().filter(|_| exchange.switch.is_none()),
        },
        ..read(snapshot, exchange, limit).await?
    };
    let started = Instant::now();
    let reply = module.handle(local_request).await;
    let line = forward::trace_line(request, step, "", reply.status, started);
    request.trace_lines.extend(line);
    Ok(reply)
}
