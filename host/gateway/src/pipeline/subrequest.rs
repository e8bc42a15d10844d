//! The requests that filters, and the host itself, make on behalf of a client's request.

use std::{net::IpAddr, sync::Arc};

use async_trait::async_trait;
use futures_util::future::BoxFuture;
use http::{HeaderValue, Request, StatusCode, header::ACCEPT};
use oribi_http::{Payload, Reply};
use oribi_sandbox::{CallChain, CallerKind, Error, Exchange, Identity, ModuleCall, Outbound};
use serde_json::Value;
use tokio_util::task::AbortOnDropHandle;

use super::{
    context::{RequestContext, Source},
    response_body::ResponseBody,
    stages::log,
};
use crate::{
    protocol::okapi,
    snapshot::{LocalRequest, Snapshot, Tenant},
    switch::LookUpFailed,
    telemetry::trace::{Kind, Span},
    upstream::{self, Endpoint},
};

/// The subject of the host's own calls.
const HOST: &str = "oribi";
const MAX_RECORD_BYTES: usize = 1 << 20;

/// The request that needs a subrequest to be made.
#[derive(Clone, Copy)]
pub(crate) struct Parent<'a> {
    pub snapshot: &'a Arc<Snapshot>,
    pub id: &'a str,
    pub peer: IpAddr,
    pub is_dry_run: bool,
}

impl<'a> Parent<'a> {
    pub fn of(request: &'a LocalRequest) -> Self {
        let LocalRequest { snapshot, id, peer, is_dry_run, .. } = request;
        Self { snapshot, id, peer: *peer, is_dry_run: *is_dry_run }
    }

    /// A request of the host's own, with no caller yet.
    fn exchange_for(self, tenant: &str, request: Request<Payload>) -> Exchange {
        let (head, body) = request.into_parts();
        Exchange {
            id: okapi::subrequest_id(self.id, head.uri.path()),
            tenant: tenant.into(),
            peer: self.peer,
            method: head.method,
            path: head.uri.path().into(),
            query: head.uri.query().map(Into::into),
            headers: head.headers,
            body,
            call_chain: Some(CallChain::for_auth(self.snapshot.clone(), self.is_dry_run)),
            ..Exchange::default()
        }
    }
}

/// Lets a module inside the binary call a module of `tenant`, holding `permissions`.
pub async fn call_as_host(
    parent: &LocalRequest,
    tenant: &str,
    permissions: &[&str],
    request: Request<Payload>,
) -> Reply {
    call_for_host(Parent::of(parent), tenant, permissions, request).await
}

/// Lets a module inside the binary call a module of its tenant, with its caller's own token.
pub async fn call_as_caller(parent: &LocalRequest, request: Request<Payload>) -> Reply {
    let exchange = Parent::of(parent).exchange_for(&parent.tenant, request);
    serve(parent.snapshot.clone(), Exchange { token: parent.auth.token.clone(), ..exchange }).await
}

pub(crate) async fn call_for_host(
    parent: Parent<'_>,
    tenant: &str,
    permissions: &[&str],
    request: Request<Payload>,
) -> Reply {
    let caller = Some(Arc::new(Identity {
        permissions: permissions.iter().map(ToString::to_string).collect(),
        ..Identity::new(CallerKind::Service, HOST, tenant)
    }));
    serve(parent.snapshot.clone(), Exchange { caller, ..parent.exchange_for(tenant, request) })
        .await
}

/// Gets a JSON record from a module. The result is `None` only if the record is known to be absent:
/// its module says so, or the tenant has no such module.
pub(crate) async fn look_up(
    parent: Parent<'_>,
    tenant: &Tenant,
    target: &str,
    permissions: &[&str],
) -> Result<Option<Value>, LookUpFailed> {
    let failed = || LookUpFailed(tenant.id.to_string());
    let mut request = Request::get(target).body(Payload::default()).map_err(|_| failed())?;
    request.headers_mut().insert(ACCEPT, HeaderValue::from_static("application/json, text/plain"));
    let mut reply = call_for_host(parent, &tenant.id, permissions, request).await;
    let body = reply.body.read(MAX_RECORD_BYTES).await.map_err(|_| failed())?;
    match reply.status {
        StatusCode::OK => serde_json::from_slice(&body).map(Some).map_err(|_| failed()),
        StatusCode::NOT_FOUND => Ok(None),
        _ => Err(failed()),
    }
}

/// Runs a subrequest in its own task, which keeps it off the calling filter's stack and CPU time.
fn serve(snapshot: Arc<Snapshot>, exchange: Exchange) -> BoxFuture<'static, Reply> {
    let span =
        exchange.trace_context().map(|parent| Span::below(parent, Kind::Internal, String::new()));
    let mut request = RequestContext::new(snapshot, Source::Subrequest, Box::new(exchange));
    request.trace_in(span);
    let mut logged = log::when_dropped(request);
    let task = AbortOnDropHandle::new(tokio::spawn(async move {
        let request = &mut logged.request;
        let outcome = super::run(request, None).await;
        let reply = outcome.unwrap_or_else(|refusal| request.protocol.refuse(refusal));
        Reply { body: ResponseBody::new(logged, reply.status, reply.body).into_payload(), ..reply }
    }));
    let failed = |_| Reply::text(StatusCode::SERVICE_UNAVAILABLE, "The nested call was cut short");
    Box::pin(async move { task.await.unwrap_or_else(failed) })
}

#[async_trait]
impl Outbound for Snapshot {
    async fn call(self: Arc<Self>, call: ModuleCall) -> Result<Reply, Error> {
        let ModuleCall { request, tenant, filter, permissions, parent_id, peer, call_chain } = call;
        let caller = Identity::new(CallerKind::Service, filter.as_str(), &tenant);
        let parent =
            Parent { snapshot: &self, id: &parent_id, peer, is_dry_run: call_chain.is_dry_run };
        let exchange = Exchange {
            caller: Some(Arc::new(Identity { permissions, ..caller })),
            call_chain: Some(call_chain),
            ..parent.exchange_for(&tenant, request)
        };
        Ok(serve(self, exchange).await)
    }

    async fn http(&self, mut request: Request<Payload>) -> Result<Reply, Error> {
        let origin = Endpoint::origin_of(request.uri()).map_err(Error::invalid)?;
        *request.uri_mut() =
            origin.target(request.uri().path(), request.uri().query()).map_err(Error::invalid)?;
        let sent = upstream::send(&origin, request, self.settings.upstream_timeout).await;
        sent.map_err(|error| Error::unavailable(format_args!("{origin}: {error}")))
    }
}
