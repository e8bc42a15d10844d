//! The HTTP client: streaming, over connections that each worker keeps for itself.

mod endpoint;
mod error;
mod health;
mod pool;
mod progress;

use std::{pin::pin, time::Duration};

use http::{
    HeaderValue, Method, Request, Response, StatusCode,
    header::{CONTENT_LENGTH, HOST, TRANSFER_ENCODING, UPGRADE},
};
use http_body::Body;
use hyper::{body::Incoming, upgrade::OnUpgrade};
use oribi_http::{Payload, Reply, headers::remove_hop_by_hop};

use self::pool::Connection;
pub(crate) use self::{
    endpoint::choose, error::Undelivered, pool::close_idle_connections_regularly,
};
pub use self::{
    endpoint::{BadUrl, Endpoint},
    error::UpstreamError,
};

/// Sends a request whose URI came from [`Endpoint::target`]. Dropping the future closes the
/// connection. `timeout` is how long nothing may move before the answer starts.
pub async fn send(
    endpoint: &Endpoint,
    request: Request<Payload>,
    timeout: Duration,
) -> Result<Reply, UpstreamError> {
    let (head, body) = request.into_parts();
    let outcome = deliver(endpoint, || Request::from_parts(head.clone(), ()), body, timeout).await;
    outcome.map(|(reply, _)| reply).map_err(|undelivered| undelivered.error)
}

/// As [`send`], and returns the connection too if the request offered an upgrade that the backend
/// took. `make_head` is called a second time only if the request must be sent again, so no copy of
/// the head has to be kept for that.
pub(crate) async fn deliver(
    endpoint: &Endpoint,
    make_head: impl Fn() -> Request<()>,
    mut body: Payload,
    timeout: Duration,
) -> Result<(Reply, Option<OnUpgrade>), Box<Undelivered>> {
    let _counted = endpoint.health.count();
    let progress = progress::watch(&mut body);
    let outcome = progress.limit(timeout, pin!(exchange(endpoint, &make_head, body))).await;
    let outcome =
        outcome.unwrap_or_else(|| Err(Undelivered::sent(UpstreamError::Timeout(timeout))));
    match outcome.as_ref().map_err(|undelivered| &undelivered.error) {
        Ok(_) => endpoint.health.record_answer(),
        Err(UpstreamError::RequestBody(_) | UpstreamError::ClientStalled(_)) => {}
        Err(_) => endpoint.health.record_failure(),
    }
    let (response, connection) = outcome?;
    let (mut head, body) = response.into_parts();
    let mut codings = head.headers.get_all(TRANSFER_ENCODING).into_iter();
    let is_foreign_coding =
        codings.any(|coding| !coding.as_bytes().eq_ignore_ascii_case(b"chunked"));
    let is_upgrade = head.status == StatusCode::SWITCHING_PROTOCOLS;
    let is_as_offered = || {
        (make_head().headers().get(UPGRADE).zip(head.headers.get(UPGRADE))).is_some_and(
            |(offered, taken)| offered.as_bytes().eq_ignore_ascii_case(taken.as_bytes()),
        )
    };
    if is_foreign_coding || (is_upgrade && !is_as_offered()) {
        let cause = "it switched to a protocol or coding that was not offered";
        return Err(Undelivered::sent(UpstreamError::Exchange(cause.into())));
    }
    remove_hop_by_hop(&mut head.headers);
    let body = if is_upgrade { Payload::default() } else { connection.lend_to(body) };
    Ok((Reply { status: head.status, headers: head.headers, body }, head.extensions.remove()))
}

async fn exchange(
    endpoint: &Endpoint,
    make_head: &impl Fn() -> Request<()>,
    mut body: Payload,
) -> Result<(Response<Incoming>, Connection), Box<Undelivered>> {
    let request_with = |body| {
        let mut request = make_head().map(|()| body);
        request.headers_mut().insert(HOST, endpoint.host.clone());
        frame(&mut request);
        request
    };
    if let Some(mut connection) = Connection::idle(endpoint) {
        // The backend may have closed it. Try again only what never left, or may arrive twice.
        let (spare, response) = {
            let request = request_with(body);
            let spare = request.method().is_idempotent().then(|| request.body().try_clone());
            (spare.flatten(), connection.sender.try_send_request(request))
        };
        match response.await {
            Ok(response) => return Ok((response, connection)),
            Err(mut failure) => {
                let unsent = failure.take_message().map(Request::into_body);
                let error = failure.into_error();
                let again = unsent.or(spare.filter(|_| !error.is_parse()));
                body = again.ok_or_else(|| Undelivered::sent(error))?;
            }
        }
    }
    Box::pin(async {
        let mut connection = match Connection::open(endpoint).await {
            Ok(connection) => connection,
            Err(error) => return Err(Box::new(Undelivered { error, unsent: Some(body) })),
        };
        let response = connection.sender.send_request(request_with(body)).await;
        Ok((response.map_err(Undelivered::sent)?, connection))
    })
    .await
}

/// Makes the framing headers describe the body that is really sent.
fn frame(request: &mut Request<Payload>) {
    let expects_body = matches!(*request.method(), Method::POST | Method::PUT | Method::PATCH);
    let size = request.body().size_hint().exact();
    let headers = request.headers_mut();
    match size {
        Some(0) if !expects_body && !headers.contains_key(CONTENT_LENGTH) => {}
        Some(size) => drop(headers.insert(CONTENT_LENGTH, size.into())),
        None => {
            headers.remove(CONTENT_LENGTH);
            headers.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
        }
    }
}
