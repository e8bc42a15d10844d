//! The HTTP client. Bodies stream, and each worker keeps its own connections.

mod connection;
mod endpoint;
mod error;
mod health;
mod http1;
mod http2;
mod own_urls;
mod pool;
mod request_head;
mod service;
mod tls;

use std::time::{Duration, Instant};

use http::Request;
use oribi_http::{Payload, Reply};

use self::{connection::Connection, http1::Answer};
pub(crate) use self::{
    connection::Tunnel, endpoint::choose, error::SendFailure, own_urls::make_relative,
    pool::start_own_pool, request_head::RequestHead, service::key_of_group,
};
pub use self::{
    endpoint::{BadUrl, Endpoint},
    error::UpstreamError,
    own_urls::port,
    service::instances_of,
};

/// Sends a request whose URI came from [`Endpoint::target`]. Dropping the future closes the
/// connection. `timeout` is how long nothing may move before the answer starts.
pub async fn send(
    endpoint: &Endpoint,
    request: Request<Payload>,
    timeout: Duration,
) -> Result<Reply, UpstreamError> {
    let (parts, body) = request.into_parts();
    let target = parts.uri.path_and_query().map_or("/", |target| target.as_str());
    let make_head = || {
        let mut head = RequestHead::new(&parts.method, &[target], &endpoint.host);
        parts.headers.iter().for_each(|(name, value)| head.add(name, value));
        head
    };
    let outcome = deliver(endpoint, make_head, body, Instant::now(), timeout).await;
    outcome.map(|(reply, _)| reply).map_err(|failure| failure.error)
}

/// As [`send`], and returns the connection too if the request offered an upgrade that the backend
/// took. `make_head` is called a second time only if the request must be sent again, so no copy of
/// the head has to be kept for that.
pub(crate) async fn deliver(
    endpoint: &Endpoint,
    make_head: impl Fn() -> RequestHead,
    body: Payload,
    now: Instant,
    timeout: Duration,
) -> Result<(Reply, Option<Box<Tunnel>>), Box<SendFailure>> {
    let _counted = endpoint.health.count();
    let outcome = exchange(endpoint, make_head, body, now, timeout).await;
    match outcome.as_ref().map_err(|failure| &failure.error) {
        Ok(_) | Err(UpstreamError::NotOffered | UpstreamError::Malformed(_)) => {
            endpoint.health.record_answer()
        }
        Err(error) if error.is_backends_fault() => endpoint.health.record_failure(),
        Err(_) => {}
    }
    outcome
}

async fn exchange(
    endpoint: &Endpoint,
    make_head: impl Fn() -> RequestHead,
    mut body: Payload,
    now: Instant,
    timeout: Duration,
) -> Result<Answer, Box<SendFailure>> {
    // A WebSocket starts over HTTP/1.1, since few servers offer it over HTTP/2.
    if endpoint.speaks_http2 && !make_head().offers_upgrade() {
        let reply = Box::pin(http2::exchange(endpoint, make_head, body, timeout)).await;
        return reply.map(|reply| (reply, None));
    }
    if let Some(connection) = pool::take(endpoint, now).await {
        // The backend may close an idle connection just as a request leaves. Such a request is sent
        // again only if it may arrive twice.
        let head = make_head();
        let retry_body = head.method().is_idempotent().then(|| body.try_clone()).flatten();
        match (http1::exchange(connection, head, body, now, timeout).await, retry_body) {
            (Err(UpstreamError::Closed(_)), Some(retry_body)) => body = retry_body,
            (outcome, _) => return outcome.map_err(SendFailure::sent),
        }
    }
    Box::pin(async {
        let opened =
            tokio::time::timeout_at((now + timeout).into(), Connection::open(endpoint)).await;
        match opened.unwrap_or(Err(UpstreamError::Timeout(timeout))) {
            Ok(connection) => {
                let exchange = http1::exchange(connection, make_head(), body, now, timeout);
                exchange.await.map_err(SendFailure::sent)
            }
            Err(error) if error.is_timeout() => Err(SendFailure::sent(error)),
            Err(error) => Err(Box::new(SendFailure { error, unsent: Some(body) })),
        }
    })
    .await
}
