//! Serves an HTTP/2 connection with hyper, and closes it if the client is idle or abusive.

use std::{
    convert::Infallible,
    mem,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use futures_util::stream;
use http::{Request, Response, header::CONTENT_LENGTH};
use http_body::Body;
use http_body_util::{BodyExt, StreamBody};
use hyper::{body::Incoming, server::conn::http2::Builder, service::service_fn};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use oribi_http::Payload;
use tokio::sync::mpsc::{self, error::SendTimeoutError};
use tokio_util::sync::CancellationToken;

use super::{Shared, request, socket::Transport};
use crate::{
    pipeline::{ClientConnection, ResponseBody},
    protocol::Refusal,
};

const MAX_STREAMS: u32 = 128;
/// A client may cancel this many requests, and one more for each that it lets finish.
const MAX_RESETS: u64 = 256;

#[derive(Default)]
struct StreamCounts {
    begun: AtomicU64,
    answered: AtomicU64,
    /// Cancelled when the client resets too many streams, or stops reading one.
    is_abusive: CancellationToken,
}

pub(super) async fn serve(stream: impl Transport, client: ClientConnection, shared: &Arc<Shared>) {
    let (settings, counts) = (&shared.settings, Arc::new(StreamCounts::default()));
    let service = service_fn(|request: Request<Incoming>| {
        let (shared, counts) = (shared.clone(), counts.clone());
        let (begun, answered) = (counts.begun.fetch_add(1, Relaxed), counts.answered.load(Relaxed));
        if begun > 2 * answered + u64::from(MAX_STREAMS) + MAX_RESETS {
            counts.is_abusive.cancel();
        }
        async move {
            let limit = shared.settings.max_line_bytes;
            let is_too_long =
                request.uri().path_and_query().is_some_and(|target| target.as_str().len() > limit);
            let response = request::answer(
                &shared,
                request,
                client,
                is_too_long.then_some(Refusal::LineTooLong(limit)),
            )
            .await;
            counts.answered.fetch_add(1, Relaxed);
            Ok::<_, Infallible>(with_write_timeout(
                response.map(ResponseBody::into_payload),
                shared.settings.body_timeout,
                counts,
            ))
        }
    });
    let mut connection = pin!(
        Builder::new(TokioExecutor::new())
            .timer(TokioTimer::new())
            .max_concurrent_streams(MAX_STREAMS)
            .max_header_list_size((settings.max_line_bytes + settings.max_header_bytes) as u32)
            .keep_alive_interval(settings.head_timeout)
            .keep_alive_timeout(settings.head_timeout)
            .serve_connection(TokioIo::new(stream), service)
    );
    let falls_idle = async {
        loop {
            let before = counts.begun.load(Relaxed);
            tokio::time::sleep(settings.head_timeout).await;
            if counts.begun.load(Relaxed) == before {
                break;
            }
        }
    };
    tokio::select! {
        _ = connection.as_mut() => return,
        () = counts.is_abusive.cancelled() => return,
        () = shared.stop.wait() => {}
        () = falls_idle => {}
    }
    // A client that has sent no request may not even have finished its connection preface.
    if counts.begun.load(Relaxed) > 0 {
        connection.as_mut().graceful_shutdown();
        counts.is_abusive.run_until_cancelled(connection).await;
    }
}

/// Closes the connection if the client stops reading a streamed response. When the client's
/// flow-control window is empty, hyper makes no write that could time out. So a task feeds the body to
/// hyper through a channel, and times the sends on that channel.
fn with_write_timeout(
    mut response: Response<Payload>,
    timeout: Duration,
    counts: Arc<StreamCounts>,
) -> Response<Payload> {
    if !response.body().is_streaming() {
        return response;
    }
    if let Some(length) = response.body().size_hint().exact() {
        response.headers_mut().insert(CONTENT_LENGTH, length.into());
    }
    let (sender, mut frames) = mpsc::channel(1);
    let fed = Payload::stream(StreamBody::new(stream::poll_fn(move |cx| frames.poll_recv(cx))));
    let mut body = mem::replace(response.body_mut(), fed);
    tokio::spawn(async move {
        while let Some(frame) =
            tokio::select! { frame = body.frame() => frame, () = sender.closed() => None }
        {
            if let Err(SendTimeoutError::Timeout(_)) = sender.send_timeout(frame, timeout).await {
                return counts.is_abusive.cancel();
            }
        }
    });
    response
}
