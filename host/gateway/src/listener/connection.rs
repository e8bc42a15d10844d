//! One client's connection.

use std::{convert::Infallible, net::IpAddr, pin::pin, sync::Arc, time::Duration};

use futures_util::FutureExt;
use http::Request;
use http_body::Body;
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::{io::AsyncWriteExt, net::TcpStream};

use super::{
    Shared,
    repair::{Handover, Repairing},
};
use crate::pipeline::Visit;

/// How long a client may take over a request's head, idle time before it included.
const HEAD_TIMEOUT: Duration = Duration::from_secs(75);
const LINGER_TIME: Duration = Duration::from_secs(2);
const MIN_BUFFER_BYTES: usize = 256 << 10;

pub(super) async fn serve(stream: std::net::TcpStream, peer: IpAddr, shared: Shared) {
    let Ok(mut stream) = stream.set_nodelay(true).and_then(|()| TcpStream::from_std(stream)) else {
        return;
    };
    serve_requests(&mut stream, peer, &shared).await;

    // Closing with unread input resets the connection, and the client may lose our last answer.
    let linger = async {
        stream.shutdown().await?;
        tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
    };
    let _ = shared.stop.run_until_cancelled(tokio::time::timeout(LINGER_TIME, linger)).await;
}

async fn serve_requests(stream: &mut TcpStream, peer: IpAddr, shared: &Shared) {
    let settings = shared.current.load().settings.clone();
    let handover = Arc::new(Handover::default());
    let repairing = Repairing::new(
        stream,
        handover.clone(),
        settings.max_line_bytes,
        settings.max_header_bytes,
    );

    let service = service_fn(|request: Request<Incoming>| {
        let oversize = handover.request_parsed(request.body().size_hint().exact());
        Visit::serve_client(
            shared.current.load_full(),
            shared.admin.clone(),
            request,
            peer,
            oversize,
        )
        .map(Ok::<_, Infallible>)
    });
    let mut connection = pin!(
        http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(HEAD_TIMEOUT)
            .max_buf_size(
                MIN_BUFFER_BYTES.max(2 * (settings.max_line_bytes + settings.max_header_bytes))
            )
            .serve_connection(TokioIo::new(repairing), service)
    );
    // hyper has answered what can be answered; the errors that remain are clients going away.
    if shared.stop.run_until_cancelled(connection.as_mut()).await.is_none() {
        connection.as_mut().graceful_shutdown();
        let _ = connection.await;
    }
}
