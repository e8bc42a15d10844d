//! One request and its answer over HTTP/2, through hyper's client. gRPC services need it.

mod pool;
mod request_body;

use std::{pin::pin, sync::Arc, time::Duration};

use http::{Request, Response, header::CONTENT_TYPE};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use oribi_http::{Payload, Reply, headers::remove_hop_by_hop};
use tokio::time::{timeout, timeout_at};

pub(super) use self::pool::sweep;
use self::{
    pool::Slot,
    request_body::{Progress, Upload},
};
use super::{Endpoint, RequestHead, SendFailure, UpstreamError, error::root_cause};

/// Sends a request, and returns when the head of the answer has come. `limit` starts again whenever
/// more of the request's body has left.
pub(super) async fn exchange(
    endpoint: &Endpoint,
    make_head: impl Fn() -> RequestHead,
    mut body: Payload,
    limit: Duration,
) -> Result<Reply, Box<SendFailure>> {
    if let Some(slot) = pool::take(endpoint) {
        // The backend may close a connection just as a request leaves. Such a request is sent again
        // only if it never left, or may arrive twice.
        let head = make_head();
        let retry_body = head.method().is_idempotent().then(|| body.try_clone()).flatten();
        match send(endpoint, slot, head, body, limit).await.map_err(|failure| *failure) {
            Ok(reply) => return Ok(reply),
            Err(SendFailure { error, unsent }) => {
                let retry_body = retry_body.filter(|_| matches!(error, UpstreamError::Closed(_)));
                body = unsent.or(retry_body).ok_or_else(|| SendFailure::sent(error))?;
            }
        }
    }
    match timeout(limit, pool::open(endpoint)).await {
        Ok(Ok(slot)) => send(endpoint, slot, make_head(), body, limit).await,
        Ok(Err(error)) => Err(Box::new(SendFailure { error, unsent: Some(body) })),
        Err(_) => Err(SendFailure::sent(UpstreamError::Timeout(limit))),
    }
}

async fn send(
    endpoint: &Endpoint,
    mut slot: Slot,
    head: RequestHead,
    body: Payload,
    limit: Duration,
) -> Result<Reply, Box<SendFailure>> {
    let request = head.into_http2(&endpoint.origin).map_err(SendFailure::sent)?;
    let progress = Arc::new(Progress::new(is_grpc(&request)));
    let request = request.map(|()| Upload::new(body, progress.clone()));
    let outcome = {
        let mut answer = pin!(slot.sender.try_send_request(request));
        loop {
            match timeout_at(progress.last_moved() + limit, answer.as_mut()).await {
                Ok(outcome) => break outcome,
                Err(_) if progress.last_moved().elapsed() < limit => {}
                Err(_) => return Err(SendFailure::sent(UpstreamError::Timeout(limit))),
            }
        }
    };
    let progress = scopeguard::guard(progress, |progress| progress.forbid_pauses());
    match outcome {
        Ok(response) => Ok(into_reply(response, (slot, progress))),
        Err(mut failure) => {
            let unsent = failure.take_message().map(|request| request.into_body().into_source());
            let closed = || UpstreamError::Closed(root_cause(&failure.into_error()));
            Err(Box::new(SendFailure {
                error: progress.take_error().unwrap_or_else(closed),
                unsent,
            }))
        }
    }
}

/// The client of a gRPC stream may be silent for as long as the answer lasts.
fn is_grpc(request: &Request<()>) -> bool {
    let content_type = request.headers().get(CONTENT_TYPE);
    content_type.is_some_and(|value| value.as_bytes().starts_with(b"application/grpc"))
}

/// `guards` live for as long as the body of the answer does.
fn into_reply(response: Response<Incoming>, guards: impl Send + Sync + 'static) -> Reply {
    let (mut head, body) = response.into_parts();
    remove_hop_by_hop(&mut head.headers);
    let body = body.map_err(move |error| {
        let _owned_by_the_body = &guards;
        error
    });
    Reply { status: head.status, headers: head.headers, body: Payload::stream(body) }
}
