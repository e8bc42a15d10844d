//! Readiness and liveness. Neither depends on the store, since a node serves on without it.

use std::{convert::Infallible, future::ready, time::Duration};

use http::{Request, Response, StatusCode};
use hyper::{body::Incoming, server::conn::http1::Builder, service::service_fn};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;

use super::Shared;
use crate::pipeline::ResponseBody;

const PROBE_TIME: Duration = Duration::from_secs(5);

fn response(status: StatusCode) -> Response<ResponseBody> {
    let mut response = Response::default();
    *response.status_mut() = status;
    response
}

pub(super) fn answer(path: &str, shared: &Shared) -> Option<Response<ResponseBody>> {
    match path {
        "/readiness" if shared.draining.is_set() => Some(response(StatusCode::SERVICE_UNAVAILABLE)),
        "/readiness" | "/liveness" => Some(response(StatusCode::NO_CONTENT)),
        _ => None,
    }
}

/// One request on the health port.
pub(super) async fn serve(stream: TcpStream, shared: &Shared) {
    let service = service_fn(|request: Request<Incoming>| {
        ready(Ok::<_, Infallible>(
            answer(request.uri().path(), shared).unwrap_or_else(|| response(StatusCode::NOT_FOUND)),
        ))
    });
    let connection =
        Builder::new().keep_alive(false).serve_connection(TokioIo::new(stream), service);
    let _ = tokio::time::timeout(PROBE_TIME, connection).await;
}
