//! Carries out the requests that filters make.

use std::sync::Arc;

use async_trait::async_trait;
use http::Request;
use oribi_sandbox::{
    CallerKind, Error, Identity, ModuleCall, Outbound,
    message::{Exchange, Payload, Reply},
};
use tokio_util::task::AbortOnDropHandle;

use crate::{Snapshot, headers, pipeline::Visit, upstream::Endpoint};

#[async_trait]
impl Outbound for Snapshot {
    async fn call(self: Arc<Self>, call: ModuleCall) -> Result<Reply, Error> {
        let (head, body) = call.request.into_parts();
        let caller = Identity::new(CallerKind::Service, call.filter.as_str(), &call.tenant);
        let exchange = Exchange {
            id: headers::request_id(Some(&call.parent_id), head.uri.path()),
            tenant: call.tenant,
            peer: call.peer,
            method: head.method,
            path: head.uri.path().into(),
            query: head.uri.query().map(Into::into),
            headers: head.headers,
            body,
            caller: Some(Identity { permissions: call.permissions, ..caller }),
            lineage: Some(call.lineage),
            ..Exchange::default()
        };
        // A task of its own keeps the nested pipeline off the calling guest's stack and CPU account.
        let visit = Visit::new(self, Box::new(exchange));
        AbortOnDropHandle::new(tokio::spawn(visit.serve_filter())).await.map_err(Error::unavailable)
    }

    async fn http(&self, mut request: Request<Payload>) -> Result<Reply, Error> {
        let origin = Endpoint::origin_of(request.uri()).map_err(Error::invalid)?;
        *request.uri_mut() =
            origin.target(request.uri().path(), request.uri().query()).map_err(Error::invalid)?;
        let sent = origin.send(request, self.settings.upstream_timeout).await;
        sent.map_err(|error| Error::unavailable(format_args!("{origin}: {error}")))
    }
}
