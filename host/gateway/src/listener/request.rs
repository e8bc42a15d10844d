//! Hands one request to the pipeline, unless it is a probe.

use std::future::ready;

use futures_util::{FutureExt, future::Either};
use http::{HeaderValue, Request, Response, Version, header::CONNECTION};
use hyper::body::Incoming;
use oribi_http::{Payload, stall::StallTimer};

use super::{Shared, client_body::ClientBody, probes};
use crate::{
    pipeline::{ClientConnection, ClientRequest, ListenAddress, ResponseBody, serve_client},
    protocol::Refusal,
};

/// `oversize` is the refusal for a head that exceeded a size limit.
pub(super) fn answer(
    shared: &Shared,
    request: Request<Incoming>,
    connection: ClientConnection,
    oversize: Option<Refusal>,
) -> impl Future<Output = Response<ResponseBody>> + Send {
    let is_http1 = request.version() < Version::HTTP_2;
    let probe =
        request.uri().path().strip_prefix("/_").and_then(|path| probes::answer(path, shared));
    let response = match probe {
        Some(response) => Either::Left(ready(response)),
        None => {
            let stall_timer = StallTimer::new(shared.settings.body_timeout);
            let message = request.map(|body| Payload::stream(ClientBody { body, stall_timer }));
            let request = ClientRequest { message, connection, oversize: oversize.map(Box::new) };
            let local = if connection.listen_address == ListenAddress::Install {
                &shared.installs
            } else {
                &shared.admin
            };
            Either::Right(serve_client(shared.current.load_full(), &**local, request))
        }
    };
    response.map(move |mut response| {
        // Closing makes the client reconnect to another node between two requests, so that none is
        // lost.
        if is_http1 && shared.draining.is_set() {
            response.headers_mut().entry(CONNECTION).or_insert(HeaderValue::from_static("close"));
        }
        response
    })
}
