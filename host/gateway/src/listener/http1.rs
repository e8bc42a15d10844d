//! Serves an HTTP/1 connection with hyper.

use std::{
    convert::Infallible,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use futures_util::FutureExt;
use http::{Request, StatusCode, Version};
use http_body::Body;
use hyper::{body::Incoming, server::conn::http1::Builder, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};

use super::{
    Shared,
    repair::{Oversize, RepairingStream, SharedHeadState},
    request,
    socket::Transport,
};
use crate::{pipeline::ClientConnection, protocol::Refusal};

const MIN_BUFFER_BYTES: usize = 256 << 10;

#[derive(PartialEq)]
pub(super) enum End {
    Usual,
    /// The body of a response to HTTP/1.0 failed. The connection must be reset, since the client would
    /// take a clean close for the end of the body.
    BrokenBody,
}

pub(super) async fn serve(
    stream: impl Transport,
    client: ClientConnection,
    shared: &Shared,
) -> End {
    let is_http_10 = AtomicBool::new(false);
    let (settings, head_state) = (&shared.settings, &Arc::new(SharedHeadState::default()));
    let repairing = RepairingStream::new(
        stream,
        head_state.clone(),
        settings.max_line_bytes,
        settings.max_header_bytes,
    );
    let service = service_fn(|request: Request<Incoming>| {
        is_http_10.store(request.version() == Version::HTTP_10, Relaxed);
        let oversize = head_state.request_parsed(request.body().size_hint().exact());
        request::answer(shared, request, client, oversize.map(Into::into)).map(|response| {
            if response.status() == StatusCode::SWITCHING_PROTOCOLS {
                head_state.upgraded();
            }
            Ok::<_, Infallible>(response)
        })
    });
    let mut connection = pin!(
        Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(settings.head_timeout)
            .max_buf_size(
                MIN_BUFFER_BYTES.max(2 * (settings.max_line_bytes + settings.max_header_bytes))
            )
            .serve_connection(TokioIo::new(repairing), service)
            .with_upgrades()
    );
    let outcome = match shared.stop.run_until_set(connection.as_mut()).await {
        Some(outcome) => outcome,
        None => {
            connection.as_mut().graceful_shutdown();
            connection.await
        }
    };
    // hyper has answered what can be answered. The other errors that remain are clients going away.
    match outcome {
        Err(error) if error.is_user() && is_http_10.load(Relaxed) => End::BrokenBody,
        _ => End::Usual,
    }
}

impl From<Oversize> for Refusal {
    fn from(oversize: Oversize) -> Self {
        match oversize {
            Oversize::Line(limit) => Self::LineTooLong(limit),
            Oversize::Headers(limit) => Self::HeadersTooLarge(limit),
        }
    }
}
