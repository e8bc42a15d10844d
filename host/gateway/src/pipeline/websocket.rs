//! WebSocket upgrades. The handshake passes auth like any request, and then bytes flow unread.

use http::{HeaderMap, HeaderValue, Method, Request, StatusCode, Version, header};
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::io::{copy, split};

use super::stages::log::LogGuard;

/// No other protocol is let through: it could carry requests that no filter sees.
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
    backend: OnUpgrade,
    response: &mut HeaderMap,
) {
    response.insert(header::CONNECTION, HeaderValue::from_static("upgrade"));
    response.insert(header::UPGRADE, HeaderValue::from_static("websocket"));
    (logged.status, logged.is_complete) = (Some(StatusCode::SWITCHING_PROTOCOLS), true);
    tokio::spawn(async move {
        let _logged = logged;
        let (client, backend) = tokio::try_join!(client, backend).ok()?;
        let [(mut from_client, mut to_client), (mut from_backend, mut to_backend)] =
            [client, backend].map(|side| split(TokioIo::new(side)));
        // WebSocket has its own closing handshake, and no use for a half-closed connection.
        tokio::select! {
            sent = copy(&mut from_client, &mut to_backend) => sent.ok(),
            sent = copy(&mut from_backend, &mut to_client) => sent.ok(),
        }
    });
}
