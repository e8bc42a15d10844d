//! The HTTP client: streaming, over connections that each worker keeps for itself.

mod endpoint;
mod health;
mod pool;
mod progress;

use std::{error::Error, time::Duration};

use http::{
    HeaderValue, Method, Request, Response, StatusCode,
    header::{CONTENT_LENGTH, HOST, TRANSFER_ENCODING, UPGRADE},
};
use http_body::Body;
use hyper::{body::Incoming, upgrade::OnUpgrade};
use oribi_http::{Payload, Reply, headers::remove_hop_by_hop};
use pool::Connection;

use crate::stall::Stalled;

pub use endpoint::{BadUrl, Endpoint};
pub(crate) use health::choose;
pub(crate) use pool::close_idle_connections_regularly;

/// A request that got no answer. If it never left, its body is here to be sent elsewhere.
pub(crate) struct Undelivered {
    pub error: UpstreamError,
    pub unsent: Option<Payload>,
}

impl<E: Into<UpstreamError>> From<E> for Undelivered {
    fn from(error: E) -> Self {
        Self { error: error.into(), unsent: None }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum UpstreamError {
    #[error("{0}")]
    Connect(String),
    #[error("{0}")]
    Exchange(String),
    #[error("the request's body broke off: {0}")]
    RequestBody(String),
    #[error("the request's body broke off: {0}")]
    ClientStalled(Stalled),
    #[error("no answer within {} s", .0.as_secs_f32())]
    Timeout(Duration),
}

impl UpstreamError {
    pub fn is_timeout(&self) -> bool {
        matches!(self, Self::Timeout(_))
    }
}

/// The innermost cause says what happened; the outer ones only say where.
fn root_cause(error: &(dyn Error + 'static)) -> String {
    std::iter::successors(Some(error), |error| (*error).source())
        .last()
        .unwrap_or(error)
        .to_string()
}

impl From<hyper::Error> for UpstreamError {
    fn from(error: hyper::Error) -> Self {
        if let Some(stalled) = error.source().and_then(|cause| cause.downcast_ref()) {
            Self::ClientStalled(*stalled)
        } else if error.is_user() {
            Self::RequestBody(root_cause(&error))
        } else {
            Self::Exchange(root_cause(&error))
        }
    }
}

impl Endpoint {
    /// Sends a request whose URI came from [`Endpoint::target`]. Dropping the future closes the
    /// connection. `timeout` is how long nothing may move before the answer starts.
    pub async fn send(
        &self,
        request: Request<Payload>,
        timeout: Duration,
    ) -> Result<Reply, UpstreamError> {
        self.deliver(request, timeout)
            .await
            .map(|(reply, _)| reply)
            .map_err(|undelivered| undelivered.error)
    }

    /// The same, with the connection too if the request offered an upgrade and the backend took it.
    pub(crate) async fn deliver(
        &self,
        mut request: Request<Payload>,
        timeout: Duration,
    ) -> Result<(Reply, Option<OnUpgrade>), Undelivered> {
        request.headers_mut().insert(HOST, self.host.clone());
        frame(&mut request);
        let (offered, _counted) = (request.headers().get(UPGRADE).cloned(), self.health.count());
        let progress = progress::watch(request.body_mut());
        let outcome = progress.limit(timeout, self.exchange(request)).await;
        let outcome = outcome.unwrap_or_else(|| Err(UpstreamError::Timeout(timeout).into()));
        match outcome.as_ref().map_err(|undelivered| &undelivered.error) {
            Ok(_) => self.health.record_answer(),
            Err(UpstreamError::RequestBody(_) | UpstreamError::ClientStalled(_)) => {}
            Err(_) => self.health.record_failure(),
        }
        let (response, connection) = outcome?;
        let (mut head, body) = response.into_parts();
        let is_foreign_coding = head
            .headers
            .get_all(TRANSFER_ENCODING)
            .iter()
            .any(|coding| !coding.as_bytes().eq_ignore_ascii_case(b"chunked"));
        let is_upgrade = head.status == StatusCode::SWITCHING_PROTOCOLS;
        let is_as_offered =
            offered.zip(head.headers.get(UPGRADE)).is_some_and(|(offered, taken)| {
                offered.as_bytes().eq_ignore_ascii_case(taken.as_bytes())
            });
        if is_foreign_coding || (is_upgrade && !is_as_offered) {
            return Err(UpstreamError::Exchange(
                "it switched to a protocol or coding that was not offered".into(),
            )
            .into());
        }
        remove_hop_by_hop(&mut head.headers);
        let body = if is_upgrade { Payload::default() } else { connection.lend_to(body) };
        Ok((Reply { status: head.status, headers: head.headers, body }, head.extensions.remove()))
    }

    async fn exchange(
        &self,
        mut request: Request<Payload>,
    ) -> Result<(Response<Incoming>, Connection), Undelivered> {
        if let Some(mut connection) = Connection::idle(self) {
            // The backend may have closed it. Try again only what never left, or may arrive twice.
            let copy = replica(&request);
            match connection.sender.try_send_request(request).await {
                Ok(response) => return Ok((response, connection)),
                Err(mut failure) => {
                    let unsent = failure.take_message();
                    let error = failure.into_error();
                    request = unsent.or(copy.filter(|_| !error.is_parse())).ok_or(error)?;
                }
            }
        }
        let mut connection = match Box::pin(Connection::open(self)).await {
            Ok(connection) => connection,
            Err(error) => return Err(Undelivered { error, unsent: Some(request.into_body()) }),
        };
        Ok((connection.sender.send_request(request).await?, connection))
    }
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

fn replica(request: &Request<Payload>) -> Option<Request<Payload>> {
    let mut copy =
        Request::new(request.method().is_idempotent().then(|| request.body().try_clone())??);
    *copy.method_mut() = request.method().clone();
    *copy.uri_mut() = request.uri().clone();
    *copy.headers_mut() = request.headers().clone();
    Some(copy)
}
