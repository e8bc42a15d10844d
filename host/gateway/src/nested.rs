//! Carries out the requests that filters, and the host itself, make on behalf of a client's.

use std::{net::IpAddr, sync::Arc};

use async_trait::async_trait;
use futures_util::future::BoxFuture;
use http::{HeaderValue, Request, StatusCode};
use oribi_http::{Payload, Reply};
use oribi_sandbox::{
    CallChain, CallerKind, Error, Exchange, Identity, ModuleCall, Outbound, Remark,
};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, PercentEncode, utf8_percent_encode};
use tokio_util::task::AbortOnDropHandle;

use crate::{Snapshot, headers, pipeline::Visit, upstream::Endpoint};

/// The subject of the host's own calls.
const HOST: &str = "oribi";

/// The request that needs a call to be made.
#[derive(Clone, Copy)]
pub(crate) struct Cause<'a> {
    pub id: &'a str,
    pub peer: IpAddr,
}

/// An id as one segment of the path of a call.
pub(crate) fn path_segment(id: &str) -> PercentEncode<'_> {
    const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-');
    utf8_percent_encode(id, ESCAPED)
}

fn exchange_for(cause: Cause, tenant: &str, request: Request<Payload>) -> Exchange {
    let (head, body) = request.into_parts();
    Exchange {
        id: headers::request_id(Some(cause.id), head.uri.path()),
        tenant: tenant.into(),
        peer: cause.peer,
        method: head.method,
        path: head.uri.path().into(),
        query: head.uri.query().map(Into::into),
        headers: head.headers,
        body,
        ..Exchange::default()
    }
}

impl Snapshot {
    pub(crate) async fn call_as_host(
        self: &Arc<Self>,
        cause: Cause<'_>,
        tenant: &str,
        permissions: &[&str],
        request: Request<Payload>,
    ) -> Reply {
        let caller = Identity {
            permissions: permissions.iter().map(ToString::to_string).collect(),
            ..Identity::new(CallerKind::Service, HOST, tenant)
        };
        let call_chain = Some(CallChain::for_auth(self.clone()));
        self.serve_nested(Exchange {
            caller: Some(caller),
            call_chain,
            ..exchange_for(cause, tenant, request)
        })
        .await
    }

    pub(crate) async fn call_with_token(
        self: &Arc<Self>,
        cause: Cause<'_>,
        tenant: &str,
        token: Option<HeaderValue>,
        request: Request<Payload>,
    ) -> Reply {
        let call_chain = Some(CallChain::for_auth(self.clone()));
        self.serve_nested(Exchange { token, call_chain, ..exchange_for(cause, tenant, request) })
            .await
    }

    /// A task of its own keeps the nested pipeline off the calling guest's stack and CPU account.
    fn serve_nested(self: &Arc<Self>, exchange: Exchange) -> BoxFuture<'static, Reply> {
        let visit = Visit::nested(self.clone(), Box::new(exchange));
        let task = AbortOnDropHandle::new(tokio::spawn(visit.serve_nested()));
        let failed =
            |_| Reply::text(StatusCode::SERVICE_UNAVAILABLE, "The nested call was cut short");
        Box::pin(async move { task.await.unwrap_or_else(failed) })
    }
}

#[async_trait]
impl Outbound for Snapshot {
    async fn call(self: Arc<Self>, call: ModuleCall) -> Result<Reply, Error> {
        let caller = Identity::new(CallerKind::Service, call.filter.as_str(), &call.tenant);
        let cause = Cause { id: &call.parent_id, peer: call.peer };
        let exchange = Exchange {
            caller: Some(Identity { permissions: call.permissions, ..caller }),
            call_chain: Some(call.call_chain),
            ..exchange_for(cause, &call.tenant, call.request)
        };
        Ok(self.serve_nested(exchange).await)
    }

    fn is_dry_run(&self) -> bool {
        self.rehearsal.is_some()
    }

    fn remark(&self, remark: Remark) {
        if let Some(explanation) = &self.rehearsal {
            explanation.lock().filters.push(remark.into());
        }
    }

    async fn http(&self, mut request: Request<Payload>) -> Result<Reply, Error> {
        let origin = Endpoint::origin_of(request.uri()).map_err(Error::invalid)?;
        *request.uri_mut() =
            origin.target(request.uri().path(), request.uri().query()).map_err(Error::invalid)?;
        let sent = origin.send(request, self.settings.upstream_timeout).await;
        sent.map_err(|error| Error::unavailable(format_args!("{origin}: {error}")))
    }
}
