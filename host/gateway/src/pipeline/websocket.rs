//! WebSocket upgrades. The handshake passes auth like any request, and then bytes flow unread.

use http::{HeaderValue, Method, Request, StatusCode, Version, header};
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use oribi_http::Reply;
use tokio::io::{copy, split};

use super::Visit;

/// No other protocol is let through: it could carry requests that no filter sees.
pub(super) fn take_upgrade<B>(request: &mut Request<B>) -> Option<OnUpgrade> {
    let protocol = request.headers().get(header::UPGRADE)?;
    let is_handshake = request.method() == Method::GET && request.version() == Version::HTTP_11;
    (is_handshake && protocol.as_bytes().eq_ignore_ascii_case(b"websocket"))
        .then(|| request.extensions_mut().remove())?
}

impl Visit {
    /// Joins the client to the backend. The visit, and so its place among the tenant's requests,
    /// lasts until either leaves.
    pub(super) fn become_tunnel(
        mut self,
        client: OnUpgrade,
        backend: OnUpgrade,
        mut reply: Reply,
    ) -> Reply {
        reply.headers.insert(header::CONNECTION, HeaderValue::from_static("upgrade"));
        reply.headers.insert(header::UPGRADE, HeaderValue::from_static("websocket"));
        self.end_with(StatusCode::SWITCHING_PROTOCOLS);
        tokio::spawn(async move {
            let _visit = self;
            let (client, backend) = tokio::try_join!(client, backend).ok()?;
            let [(mut from_client, mut to_client), (mut from_backend, mut to_backend)] =
                [client, backend].map(|side| split(TokioIo::new(side)));
            // WebSocket has its own closing handshake, and no use for a half-closed connection.
            tokio::select! { sent = copy(&mut from_client, &mut to_backend) => sent.ok(), sent = copy(&mut from_backend, &mut to_client) => sent.ok() }
        });
        reply
    }
}
