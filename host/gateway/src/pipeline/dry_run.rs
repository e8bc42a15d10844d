//! Runs a request through the pipeline up to its handler, with no effect.

use std::{net::IpAddr, sync::Arc};

use http::Request;
use oribi_http::{Payload, Reply};
use oribi_sandbox::Exchange;

use super::{
    context::{ClientConnection, ListenAddress, Source},
    stages::accept,
};
use crate::{
    snapshot::Snapshot,
    telemetry::observer::{Observer, Reporter},
};

/// The state in which a dry run ended.
pub(crate) struct DryRun {
    pub exchange: Box<Exchange>,
    /// What the client would get. It is empty if the request reached its handler.
    pub reply: Reply,
    /// The user id that an HTTP auth filter gave.
    pub http_user_id: Option<String>,
}

pub(crate) async fn dry_run(
    snapshot: Arc<Snapshot>,
    message: Request<Payload>,
    peer: IpAddr,
    observer: Arc<dyn Observer>,
) -> DryRun {
    let is_to_admin_listener =
        snapshot.settings.has_admin_listener && message.uri().path().starts_with("/_/");
    let listen_address =
        if is_to_admin_listener { ListenAddress::Admin } else { ListenAddress::Main };
    let connection = ClientConnection { peer, is_tls: false, listen_address };
    let (mut request, accepted) = accept::accept(snapshot, Source::DryRun, message, connection);
    request.reporter = Reporter::to(observer);
    let outcome = match accepted {
        Ok(()) => Box::pin(super::run(&mut request, None)).await,
        Err(refusal) => Err(refusal),
    };
    let reply = outcome.unwrap_or_else(|refusal| request.refuse(refusal));
    DryRun { exchange: request.exchange, reply, http_user_id: request.http_user_id }
}
