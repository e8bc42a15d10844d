use std::{convert::Infallible, pin::pin, sync::Arc};

use futures_util::FutureExt;
use http::{Request, StatusCode};
use http_body::Body;
use hyper::{body::Incoming, server::conn::http1::Builder, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};

use super::{
    Shared,
    repair::{Handover, Oversize, Repairing},
    request,
    socket::Transport,
};
use crate::{pipeline::ClientConnection, protocol::Refusal};

const MIN_BUFFER_BYTES: usize = 256 << 10;

pub(super) async fn serve(stream: impl Transport, client: ClientConnection, shared: &Shared) {
    let (settings, handover) = (&shared.settings, &Arc::new(Handover::default()));
    let repairing = Repairing::new(
        stream,
        handover.clone(),
        settings.max_line_bytes,
        settings.max_header_bytes,
    );
    let service = service_fn(|request: Request<Incoming>| {
        let oversize = handover.request_parsed(request.body().size_hint().exact());
        request::answer(shared, request, client, oversize.map(Into::into)).map(|response| {
            if response.status() == StatusCode::SWITCHING_PROTOCOLS {
                handover.upgraded();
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
    // hyper has answered what can be answered; the errors that remain are clients going away.
    if shared.stop.run_until_set(connection.as_mut()).await.is_none() {
        connection.as_mut().graceful_shutdown();
        let _ = connection.await;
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
