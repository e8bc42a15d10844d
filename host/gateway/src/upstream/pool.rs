//! Idle connections, kept per thread so that a request never crosses to another.

use std::{
    cell::RefCell,
    pin::Pin,
    sync::{Arc, LazyLock},
    task::{Context, Poll, ready},
    time::{Duration, Instant},
};

use bytes::Bytes;
use foldhash::HashMap;
use http_body::{Body, Frame, SizeHint};
use hyper::{
    body::Incoming,
    client::conn::http1::{self, SendRequest},
};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::connect::HttpConnector;
use oribi_http::Payload;
use tower_service::Service;

use super::{Endpoint, UpstreamError, error::root_cause};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const SWEEP_INTERVAL: Duration = Duration::from_secs(30);
/// Only a new connection looks its host name up again.
const MAX_AGE: Duration = Duration::from_secs(30);
const MAX_IDLE_PER_ORIGIN: usize = 256;

struct Idle {
    sender: SendRequest<Payload>,
    opened: Instant,
    survived_a_sweep: bool,
}

thread_local! {
    static IDLE: RefCell<HashMap<Arc<str>, Vec<Idle>>> = RefCell::default();
}

/// Loaded on first use: reading the system's roots is slow, and most gateways never need them.
static TLS: LazyLock<Result<HttpsConnector<HttpConnector>, String>> = LazyLock::new(|| {
    let builder = HttpsConnectorBuilder::new()
        .with_provider_and_native_roots(rustls::crypto::aws_lc_rs::default_provider())
        .map_err(|error| error.to_string())?;
    Ok(builder.https_only().enable_http1().wrap_connector(tcp()))
});

fn tcp() -> HttpConnector {
    let mut connector = HttpConnector::new();
    connector.enforce_http(false);
    connector.set_nodelay(true);
    connector.set_connect_timeout(Some(CONNECT_TIMEOUT));
    connector
}

pub(super) struct Connection {
    pub sender: SendRequest<Payload>,
    opened: Instant,
    key: Arc<str>,
}

impl Connection {
    pub fn idle(endpoint: &Endpoint) -> Option<Self> {
        IDLE.with_borrow_mut(|idle| {
            let idle = idle.get_mut(&endpoint.key)?;
            // One that is not ready is closed, or still sending a body that was answered early.
            let ready = idle.iter().rposition(|idle| idle.sender.is_ready())?;
            let Idle { sender, opened, .. } = idle.remove(ready);
            Some(Self { sender, opened, key: endpoint.key.clone() })
        })
    }

    pub async fn open(endpoint: &Endpoint) -> Result<Self, UpstreamError> {
        let origin = endpoint.origin.clone();
        let sender = if origin.scheme_str() == Some("https") {
            let connecting = TLS.clone().map_err(UpstreamError::Connect)?.call(origin);
            handshake(
                connecting.await.map_err(|error| UpstreamError::Connect(root_cause(&*error)))?,
            )
            .await?
        } else {
            handshake(
                tcp()
                    .call(origin)
                    .await
                    .map_err(|error| UpstreamError::Connect(root_cause(&error)))?,
            )
            .await?
        };
        Ok(Self { sender, opened: Instant::now(), key: endpoint.key.clone() })
    }

    /// The connection returns to the pool when the body has been read to its end.
    pub fn lend_to(self, body: Incoming) -> Payload {
        let mut body = PooledBody { body, connection: Some(self) };
        body.release_if(body.is_end_stream());
        Payload::stream(body)
    }

    fn release(self) {
        if self.opened.elapsed() > MAX_AGE {
            return;
        }
        IDLE.with_borrow_mut(|idle| {
            let idle = idle.entry(self.key).or_default();
            if idle.len() >= MAX_IDLE_PER_ORIGIN {
                idle.remove(0);
            }
            idle.push(Idle { sender: self.sender, opened: self.opened, survived_a_sweep: false });
        });
    }
}

async fn handshake(
    stream: impl hyper::rt::Read + hyper::rt::Write + Unpin + Send + 'static,
) -> hyper::Result<SendRequest<Payload>> {
    let (sender, driver) = http1::handshake(stream).await?;
    // Its errors reach the request in progress.
    tokio::spawn(driver.with_upgrades());
    Ok(sender)
}

pub(crate) async fn close_idle_connections_regularly() {
    loop {
        tokio::time::sleep(SWEEP_INTERVAL).await;
        IDLE.with_borrow_mut(|idle| {
            idle.retain(|_, idle| {
                idle.retain_mut(|idle| {
                    !idle.sender.is_closed() && !std::mem::replace(&mut idle.survived_a_sweep, true)
                });
                !idle.is_empty()
            });
        });
    }
}

struct PooledBody {
    body: Incoming,
    connection: Option<Connection>,
}

impl PooledBody {
    fn release_if(&mut self, has_ended: bool) {
        if let Some(connection) = self.connection.take_if(|_| has_ended) {
            connection.release();
        }
    }
}

impl Body for PooledBody {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(cx));
        let has_ended = frame.is_none() || self.body.is_end_stream();
        self.release_if(has_ended);
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
