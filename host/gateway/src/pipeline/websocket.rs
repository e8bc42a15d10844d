//! WebSocket upgrades. The handshake passes auth like any request, and then bytes flow unread.

use http::{HeaderMap, HeaderValue, Method, Request, StatusCode, Version, header};
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncReadExt, copy, split};

use super::stages::log::LogGuard;
use crate::upstream::Tunnel;

/// Takes the upgrade out of a WebSocket handshake. No other protocol may be upgraded to, since it could
/// carry requests that no filter sees.
pub(super) fn take_upgrade<B>(request: &mut Request<B>) -> Option<OnUpgrade> {
    let protocol = request.headers().get(header::UPGRADE)?;
    let is_handshake = request.method() == Method::GET && request.version() == Version::HTTP_11;
    (is_handshake && protocol.as_bytes().eq_ignore_ascii_case(b"websocket"))
        .then(|| request.extensions_mut().remove())?
}

/// Joins the client to the backend. The request counts as in flight until either of them leaves.
pub(super) fn start_tunnel(
    mut logged: LogGuard,
    client: OnUpgrade,
    backend: Box<Tunnel>,
    response: &mut HeaderMap,
) {
    response.insert(header::CONNECTION, HeaderValue::from_static("upgrade"));
    response.insert(header::UPGRADE, HeaderValue::from_static("websocket"));
    (logged.status, logged.is_complete) = (Some(StatusCode::SWITCHING_PROTOCOLS), true);
    tokio::spawn(async move {
        let _logged = logged;
        let (mut from_client, mut to_client) = split(TokioIo::new(client.await.ok()?));
        let (from_backend, mut to_backend) = split(backend.stream);
        let mut from_backend = backend.unread.as_ref().chain(from_backend);
        // WebSocket has its own closing handshake, and no use for a half-closed connection.
        tokio::select! {
            sent = copy(&mut from_client, &mut to_backend) => sent.ok(),
            sent = copy(&mut from_backend, &mut to_client) => sent.ok(),
        }
    });
}
